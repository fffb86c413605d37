from relay_agents.jobs.contenders import parse as parse  # noqa  # SHIM
from relay_agents.jobs.contenders import require_training as require_training  # SHIM
from relay_agents.jobs.contenders import last_of_each as last_of_each  # SHIM
from relay_agents.jobs.contenders import split_setting as split_setting  # SHIM
from relay_agents.jobs.contenders import literal as literal  # SHIM
