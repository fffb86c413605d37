from relay_gym.policies.rules import COIN_SIDES as COIN_SIDES  # noqa  # SHIM
from relay_gym.policies.rules import coin as coin  # noqa  # SHIM
