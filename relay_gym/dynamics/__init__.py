"""The dynamics of each kind of network, behind one interface."""

from relay_gym.dynamics.base import Dynamics
from relay_gym.dynamics.network.dynamics import Network
from relay_gym.dynamics.one_relay.dynamics import OneRelay
from relay_gym.dynamics.outdated import Outdated
from relay_gym.scenario import Scenario

#: A scenario belongs to the first that covers it.
KINDS_OF_DYNAMICS: list[type[Dynamics]] = [Network, OneRelay]


def dynamics_of(scenario: Scenario) -> Dynamics:
    fresh = next(kind for kind in KINDS_OF_DYNAMICS if kind.covers(scenario))(scenario)
    return Outdated(fresh) if Outdated.covers(scenario) else fresh
