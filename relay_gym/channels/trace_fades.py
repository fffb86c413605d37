from relay_gym.channels.trace import fade_lengths as fade_lengths  # noqa  # SHIM
from relay_gym.channels.trace import least_waits as least_waits  # noqa  # SHIM
