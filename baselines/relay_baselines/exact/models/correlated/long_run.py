from relay_baselines.exact.models.correlated.chain import run_by_level as run_by_level  # noqa  # SHIM
