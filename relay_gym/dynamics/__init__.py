"""The dynamics of each kind of network, behind one interface."""

import numpy as np
from numpy.typing import ArrayLike

from relay_gym.dynamics.base import Dynamics
from relay_gym.dynamics.network.dynamics import Network
from relay_gym.dynamics.one_relay.dynamics import OneRelay
from relay_gym.dynamics.outdated import Outdated
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.support import Flags

#: A scenario belongs to the first that covers it.
KINDS_OF_DYNAMICS: list[type[Dynamics]] = [Network, OneRelay]


def dynamics_of(scenario: Scenario) -> Dynamics:
    fresh = next(kind for kind in KINDS_OF_DYNAMICS if kind.covers(scenario))(scenario)
    return Outdated(fresh) if Outdated.covers(scenario) else fresh


def action_masks(scenario: object, observations: ArrayLike) -> Flags:
    """Which discrete actions are worth taking, for one observation or a batch.

    An action is masked only if it wastes the slot and another is at least as good. Under a limit
    or a deadline, or with an unlimited buffer, the optimum may refuse a packet on purpose, so
    there a way to stay silent is left open. Outdated link states mask nothing.
    """
    return dynamics_of(as_scenario(scenario)).masks(np.asarray(observations, np.float64))
