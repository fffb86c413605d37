"""The baselines of a network: the selection rules of the literature, and the floors.

Each ranks the links, and takes the first. It gives the priority of an available link from the
packets q that its relay holds.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from relay_baselines.baseline import BOTH_SNRS, Baseline, without_snrs
from relay_baselines.protocols import ranking
from relay_baselines.protocols.ranking import Ranking
from relay_gym import Scenario
from relay_gym.declared.rules import drawn
from relay_gym.dynamics.base import Choice
from relay_gym.dynamics.network.dynamics import Network
from relay_gym.dynamics.network.slot import RELAY_CAPACITY, RELAY_UP, network_parameters
from relay_gym.policies.rules import relays_text
from relay_gym.scenario.rules import network_conflicts, network_field
from relay_gym.support import Floats, Indices

_LONG = 2.0**48  # more packets than any queue holds

Priority = Callable[[int], float]
Turn = tuple[list[float], list[float]]


class Selector(Baseline):
    """It picks a link by a `Ranking`, which is its `parameters`.

    `predict` takes observations with or without the SNRs, unless the rule compares those.
    """

    def __init__(
        self,
        name: str,
        label: str,
        scenario: Scenario,
        own: Ranking,
        settings: Mapping[str, float] | None = None,
    ) -> None:
        needs = BOTH_SNRS if own.weight else {}
        choose: Any = ranking.choose
        super().__init__(name, label, scenario, choose, own, needs=needs, settings=settings)
        self.scheduled = len(own.table) > 1
        self.blind = not own.weight
        shown = [BOTH_SNRS] + [BOTH_SNRS | {"observe_source_snr": False}] * self.blind
        dynamics = (Network(scenario.replace(**fields)) for fields in shown)
        self._dynamics = {each.observation_space.shape[0]: each for each in dynamics}

    def action_probabilities(self, observations: ArrayLike, slots: ArrayLike = 0) -> Floats:
        """For a batch of observations, the probability of each action."""
        batch = np.asarray(observations, np.float32).astype(np.float64)
        self.check_shape(batch)
        dynamics = self._dynamics[batch.shape[-1]]
        rows = dynamics.rows(np.atleast_2d(batch))
        if not self.blind and (rows[..., RELAY_UP] > 0)[rows[..., RELAY_CAPACITY] == 0].any():
            raise without_snrs(self.name, "these show no SNR of the relays' links")
        states, fading = map(np.ascontiguousarray, dynamics.slots_showing(np.atleast_2d(batch)))
        counts = np.full(len(states), slots, np.int64)
        return ranking.link_probabilities(dynamics.params, self.parameters, states, fading, counts)

    def actions(self, observations: ArrayLike, slots: ArrayLike, rng: Generator) -> Indices:
        probabilities = self.action_probabilities(observations, slots)
        return drawn(probabilities, rng.random(len(probabilities)))

    def decide(self, observations: ArrayLike, slots: ArrayLike = 0) -> tuple[Floats, Floats]:
        """The probability that any relay sends, and its power."""
        onward = self.action_probabilities(observations, slots)[:, 1::2].sum(axis=1)
        return onward, np.full(len(onward), self.scenario.relay_snr)

    def check_shape(self, shown: NDArray[np.floating]) -> None:
        if shown.ndim in (1, 2) and shown.shape[-1] in self._dynamics:
            return
        width, relays = min(self._dynamics), self.scenario.relays
        if not self.blind and shown.shape[-1:] == (width - relays,):
            raise without_snrs(self.name, "these lack the SNRs of the source's links")
        raise ValueError(
            f"the policy was made for {_described(self.scenario)}, so an observation must have "
            f"shape ({width},) or (n, {width}), not {shown.shape}"
        )

    def check_fits(self, scenario: Scenario) -> None:
        mine, theirs = _described(self.scenario), _described(scenario)
        if mine != theirs:
            raise ValueError(f"the policy was made for {mine}, and the scenario has {theirs}")
        require_packets(scenario, self.name)

    def shown_in(self, scenario: Scenario) -> Scenario:
        self.check_fits(scenario)
        if self.blind and network_field(scenario) is not None:
            return scenario
        return scenario.replace(**BOTH_SNRS)

    def acts_natively_in(self, scenario: Scenario) -> bool:
        self.check_fits(scenario)
        return True

    def chooser(self) -> Callable[..., Choice]:
        return ranking.choose if Network.covers(self.scenario) else ranking.choose_for_one_relay

    def shortcut(self, scenario: Scenario, states: Floats, reference: float, slots: int) -> None:
        return None


def require_packets(scenario: Scenario, name: str) -> None:
    """The paper's relay is a network of one, if its fields allow that."""
    for conflict in network_conflicts(scenario, name):
        raise ValueError(conflict)


def _described(scenario: Scenario) -> str:
    """All that gives an observation and an action their meaning."""
    deadline = "no deadline" if scenario.deadline is None else f"deadline={scenario.deadline}"
    packets = f"packets of {scenario.source_rate:.15g} bits"
    packets = packets if scenario.mode == "fixed" else f"{scenario.mode} mode"
    return f"{relays_text(scenario.relays)}, {deadline} and {packets}"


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
