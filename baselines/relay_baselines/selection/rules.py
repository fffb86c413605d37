"""The selection rules of the literature, and the floors that any agent should clear.

Each gives the priority of an available link from the packets q that its relay holds.
"""

from collections.abc import Callable

import numpy as np

from relay_baselines.selection.ranking import Ranking
from relay_baselines.selection.selector import Selector
from relay_gym import Scenario
from relay_gym.dynamics.network.slot import network_parameters

_LONG = 2.0**48  # more packets than any queue holds

Priority = Callable[[int], float]
Turn = tuple[list[float], list[float]]


def _turn(receive: Priority, send: Priority, otherwise: tuple[float, float] = (0, 0)) -> Turn:
    """`otherwise` is for the links of the two hops that are not available."""
    return [*map(receive, range(4)), otherwise[0]], [*map(send, range(4)), otherwise[1]]


def _ranking(scenario: Scenario, *turns: Turn, needs_up: bool = True, weight: float = 0) -> Ranking:
    table = np.array(turns, np.float64)
    return Ranking(table, needs_up, float(weight), network_parameters(scenario).room)


def max_link(scenario: Scenario, weight: float = 1.0) -> Selector:
    """The strongest available link, after Krikidis, Charalambous and Thompson (2012)."""
    own = _ranking(scenario, _turn(lambda q: 1, lambda q: 1), needs_up=False, weight=weight)
    return Selector("max_link", "Max-link", scenario, own, {"weight": weight})


def max_max(scenario: Scenario) -> Selector:
    """In turns, each hop's strongest available link, after Ikhlef, Michalopoulos and Schober
    (2012). A hop without one takes its strongest link all the same."""
    first, second = _turn(lambda q: 2, lambda q: 0, (1, 0)), _turn(lambda q: 0, lambda q: 2, (0, 1))
    own = _ranking(scenario, first, second, needs_up=False, weight=1)
    return Selector("max_max", "Max-max", scenario, own)


def relay_first(scenario: Scenario) -> Selector:
    """The strongest usable second hop, else first hop, after Tian, Gong, Chen and Chambers (2017).

    One relay has no two links of a hop to compare.
    """
    own = _ranking(scenario, _turn(lambda q: 1, lambda q: 2), weight=scenario.relays > 1)
    return Selector("relay_first", "Relay first", scenario, own)


def buffer_state(scenario: Scenario) -> Selector:
    """Keep every relay away from empty and from full, after Luo and Teh (2015)."""
    turn = _turn(lambda q: _LONG - q if q else 3 * _LONG, lambda q: _LONG + q if q > 1 else 1)
    return Selector("buffer_state", "Buffer state", scenario, _ranking(scenario, turn))


def max_weight(scenario: Scenario, level: float) -> Selector:
    """The usable link of most weight, after Xu, Ding, Krikidis and Dai (2016). `level` is V."""
    own = _ranking(scenario, _turn(lambda q: level - q, lambda q: q))
    return Selector("max_weight", "Max-weight", scenario, own, {"level": level})


def greedy(scenario: Scenario) -> Selector:
    """Any usable second hop, else any usable first hop."""
    own = _ranking(scenario, _turn(lambda q: 1, lambda q: 2))
    return Selector("greedy", "Forward whenever possible", scenario, own)


def random(scenario: Scenario) -> Selector:
    own = _ranking(scenario, _turn(lambda q: 1, lambda q: 1, (1, 1)), needs_up=False)
    return Selector("random", "Any link at random", scenario, own)
