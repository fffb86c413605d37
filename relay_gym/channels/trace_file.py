from relay_gym.logs.traces import load_trace as load_trace  # noqa  # SHIM
