from relay_agents.suites.records import OPTIMAL_COSTS as OPTIMAL_COSTS  # SHIM
from relay_agents.suites.records import optimal_costs as optimal_costs  # SHIM
from relay_agents.suites.records import sampling_floor as sampling_floor  # SHIM
