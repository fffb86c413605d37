from relay_baselines.exact.relay_model import law_error as law_error  # noqa  # SHIM
from relay_baselines.exact.relay_model import with_law_error as with_law_error  # noqa  # SHIM
