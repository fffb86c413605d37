from relay_gym.policies.forms import preferred_mode as preferred_mode  # noqa  # SHIM
