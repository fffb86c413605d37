from relay_baselines.exact.models.correlated.transitions import FINENESS as FINENESS  # noqa  # SHIM
from relay_baselines.exact.models.correlated.transitions import transitions_of as moves_of  # noqa  # SHIM
