from relay_baselines.exact.models.correlated.evaluation import Behaviour as Behaviour  # noqa  # SHIM
