"""The banded chain as a `FiniteModel`, which values each choice of a policy beside the best."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import GRID_ACCURACY
from relay_baselines.exact.engine.markov import Equations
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
from relay_baselines.exact.models.banded.chain.decisions import Decisions, decide_again
from relay_baselines.exact.models.banded.chain.moves import chain_of, outcomes_of
from relay_baselines.exact.models.banded.costs import QueueCosts
from relay_baselines.exact.models.banded.scoring.behaviour import Behaviour
from relay_baselines.exact.models.banded.scoring.policies import behaviour_of
from relay_baselines.exact.models.banded.solving.optimum import (
    optimal_plan,
    optimum_of,
    require_solvable,
)
from relay_baselines.exact.reading.readers import reader_of
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics
from relay_gym.metrics import Means
from relay_gym.scenario import Scenario, without_prices
from relay_gym.support import Floats

_PROMISED = 0.995  # of the bound


class Banded(FiniteModel):
    def check(self) -> None:
        require_solvable(self.scenario)

    def solution(self) -> Solution:
        return optimum_of(self.scenario).solution

    def shortfall(self) -> str | None:
        solution = self.solution()
        return short_of(solution, self.scenario, _PROMISED) if solution.metrics.error else None

    def loose_bound(self) -> Bound:
        return Bound(unlimited_optimum(self.scenario)[0].throughput, True, THEOREM)

    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        return behaviour_of(policy, self.scenario, deterministic).metrics

    def occupancy(self, policy: Any, deterministic: bool | None) -> Occupancy:
        return occupancy_of(policy, self.scenario, deterministic)[1]

    def step_regret(self) -> StepRegret:
        return QueueCosts(self.scenario)


def occupancy_of(
    policy: Any, scenario: Scenario, deterministic: bool | None
) -> tuple[Behaviour, Occupancy]:
    """The occupancy has a row for each row of the behaviour's decisions."""
    optimum = optimum_of(without_prices(scenario))
    size = optimum.problem.model.params.buffer_size if optimum.problem else 0.0
    behaviour = behaviour_of(policy, scenario, deterministic, size)
    problem, plan = optimal_plan(behaviour.model, optimum)
    model, rows = problem.model, behaviour.decisions

    def worth(decisions: Decisions) -> Floats:
        means, change, _ = outcomes_of(model, decisions, plan.values[:, None])
        # The reward's constant term belongs to a whole slot, and is the same for both policies.
        return np.asarray(problem.reward(means, plan.prices) - constant + change[:, 0])

    constant = problem.reward(Means(*np.zeros(len(Means._fields))), plan.prices)
    occupancy = behaviour.run.occupancy[np.searchsorted(behaviour.model.grid.levels, rows.queue)]
    asked = rows
    if optimum.plan is None:  # the theorems' queue never runs dry, so an empty one is a loss too
        asked = rows._replace(queue=np.full_like(rows.queue, model.grid.levels[model.saturated]))
    read = problem.plans(plan.prices, plan.values, np.ones(model.states)).choices
    best = decide_again(read, model, asked, GRID_ACCURACY / 100)
    figures = rows.mass.sum(axis=1), worth(rows), np.bincount(best.origin, worth(best))
    visits, taken, most = occupancy * np.array(figures)
    states = state_numbers(scenario, rows.queue, rows.source_up, rows.relay_up)
    present, states = np.unique(states, return_inverse=True)

    def describe(state: int) -> State:
        return state_of(int(present[state]), behaviour.metrics.unbounded)

    effects = _effects(behaviour, occupancy, optimum.solution)
    return behaviour, Occupancy(behaviour.metrics, states, visits, taken, most, describe, effects)


def _effects(
    own: Behaviour, occupancy: Floats, optimum: Solution
) -> Callable[[SlotCost], list[Floats]]:
    """The optimum is followed on the policy's grid. `occupancy` is that of each row's queue."""
    model = own.model

    @functools.cache
    def optimal() -> Decisions:
        read = reader_of(optimum.policy, model.scenario, None)
        return decide_again(read, model, own.decisions, GRID_ACCURACY / 100)

    def effects(cost: SlotCost) -> list[Floats]:
        values, best = np.zeros((model.states, 2)), optimal()
        if not own.metrics.unbounded:  # else no choice changes a later one
            discount = model.discount(optimum.metrics.throughput)
            for column, chain in enumerate((chain_of(model, best), own.chain)):
                values[:, column] = Equations(chain.moves, discount).solve(cost(chain.means))[1]
        taken, copied = (
            cost(means) + change.T
            for means, change, _ in (outcomes_of(model, x, values) for x in (own.decisions, best))
        )
        return [
            occupancy * (mine - np.bincount(best.origin, theirs))
            for mine, theirs in zip(taken, copied, strict=True)
        ]

    return effects
