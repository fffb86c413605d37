from relay_baselines.exact.engine.model import GRID_ACCURACY as GRID_ACCURACY  # noqa  # SHIM
from relay_baselines.exact.engine.model import NotExact as NotExact  # noqa  # SHIM
from relay_baselines.exact.relay_model import limit_tolerance as limit_tolerance  # noqa  # SHIM
from relay_baselines.exact.relay_model import slots_text as slots_text  # noqa  # SHIM
