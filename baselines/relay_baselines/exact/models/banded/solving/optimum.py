"""Choose the buffer and the method with which to solve a scenario."""

import dataclasses
import math
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import require_independent_slots
from relay_baselines.exact.engine.mixture import Plan
from relay_baselines.exact.engine.model import THEOREM, Bound, Solution, exact_baseline
from relay_baselines.exact.models.banded.chain.model import QueueModel, queue_model, stand_in_size
from relay_baselines.exact.models.banded.scoring.policies import behaviour_of
from relay_baselines.exact.models.banded.scoring.unlimited import NEGLIGIBLE, unbounded_metrics
from relay_baselines.exact.models.banded.solving.iteration import Problem, best_plan
from relay_baselines.exact.models.banded.solving.limits import (
    require_reachable_delay,
    saturated_dual,
    saturated_optimum,
)
from relay_baselines.exact.models.banded.solving.on_grid import ROUGH, grid_optimum, solve_on_grid
from relay_baselines.exact.models.banded.solving.on_lattice import solve_on_lattice
from relay_baselines.exact.models.banded.solving.result import Optimum, planned_baseline
from relay_baselines.protocols import optimal, unlimited_optimum
from relay_gym import Scenario
from relay_gym.channels.identity import law_of, per_scenario

_MANY_STATES, _MANY_MOVES = 1500, 200_000  # then a part of the buffer is tried first
_SATURATED_MARGIN = 1e-4  # below the power budget, which covers the error of the quadrature


def require_solvable(scenario: Scenario) -> None:
    if not _is_the_papers_problem(scenario):
        require_independent_slots(scenario)
        require_reachable_delay(problem_of(scenario, scenario.buffer_size))


def problem_of(scenario: Scenario, size: float | None) -> Problem:
    """The problem in a buffer of `size` bits, in mixed and power modes on its first grid."""
    model = queue_model(scenario, size or stand_in_size(scenario), blind=True, rough=True)
    problem = Problem(model, max(unlimited_optimum(scenario)[0].throughput, 1e-280))
    return problem if model.on_lattice else dataclasses.replace(problem, tolerance=ROUGH)


def _is_the_papers_problem(scenario: Scenario) -> bool:
    return scenario.buffer_size is None and scenario.max_delay is None


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    if _is_the_papers_problem(scenario):
        return _by_theorem(scenario)
    require_independent_slots(scenario)
    problem = problem_of(scenario, scenario.buffer_size)
    require_reachable_delay(problem)
    if problem.model.on_lattice and scenario.buffer_size is not None:
        return solve_on_lattice(problem)
    ceiling = Bound(problem.scale, True, THEOREM)
    if scenario.buffer_size is None or _is_costly(problem):
        if scenario.mode == "power":
            free = optimum_of(scenario.replace(max_delay=None, buffer_size=None, initial_queue=0.0))
            ceiling = Bound(free.solution.upper_bound, free.solution.proved, free.solution.method)
        if result := _in_stand_in_buffer(scenario, ceiling):
            return result
    result = solve_on_grid(problem, grid_optimum(problem))
    return _bounded(result, ceiling) if result.solution.upper_bound > ceiling.value else result


def _is_costly(problem: Problem) -> bool:
    return problem.model.states > _MANY_STATES or problem.model.moves > _MANY_MOVES


def _in_stand_in_buffer(scenario: Scenario, ceiling: Bound) -> Optimum | None:
    """Double a smaller buffer until it is no constraint. The policy never fills it any further."""
    on_lattice = scenario.mode == "fixed"
    size = stand_in_size(scenario)
    if not on_lattice:
        size = min(stand_in_size(scenario, 8), 64 * scenario.source_rate)
    rare, near = (NEGLIGIBLE, 1e-9) if on_lattice else (1e-6, 1e-3)
    while size < (scenario.buffer_size or math.inf) / 1.5:
        problem = problem_of(scenario, size)
        size *= 2
        if on_lattice:
            result = solve_on_lattice(problem)
        else:
            rough = grid_optimum(problem)
            fits = rough.occupancy[problem.model.top_quarter].sum() < rare / 10
            if not fits and rough.means.delivered < ceiling.value * (1 - near / 2):
                continue
            result = solve_on_grid(problem, rough)
        best = result.solution
        if result.at_top < rare and best.upper_bound < ceiling.value * (1 - 1e-9):
            method = f"{best.method}, cut off at {size / 2:g} bits"
            return _bounded(result, Bound(best.upper_bound, False, method))
        if best.upper_bound >= ceiling.value * (1 - near):
            return _bounded(result, ceiling)
    return None


def _bounded(result: Optimum, bound: Bound) -> Optimum:
    value = max(bound.value, result.solution.metrics.throughput) * (1 + 1e-13)
    changes: Any = {"upper_bound": value, "proved": bound.proved, "method": bound.method}
    return result._replace(solution=dataclasses.replace(result.solution, **changes))


def _by_theorem(scenario: Scenario) -> Optimum:
    """Theorems 2, 7 and 8, or their linear program where the peak or the levels rule 8 out."""
    metrics, price = unlimited_optimum(scenario)
    try:
        paper = optimal.BY_MODE[scenario.mode](scenario)
    except ValueError:
        pass
    else:
        if paper.theory() is None and not scenario.retransmit:
            # Theorem 2 silences the source by choosing the relay, which here discards a packet.
            paper = optimal.fixed(scenario, coin=0.0)
            metrics = behaviour_of(paper, scenario, None).metrics
        policy = exact_baseline(paper)
        return Optimum(Solution(policy, metrics, metrics.throughput, 0.0, price, True, THEOREM))

    problem = problem_of(scenario, None)
    mixture = saturated_optimum(problem, _SATURATED_MARGIN)
    offered = scenario.source_rate * law_of(scenario).source_success
    keeps_up = mixture.means.delivered > offered * (1 - 1e-6) > 0  # so a short queue will do
    if keeps_up and (result := _in_stand_in_buffer(scenario, Bound(offered, True, THEOREM))):
        return result
    ceiling = problem.model.grid.levels[problem.model.saturated]
    policy = planned_baseline(scenario, problem.plans(*mixture.policy_tables(), ceiling=ceiling))
    errors = mixture.weights @ np.array([plan.errors for plan in mixture.plans])
    achieved = unbounded_metrics(scenario, mixture.means, errors)
    bound = min(plan.bound for plan in mixture.tried) * (1 + achieved.error)
    method = "Lagrange duality for a queue that never runs dry"
    return Optimum(Solution(policy, achieved, bound, 0.0, float(mixture.prices[1]), False, method))


def optimal_plan(model: QueueModel, optimum: Optimum) -> tuple[Problem, Plan]:
    """A problem with the buffer of `model`, and a plan with its optimal values."""
    if optimum.problem is None or optimum.plan is None:
        problem = Problem(model, max(optimum.solution.metrics.throughput, 1e-280))
        return problem, saturated_dual(problem)
    if optimum.problem.model.params.buffer_size == model.params.buffer_size:
        return optimum.problem, optimum.plan
    problem = dataclasses.replace(optimum.problem, model=model, holding_price=0.0)
    return problem, best_plan(problem, optimum.plan.prices)
