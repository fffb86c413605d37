from relay_baselines.exact.reading.readers import Gaps as Gaps  # noqa  # SHIM
