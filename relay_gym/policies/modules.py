from relay_gym.policies.forms import is_module as is_module  # noqa  # SHIM
from relay_gym.policies.forms import sb3_model as sb3_model  # noqa  # SHIM
