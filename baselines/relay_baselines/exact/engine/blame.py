from relay_baselines.exact.blame import main_causes as main_causes  # noqa  # SHIM
