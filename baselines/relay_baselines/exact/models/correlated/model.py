"""The grid of the two SNRs as a `FiniteModel`."""

from typing import Any

import numpy as np

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.engine.errors import has_markov_snrs
from relay_baselines.exact.engine.krylov import one_thread
from relay_baselines.exact.engine.model import (
    THEOREM,
    Bound,
    FiniteModel,
    Occupancy,
    SlotCost,
    Solution,
    StepRegret,
    short_of,
)
from relay_baselines.exact.engine.states import State, state_numbers, state_of
from relay_baselines.exact.models.correlated.advantage import advantages_in
from relay_baselines.exact.models.correlated.costs import SnrCosts, cost_of
from relay_baselines.exact.models.correlated.fitting import PROMISED, gap_of
from relay_baselines.exact.models.correlated.optimum import Optimum, optimum_of
from relay_baselines.exact.models.correlated.policy import Informed
from relay_baselines.exact.models.correlated.reach import require_on_grid, require_solvable
from relay_baselines.exact.models.correlated.scoring import Behaviour, behaviour_of, effects_of
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics, Scenario
from relay_gym.metrics import full_rate
from relay_gym.support import Floats, Observations, progress

_METHOD = "Lagrange duality on a grid of the two SNRs"
_SEES_MORE = ", for an agent that sees both"
_WITHOUT_MEMORY = "Lagrange duality on the exact chain of the queue"


class OnSnrGrid(FiniteModel):
    too_rough = "no grid of the SNRs scores this policy"

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        """The paper's optimum of an unlimited buffer holds under correlation too."""
        correlated = scenario.correlation > 0 and has_markov_snrs(scenario)
        return scenario.outdated_csi or (correlated and scenario.buffer_size is not None)

    def check_channel(self) -> None:
        require_on_grid(self.scenario)

    def check(self) -> None:
        require_solvable(self.scenario)

    def solved(self) -> Optimum:
        return optimum_of(self.scenario.replace(**BOTH_SNRS))

    def adopt(self, solved: Any) -> None:
        optimum_of.remember(self.scenario.replace(**BOTH_SNRS), solved)  # type: ignore[attr-defined]

    def solution(self) -> Solution:
        found, exact = self.solved(), not self.scenario.correlation
        policy = Informed(self.scenario, found.plans)
        method = _WITHOUT_MEMORY if exact else _METHOD + _SEES_MORE * policy.sees_more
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

    def loose_bound(self) -> Bound:
        return Bound(unlimited_optimum(self.scenario)[0].throughput, True, THEOREM)

    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        require_on_grid(self.scenario)
        with progress.work("Scoring the policy"), one_thread():
            return behaviour_of(policy, self.scenario, deterministic).metrics

    def behaviour(self, policy: Any, deterministic: bool | None) -> Behaviour:
        """With the cost of its choices."""
        advantage = self.solved().advantage

        def cost(seen: Observations, relay: Floats) -> Floats:
            return np.asarray(cost_of(advantages_in(advantage, seen), relay))

        with progress.work("Scoring the policy"), one_thread():
            return behaviour_of(policy, self.scenario, deterministic, cost)

    def occupancy(self, policy: Any, deterministic: bool | None) -> Occupancy:
        return self.occupancy_of(self.behaviour(policy, deterministic))

    def occupancy_of(self, found: Behaviour) -> Occupancy:
        """It has a row for each level and node."""
        level, source_up, relay_up = np.indices((len(found.levels), 2, 2))
        numbers = state_numbers(self.scenario, found.levels[level], source_up > 0, relay_up > 0)
        states = found.grid.spread(np.arange(numbers.size).reshape(numbers.shape))

        def describe(state: int) -> State:
            return state_of(int(numbers.flat[state]), False)

        def effects(cost: SlotCost) -> list[Floats]:
            with one_thread():
                return [each.ravel() for each in effects_of(found, self.solution().policy, cost)]

        visits, losses = found.visits.ravel(), found.losses.ravel()
        return Occupancy(
            found.metrics, states.ravel(), visits, 0 * losses, losses, describe, effects
        )

    def step_regret(self) -> StepRegret:
        found = self.solved()
        throughput, limit = found.metrics.throughput, self.scenario.max_delay or 0.0
        gain = throughput - found.price * (found.metrics.mean_queue - limit * throughput)
        return SnrCosts(self.scenario, found.advantage, gain)
