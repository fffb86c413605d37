from relay_baselines.exact.reading.answers import probability_reader as odds_reader  # noqa  # SHIM
