"""The class of every baseline of a network."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from relay_baselines.baseline import BOTH_SNRS, Baseline, without_snrs
from relay_baselines.selection import ranking
from relay_gym import Scenario
from relay_gym.dynamics.network.dynamics import Network
from relay_gym.dynamics.network.slot import RELAY_CAPACITY, RELAY_UP
from relay_gym.policies.actor import relays_text
from relay_gym.scenario.rules import network_conflicts, network_field
from relay_gym.support import Floats


class Selector(Baseline):
    """It picks a link by a `Ranking`, which is its `parameters`.

    `predict` takes observations with or without the SNRs, unless the rule compares those.
    """

    def __init__(
        self,
        name: str,
        label: str,
        scenario: Scenario,
        own: ranking.Ranking,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        needs = BOTH_SNRS if own.weight else {}
        choose: Any = ranking.choose
        keywords: dict[str, Any] = {"scheduled": len(own.table) > 1, "settings": settings}
        super().__init__(name, label, scenario, choose, own, needs=needs, **keywords)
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
        odds = ranking.odds_of_links(dynamics.params, self.parameters, states, fading, counts)
        return np.asarray(odds)

    def actions(self, observations: ArrayLike, slots: ArrayLike, rng: Generator) -> NDArray[Any]:
        below = self.action_probabilities(observations, slots).cumsum(axis=1)
        return np.asarray((below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1))

    def decide(self, observations: ArrayLike, slots: ArrayLike = 0) -> tuple[Floats, Floats]:
        """The probability that any relay sends, and its power."""
        onward = self.action_probabilities(observations, slots)[:, 1::2].sum(axis=1)
        return onward, np.full(len(onward), self.scenario.relay_snr)

    def check_shape(self, shown: NDArray[Any]) -> None:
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

    def chooser(self) -> Callable[..., Any]:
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
