"""The banded chain as a `FiniteModel`, which values each choice of a policy beside the best."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.banded.chain.decisions import Decisions, decide_again
from relay_baselines.exact.banded.chain.model import QueueModel
from relay_baselines.exact.banded.chain.moves import outcomes_of
from relay_baselines.exact.banded.scoring.behaviour import Behaviour
from relay_baselines.exact.banded.scoring.policies import behaviour_of
from relay_baselines.exact.banded.solving.iteration import Problem, best_plan
from relay_baselines.exact.banded.solving.limits import saturated_dual
from relay_baselines.exact.banded.solving.optimum import THEOREM, optimum_of, require_solvable
from relay_baselines.exact.banded.solving.result import Optimum
from relay_baselines.exact.finite.errors import GRID_ACCURACY
from relay_baselines.exact.finite.mixture import Plan
from relay_baselines.exact.finite.model import Bound, Course, FiniteModel, Solution
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics
from relay_gym.metrics import Means
from relay_gym.scenario import Scenario, without_prices
from relay_gym.support import Floats


class State(NamedTuple):
    """The queue in bits, infinite if it grows without bound, and which links are up.

    Where the queue is continuous, a state stands for the half packet of lengths up to `queue`.
    """

    queue: float
    source_up: bool
    relay_up: bool

    def __str__(self) -> str:
        source, relay = ("up" if up else "down" for up in (self.source_up, self.relay_up))
        return f"queue {self.queue:g}, source link {source}, relay link {relay}"


class Banded(FiniteModel):
    def check(self) -> None:
        require_solvable(self.scenario)

    def solution(self) -> Solution:
        return optimum_of(self.scenario).solution

    def loose_bound(self) -> Bound:
        return Bound(unlimited_optimum(self.scenario)[0].throughput, True, THEOREM)

    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        return behaviour_of(policy, self.scenario, deterministic).metrics

    def course(self, policy: Any, deterministic: bool | None) -> Course:
        return course_of(policy, self.scenario, deterministic)[1]


def course_of(
    policy: Any, scenario: Scenario, deterministic: bool | None
) -> tuple[Behaviour, Course]:
    """The course has a row for each row of the behaviour's decisions."""
    optimum = optimum_of(without_prices(scenario))
    size = optimum.problem.model.params.buffer_size if optimum.problem else 0.0
    behaviour = behaviour_of(policy, scenario, deterministic, size)
    problem, plan = _optimal_plan(behaviour.model, optimum)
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
    states, describe = _states(behaviour)
    return behaviour, Course(behaviour.metrics, states, visits, taken, most, describe)


def _states(behaviour: Behaviour) -> tuple[Any, Callable[[int], State]]:
    rows, model = behaviour.decisions, behaviour.model
    width = model.params.source_rate / 2
    queues = rows.queue if model.on_lattice else width * np.ceil(np.round(rows.queue / width, 6))
    levels, pooled = np.unique(queues, return_inverse=True)

    def describe(state: int) -> State:
        queue = math.inf if behaviour.metrics.unbounded else float(levels[state // 4])
        return State(queue, bool(state & 2), bool(state & 1))

    return 4 * pooled + 2 * rows.source_up + rows.relay_up, describe


def _optimal_plan(model: QueueModel, optimum: Optimum) -> tuple[Problem, Plan]:
    """A problem with the buffer of `model`, and a plan with its optimal values."""
    if optimum.problem is None or optimum.plan is None:
        problem = Problem(model, max(optimum.solution.metrics.throughput, 1e-280))
        return problem, saturated_dual(problem)
    if optimum.problem.model.params.buffer_size == model.params.buffer_size:
        return optimum.problem, optimum.plan
    problem = dataclasses.replace(optimum.problem, model=model, holding_price=0.0)
    return problem, best_plan(problem, optimum.plan.prices)
