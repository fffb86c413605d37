from relay_baselines.exact.models.network.transitions import count_states as count_states  # noqa  # SHIM
from relay_baselines.exact.models.network.transitions import shape_of as shape_of  # noqa  # SHIM
from relay_baselines.exact.models.network.transitions import DELIVERED as DELIVERED  # noqa  # SHIM
from relay_baselines.exact.models.network.transitions import transitions_of as listing_of  # noqa  # SHIM
