from relay_agents.jobs.user_code import importable as importable  # noqa  # SHIM
from relay_agents.jobs.user_code import blamed as blamed  # SHIM
from relay_agents.jobs.user_code import describe as describe  # SHIM
