"""Buffer-aided relaying as a Gymnasium environment. Importing this package registers the IDs."""

from relay_gym.channels.base import Channel
from relay_gym.channels.fading import doppler_correlation
from relay_gym.channels.laws import SlotLaw
from relay_gym.channels.trace import TraceWarning
from relay_gym.declared.laws import Chance, Levels, Markov
from relay_gym.declared.links import Link, Region, Snr
from relay_gym.declared.names import register
from relay_gym.declared.selection import strongest
from relay_gym.declared.system import System
from relay_gym.env import RelayEnv
from relay_gym.env.vector import RelayVectorEnv
from relay_gym.kinds import action_masks
from relay_gym.metrics import Metrics
from relay_gym.problem import Limit
from relay_gym.scenario import Scenario
from relay_gym.scenario.ids import ENV_IDS, SYSTEM_IDS, register_ids
from relay_gym.simulation.run import simulate

__version__ = "0.3.0"

__all__ = ["ENV_IDS", "RelayEnv", "RelayVectorEnv", "Scenario", "action_masks"]
__all__ += ["Channel", "Metrics", "SlotLaw", "TraceWarning", "doppler_correlation", "simulate"]
__all__ += ["Chance", "Levels", "Limit", "Link", "Markov", "Region", "Snr", "System", "register"]
__all__ += ["SYSTEM_IDS", "strongest"]

register_ids()
