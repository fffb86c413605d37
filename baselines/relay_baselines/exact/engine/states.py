from relay_baselines.exact.relay_model import State as State  # noqa  # SHIM
