from relay_baselines.protocols.ranking import digits_of as digits_of  # noqa  # SHIM
from relay_baselines.protocols.ranking import place_of as place_of  # noqa  # SHIM
from relay_baselines.protocols.ranking import states_of as states_of  # noqa  # SHIM
