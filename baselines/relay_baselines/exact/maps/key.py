from relay_baselines.exact.policy_maps import CAUSES as CAUSES  # noqa  # SHIM
