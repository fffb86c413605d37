from relay_baselines.exact.models.correlated.evaluation import Questions as Questions  # noqa  # SHIM
from relay_baselines.exact.models.correlated.evaluation import observations_at as observations_at  # noqa  # SHIM
