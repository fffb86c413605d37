from relay_baselines.protocols import selection as rules  # noqa  # SHIM
