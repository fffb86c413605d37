from relay_baselines.exact.models.correlated.transitions import require_on_grid as require_on_grid  # noqa  # SHIM
