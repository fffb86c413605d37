"""The best long-run throughput of a scenario, and a policy that reaches it."""

import copy
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from relay_baselines.exact.chain import Means
from relay_baselines.exact.errors import NotExact
from relay_baselines.exact.evaluation import (
    NEGLIGIBLE,
    evaluate,
    unbounded_metrics,
)
from relay_baselines.exact.finite import MARGINS, in_buffer, problem_of
from relay_baselines.exact.limits import (
    require_reachable_delay,
    saturated_optimum,
)
from relay_baselines.exact.model import (
    require_independent_slots,
    stand_in_size,
    without_prices,
)
from relay_baselines.exact.solution import THEOREM, Bound, Solution, Solved, exact_baseline
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Scenario
from relay_gym.scenario import as_scenario


def solve(scenario: Any) -> Solution:
    """The best long-run throughput under the scenario's buffer, delay and power limits.

    Raises:
        ValueError: No policy can meet `max_delay`. The message names the smallest that one can.
        NotExact: The slots are not independent, or the problem is too large.
    """
    solution = solved(as_scenario(scenario)).solution
    # A copy, so that one caller's coin flips do not move another's.
    return dataclasses.replace(solution, policy=copy.deepcopy(solution.policy))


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
    except NotExact:
        return Bound(unlimited_optimum(scenario)[0].throughput, True, THEOREM)
    return Bound(solution.upper_bound, solution.proved, solution.method)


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
    scenario = without_prices(scenario)
    # A trace's file can change, and its problem is a quick one.
    return _solved(scenario) if scenario.trace else _remembered(scenario)


def _is_the_papers_problem(scenario: Scenario) -> bool:
    return scenario.buffer_size is None and scenario.max_delay is None


def _solved(scenario: Scenario) -> Solved:
    if _is_the_papers_problem(scenario):
        return Solved(_by_theorem(scenario))
    require_independent_slots(scenario)
    if scenario.buffer_size is not None:
        return in_buffer(scenario, scenario.buffer_size)[0]

    # The policy refuses what would overflow its stand-in buffer, so it is valid at any size.
    size, ceiling = stand_in_size(scenario), unlimited_optimum(scenario)[0].throughput
    while True:
        result, at_top = in_buffer(scenario, size)
        if result.solution.metrics.throughput >= ceiling * (1 - 1e-9):
            bound = Bound(max(ceiling, result.solution.upper_bound), True, THEOREM)
            break
        if at_top < NEGLIGIBLE:
            method = f"{result.solution.method}, cut off at {size:g} bits"
            bound = Bound(result.solution.upper_bound, False, method)
            break
        size *= 2
    changes: Any = {"upper_bound": bound.value, "proved": bound.proved, "method": bound.method}
    return result._replace(solution=dataclasses.replace(result.solution, **changes))


_remembered = functools.lru_cache(maxsize=32)(_solved)


def _by_theorem(scenario: Scenario) -> Solution:
    """Theorems 2, 7 and 8, or their linear program where the peak or the levels rule 8 out."""
    from relay_baselines.catalogue import available, make

    metrics, price = unlimited_optimum(scenario)
    if "optimal" in available(scenario):
        paper = make("optimal", scenario)
        if paper.theory() is None and not scenario.retransmit:
            # Theorem 2 silences the source by choosing the relay, which here discards a packet.
            paper = make("optimal", scenario, coin=0.0)
            metrics = evaluate(paper, scenario)
        policy = exact_baseline(paper)
        return Solution(policy, metrics, metrics.throughput, 0.0, price, True, THEOREM)

    problem = problem_of(scenario, None)
    mixture = saturated_optimum(problem, MARGINS[1])
    ceiling = problem.model.grid.levels[problem.model.saturated]
    policy = exact_baseline(problem.policy(*mixture.policy_tables(), ceiling=ceiling))
    means = Means(*mixture.weights @ np.array([plan.means for plan in mixture.plans]))
    bound = min(plan.bound for plan in mixture.tried) * (1 + MARGINS[1])
    method = "Lagrange duality for a queue that never runs dry"
    achieved = unbounded_metrics(scenario, means)
    return Solution(policy, achieved, bound, 0.0, float(mixture.prices[1]), False, method)
