from relay_gym.policies.actor import blamed as blamed  # noqa  # SHIM
