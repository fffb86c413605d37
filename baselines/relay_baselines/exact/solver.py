"""The best long-run throughput of a scenario, and a policy that reaches it."""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from relay_baselines.exact.banded.chain.model import (
    GRID_ACCURACY,
    queue_model,
    require_independent_slots,
    stand_in_size,
)
from relay_baselines.exact.banded.scoring.unlimited import NEGLIGIBLE, unbounded_metrics
from relay_baselines.exact.banded.solving.iteration import Problem
from relay_baselines.exact.banded.solving.limits import require_reachable_delay, saturated_optimum
from relay_baselines.exact.banded.solving.on_grid import ROUGH, rough_optimum, solve_on_grid
from relay_baselines.exact.banded.solving.on_lattice import solve_on_lattice
from relay_baselines.exact.evaluation import behaviour_of, evaluate
from relay_baselines.exact.finite.errors import NotExact
from relay_baselines.exact.finite.estimated_law import law_error, with_law_error
from relay_baselines.exact.finite.solution import (
    THEOREM,
    Bound,
    Solution,
    Solved,
    exact_baseline,
    planned_baseline,
)
from relay_baselines.protocols import unlimited_optimum
from relay_baselines.protocols.common import law_of, per_scenario
from relay_gym import Metrics, Scenario
from relay_gym.metrics import error_text
from relay_gym.scenario import as_scenario, without_prices

_PROMISED = 0.995  # of the bound
_MANY_STATES, _MANY_MOVES = 1500, 200_000  # then a part of the buffer is tried first
_SATURATED_MARGIN = 1e-4  # below the power budget, which covers the error of the quadrature


def solve(scenario: Any) -> Solution:
    """The best long-run throughput under the scenario's buffer, delay and power limits.

    Raises:
        ValueError: No policy can meet `max_delay`. The message names the smallest that one can.
        NotExact: The slots are not independent, or the problem is too large.
    """
    scenario = without_prices(as_scenario(scenario))
    solution, bound = solved(scenario).solution, upper_bound(scenario)
    _warn_if_coarse(solution)
    return dataclasses.replace(
        solution,
        policy=copy.deepcopy(solution.policy),  # so that one caller's coins do not move another's
        metrics=_achieved(scenario),
        upper_bound=bound.value,
        proved=bound.proved,
    )


def _warn_if_coarse(solution: Solution) -> None:
    metrics, bound = solution.metrics, solution.upper_bound
    near = _PROMISED * bound <= metrics.throughput <= bound or bound < 1e-200
    kept = metrics.keeps_limits(solution.policy.scenario)
    if metrics.error and not (near and kept and metrics.error <= GRID_ACCURACY):
        warnings.warn(
            f"the grid is too coarse here: the best policy found makes {metrics.throughput:.6g} "
            f"({error_text(min(metrics.error, 1.0))}){'' if kept else ' and passes a limit'}, and "
            f"the bound is {bound:.6g}",
            stacklevel=3,
        )


@per_scenario
def _achieved(scenario: Scenario) -> Metrics:
    solution = solved(scenario).solution
    if math.isnan(solution.metrics.delay):  # the theorems do not tell what a stable queue does
        with contextlib.suppress(NotExact):
            metrics = evaluate(solution.policy, scenario, fallback=False)
            return dataclasses.replace(metrics, throughput=solution.metrics.throughput)
    return with_law_error(solution.metrics, scenario)


def solvable(scenario: Any) -> bool:
    """Whether `solve` has an answer, found without solving."""
    scenario = without_prices(as_scenario(scenario))
    try:
        if not _is_the_papers_problem(scenario):
            require_independent_slots(scenario)
            require_reachable_delay(problem_of(scenario, scenario.buffer_size))
    except ValueError:
        return False
    return True


def upper_bound(scenario: Any) -> Bound:
    """The bound of `solve`. Where that has no answer, the paper's optimum without limits.

    The latter depends only on the joint distribution of one slot, so it holds for correlated
    fading and for traces too.
    """
    scenario = as_scenario(scenario)
    try:
        solution = solved(scenario).solution
        value, proved, method = solution.upper_bound, solution.proved, solution.method
    except NotExact:
        value, proved, method = unlimited_optimum(scenario)[0].throughput, True, THEOREM
    error = law_error(without_prices(scenario))
    return Bound(value * (1 + error), proved and not error, method)


def reprice(scenario: Any) -> Scenario:
    """The scenario with its own optimal `delay_price` and `power_price`."""
    scenario = as_scenario(scenario)
    best = solved(scenario).solution
    return scenario.replace(delay_price=best.delay_price, power_price=best.power_price)


def delay_tradeoff(scenario: Any, delays: Iterable[float]) -> list[Solution | None]:
    """The optimum for each limit on the delay, or None where no policy meets it."""
    scenario = as_scenario(scenario)
    require_independent_slots(scenario)
    limited = [scenario.replace(max_delay=delay) if delay >= 1 else None for delay in delays]
    return [solve(each) if each is not None and solvable(each) else None for each in limited]


def solved(scenario: Scenario) -> Solved:
    return _solve_once(without_prices(scenario))


def problem_of(scenario: Scenario, size: float | None) -> Problem:
    """The problem in a buffer of `size` bits, in mixed and power modes on its first grid."""
    model = queue_model(scenario, size or stand_in_size(scenario), blind=True, rough=True)
    problem = Problem(model, max(unlimited_optimum(scenario)[0].throughput, 1e-280))
    return problem if model.on_lattice else dataclasses.replace(problem, tolerance=ROUGH)


def _is_the_papers_problem(scenario: Scenario) -> bool:
    return scenario.buffer_size is None and scenario.max_delay is None


@per_scenario
def _solve_once(scenario: Scenario) -> Solved:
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
            free = solved(scenario.replace(max_delay=None, buffer_size=None, initial_queue=0.0))
            ceiling = Bound(free.solution.upper_bound, free.solution.proved, free.solution.method)
        if result := _in_stand_in_buffer(scenario, ceiling):
            return result
    result = solve_on_grid(problem, rough_optimum(problem))
    return _bounded(result, ceiling) if result.solution.upper_bound > ceiling.value else result


def _is_costly(problem: Problem) -> bool:
    return problem.model.states > _MANY_STATES or problem.model.moves > _MANY_MOVES


def _in_stand_in_buffer(scenario: Scenario, ceiling: Bound) -> Solved | None:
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
            rough = rough_optimum(problem)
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


def _bounded(result: Solved, bound: Bound) -> Solved:
    value = max(bound.value, result.solution.metrics.throughput) * (1 + 1e-13)
    changes: Any = {"upper_bound": value, "proved": bound.proved, "method": bound.method}
    return result._replace(solution=dataclasses.replace(result.solution, **changes))


def _by_theorem(scenario: Scenario) -> Solved:
    """Theorems 2, 7 and 8, or their linear program where the peak or the levels rule 8 out."""
    from relay_baselines.catalogue import available, make

    metrics, price = unlimited_optimum(scenario)
    if "optimal" in available(scenario):
        paper = make("optimal", scenario)
        if paper.theory() is None and not scenario.retransmit:
            # Theorem 2 silences the source by choosing the relay, which here discards a packet.
            paper = make("optimal", scenario, coin=0.0)
            metrics = behaviour_of(paper, scenario, None).metrics
        policy = exact_baseline(paper)
        return Solved(Solution(policy, metrics, metrics.throughput, 0.0, price, True, THEOREM))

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
    return Solved(Solution(policy, achieved, bound, 0.0, float(mixture.prices[1]), False, method))
