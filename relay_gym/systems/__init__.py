"""Relay systems from the literature. Each file uses only public names, so it can be copied."""

from relay_gym.systems.age import Age
from relay_gym.systems.arrivals import Arrivals
from relay_gym.systems.battery import Battery
from relay_gym.systems.direct import Direct
from relay_gym.systems.full_duplex import FullDuplex
from relay_gym.systems.multi_hop import MultiHop
from relay_gym.systems.noma import Noma
from relay_gym.systems.rates import Rates
from relay_gym.systems.secrecy import Secrecy
from relay_gym.systems.two_way import TwoWay

__all__ = ["Age", "Arrivals", "Battery", "Direct", "FullDuplex"]
__all__ += ["MultiHop", "Noma", "Rates", "Secrecy", "TwoWay"]
