"""The grid of the two SNRs as a `FiniteModel`, and the regret of each of its steps."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.engine.linear import one_thread
from relay_baselines.exact.engine.model import Occupancy, SlotCost, Solution, StepRegret
from relay_baselines.exact.models.correlated.evaluation import Behaviour, behaviour_of, effects_of
from relay_baselines.exact.models.correlated.iteration import (
    Advantage,
    Informed,
    advantage_at,
    advantages_in,
)
from relay_baselines.exact.models.correlated.optimum import PROMISED, Optimum, gap_of, optimum_of
from relay_baselines.exact.models.correlated.transitions import require_on_grid, require_solvable
from relay_baselines.exact.relay_model import (
    ON_EXACT_CHAIN,
    RelayModel,
    State,
    has_markov_snrs,
    has_one_relay,
    occupancy_states,
    short_of,
    state_numbers,
    state_of,
)
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.outcome import Slots, outcome_of
from relay_gym.metrics import full_rate
from relay_gym.problem import Amount
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Flags, Floats, Indices, Observations, progress
from relay_gym.support.compiler import lazily_compiled, specialised

_METHOD = "Lagrange duality on a grid of the two SNRs"
_SEES_MORE = ", for an agent that sees both"


class OnSnrGrid(RelayModel):
    too_rough = "no grid of the SNRs scores this policy"

    @classmethod
    def covers(cls, scenario: object) -> bool:
        """The paper's optimum of an unlimited buffer holds under correlation too."""
        if not has_one_relay(scenario):
            return False
        correlated = scenario.correlation > 0 and has_markov_snrs(scenario)
        return scenario.outdated_csi or (correlated and scenario.buffer_size is not None)

    def check_channel(self) -> None:
        require_on_grid(self.scenario)

    def check(self) -> None:
        require_solvable(self.scenario)

    def solved(self) -> Optimum:
        return optimum_of(self.scenario.replace(**BOTH_SNRS))

    def adopt(self, solved: object) -> None:
        optimum_of.remember(self.scenario.replace(**BOTH_SNRS), solved)  # type: ignore[attr-defined]

    def solution(self) -> Solution:
        found, exact = self.solved(), not self.scenario.correlation
        policy = Informed(self.scenario, found.advantages)
        method = ON_EXACT_CHAIN if exact else _METHOD + _SEES_MORE * policy.sees_more
        return Solution(policy, found.metrics, found.bound, found.price, 0.0, exact, method)

    def shortfall(self) -> str | None:
        found, short = self.solved(), short_of(self.solution(), self.scenario, PROMISED)
        if short or gap_of(self.scenario, found.metrics.throughput, found.bound) <= 1:
            return short
        return (
            "the grid is too coarse here: the best policy found has an outage of "
            f"{found.metrics.outage:.3g}, and the bound one of "
            f"{max(1 - found.bound / full_rate(self.scenario), 0):.3g}"
        )

    def outcome(self, policy: ReadPolicy) -> Metrics:
        require_on_grid(self.scenario)
        with progress.work("Scoring the policy"), one_thread():
            return behaviour_of(policy, self.scenario).metrics

    def behaviour(self, policy: ReadPolicy) -> Behaviour:
        """With the regret of its choices."""
        advantage = self.solved().advantage

        def regret(seen: Observations, relay: Floats) -> Floats:
            return np.asarray(regret_of(advantages_in(advantage, seen), relay))

        with progress.work("Scoring the policy"), one_thread():
            return behaviour_of(policy, self.scenario, regret)

    def occupancy(self, policy: ReadPolicy) -> Occupancy:
        return self.occupancy_of(self.behaviour(policy))

    def occupancy_of(self, found: Behaviour) -> Occupancy:
        """It has a row for each level and node."""
        level, source_up, relay_up = np.indices((len(found.levels), 2, 2))
        numbers = state_numbers(self.scenario, found.levels[level], source_up > 0, relay_up > 0)
        states, describe = occupancy_states(numbers, False)
        rows = found.grid.spread(states).ravel()

        def effects(cost: SlotCost) -> list[Floats]:
            with one_thread():
                return [each.ravel() for each in effects_of(found, self.solution().policy, cost)]

        visits, losses = found.visits.ravel(), found.losses.ravel()
        return Occupancy(found.metrics, rows, visits, 0 * losses, losses, describe, effects)

    def step_regret(self) -> StepRegret:
        found = self.solved()
        throughput, limit = found.metrics.throughput, self.scenario.max_delay or 0.0
        gain = throughput - found.price * (found.metrics.mean_queue - limit * throughput)
        return SnrRegret(self.scenario, found.advantage, gain)


class SnrRegret(StepRegret):
    """From the advantage of the relay at the SNRs that the slot showed."""

    def __init__(self, scenario: Scenario, advantage: Advantage, gain: float) -> None:
        self._scenario, self._advantage, self._gain = scenario, advantage, gain

    @functools.cached_property
    def _one(self) -> Callable[..., float]:
        return specialised(_regret, self._advantage, 0.0, 0.0, 0.0, False)

    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        source, relay, chosen = self._seen_and_done(fading, outcome, after[-1])
        return float(self._one(self._advantage, source, relay, before[0], bool(chosen)))

    def of_slots(self, slots: Slots) -> Floats:
        return np.asarray(_regrets(self._advantage, slots.before[:, 0], *self._of_all(slots)))

    def _of_all(self, slots: Slots) -> tuple[Floats, Floats, Flags]:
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

    def states(self, slots: Slots) -> Indices:
        (source, relay, _), own = self._of_all(slots), self._advantage
        ups = source >= own.source.threshold, relay >= own.relay.threshold
        return state_numbers(self._scenario, slots.before[:, 0], *ups)

    def describe(self, state: int, unbounded: bool) -> State:
        return state_of(state, False)


def regret_of(advantage: Amount, relay: Amount) -> Amount:
    """Of choosing the relay with the probability `relay`. This compiles."""
    return (advantage + abs(advantage)) / 2 - relay * advantage


def _regret(own: Advantage, source: float, relay: float, queue: float, chosen: bool) -> float:
    ups = source >= own.source.threshold, relay >= own.relay.threshold
    return regret_of(advantage_at(own, ups, source, relay, queue), chosen)


@lazily_compiled
def _regrets(
    own: Advantage, queues: Floats, source: Floats, relay: Floats, chosen: Flags
) -> Floats:
    regrets = np.empty(len(queues))
    for row in range(len(regrets)):
        regrets[row] = _regret(own, source[row], relay[row], queues[row], chosen[row])
    return regrets
