"""The cost of each choice, from the advantage of the relay at the SNRs that the slot showed."""

import functools
from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import StepRegret
from relay_baselines.exact.engine.states import State, state_numbers, state_of
from relay_baselines.exact.models.correlated.advantage import Advantage, advantage_at
from relay_gym import Scenario
from relay_gym.dynamics.outcome import Slots, outcome_of
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled, specialised


class SnrCosts(StepRegret):
    def __init__(self, scenario: Scenario, advantage: Advantage, gain: float) -> None:
        self._scenario, self._advantage, self._gain = scenario, advantage, gain

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_one"}

    @functools.cached_property
    def _one(self) -> Any:
        return specialised(_cost, self._advantage, 0.0, 0.0, 0.0, False)

    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        source, relay, chosen = self._seen_and_done(fading, outcome, after[-1])
        return float(self._one(self._advantage, source, relay, before[0], bool(chosen)))

    def of_slots(self, slots: Slots) -> Floats:
        return np.asarray(_costs(self._advantage, slots.before[:, 0], *self._of_all(slots)))

    def _of_all(self, slots: Slots) -> Any:
        fading = [column.T for column in slots.fading]
        return self._seen_and_done(fading, outcome_of(slots.outputs), slots.after[:, -1])

    def _seen_and_done(self, fading: Any, outcome: Any, link: Any) -> Any:
        """The two SNRs that were shown, and whether the relay was chosen.

        Where fresh knowledge leaves that open, neither choice would have moved anything.
        """
        if self._scenario.outdated_csi:
            return fading[0][0], fading[1][0], link > 0
        unused = (fading[0] >= self._advantage.source.threshold) & (outcome[1] + outcome[2] == 0)
        return fading[0], fading[1], (outcome[0] + outcome[3] > 0) | unused

    def gains(self, states: Floats) -> Floats:
        return np.full(len(states), self._gain)

    def stranded(self, slots: Slots) -> Floats:
        return np.zeros(len(slots.before))

    def states(self, slots: Slots) -> Indices:
        (source, relay, _), own = self._of_all(slots), self._advantage
        ups = source >= own.source.threshold, relay >= own.relay.threshold
        return state_numbers(self._scenario, slots.before[:, 0], *ups)

    def describe(self, state: int, unbounded: bool) -> State:
        return state_of(state, False)


def cost_of(advantage: Any, relay: Any) -> Any:
    """Of choosing the relay with the probability `relay`. This compiles."""
    return (advantage + abs(advantage)) / 2 - relay * advantage


def _cost(own: Advantage, source: float, relay: float, queue: float, chosen: bool) -> Any:
    ups = source >= own.source.threshold, relay >= own.relay.threshold
    return cost_of(advantage_at(own, ups, source, relay, queue), chosen)


@lazily_compiled
def _costs(own: Advantage, queues: Any, source: Any, relay: Any, chosen: Any) -> Any:
    costs = np.empty(len(queues))
    for row in range(len(costs)):
        costs[row] = _cost(own, source[row], relay[row], queues[row], chosen[row])
    return costs
