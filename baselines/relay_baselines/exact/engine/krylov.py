from relay_baselines.exact.engine.linear import one_thread as one_thread  # noqa  # SHIM
