from relay_gym.support.encoding import printable as printable  # SHIM
from relay_gym.support.encoding import stand_in as stand_in  # SHIM
