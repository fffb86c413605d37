from relay_gym.policies.rules import COIN_SIDES as COIN_SIDES  # SHIM
from relay_gym.policies.rules import coin as coin  # SHIM
