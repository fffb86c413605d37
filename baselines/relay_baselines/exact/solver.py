"""The best long-run throughput of a scenario, and a policy that reaches it."""

import copy
import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.chain import Means
from relay_baselines.exact.errors import NotExact
from relay_baselines.exact.evaluation import (
    NEGLIGIBLE,
    evaluate,
    follow,
    top_quarter,
    unbounded_metrics,
)
from relay_baselines.exact.iteration import Plan, Problem, best_plan
from relay_baselines.exact.limits import (
    constrained_optimum,
    require_reachable_delay,
    saturated_optimum,
)
from relay_baselines.exact.lookahead import table_rule
from relay_baselines.exact.mixture import Mixture
from relay_baselines.exact.model import (
    model_of,
    require_independent_slots,
    stand_in_size,
    without_prices,
)
from relay_baselines.exact.readers import reader_of
from relay_gym import Metrics, Scenario
from relay_gym.policy import RulePolicy
from relay_gym.scenario import as_scenario
from relay_gym.spaces import observe

# On a grid, the policy aims this share below each limit, so that it keeps them in the real env.
_MARGINS = np.array([3e-4, 1e-4])
_THEOREM = "the paper's optimum for an unlimited buffer and delay"
_LATTICE = "Lagrange duality on the exact chain of the queue"
_GRID = "Lagrange duality on a grid of the queue, plus an estimate of the grid's error"


class Bound(NamedTuple):
    """A throughput that no policy exceeds within the limits, and what that rests on."""

    value: float
    proved: bool
    method: str


@dataclass(frozen=True)
class Solution:
    """The optimum of a scenario.

    Attributes:
        policy: Keeps the limits in the real env. It is randomised where it must be.
        metrics: What that policy achieves.
        upper_bound: No policy that keeps the limits has a higher throughput.
        delay_price, power_price: The Lagrange prices at which the policy maximises the reward.
        proved: Whether the bound is proved, up to rounding, or rests on a grid.
        method: Where the bound comes from.
    """

    policy: Baseline
    metrics: Metrics
    upper_bound: float
    delay_price: float
    power_price: float
    proved: bool
    method: str


class Solved(NamedTuple):
    solution: Solution
    #: The buffer that was solved, and the best plan at the optimal prices; None for the theorems.
    size: float | None = None
    plan: Plan | None = None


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
        return Bound(_theorem(scenario)[0].throughput, True, _THEOREM)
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


def problem_of(scenario: Scenario, size: float | None, *, coarse: bool = False) -> Problem:
    blind = scenario.mode == "fixed"
    model = model_of(scenario, size or stand_in_size(scenario), blind=blind, coarse=coarse)
    return Problem(model, max(_theorem(scenario)[0].throughput, 1e-280))


def _theorem(scenario: Scenario) -> tuple[Metrics, float]:
    from relay_baselines.protocols import unlimited_optimum

    return unlimited_optimum(scenario)


def _is_the_papers_problem(scenario: Scenario) -> bool:
    return scenario.buffer_size is None and scenario.max_delay is None


def _solved(scenario: Scenario) -> Solved:
    if _is_the_papers_problem(scenario):
        return Solved(_by_theorem(scenario))
    require_independent_slots(scenario)
    if scenario.buffer_size is not None:
        return _in_buffer(scenario, scenario.buffer_size)[0]

    # The policy refuses what would overflow its stand-in buffer, so it is valid at any size.
    size, ceiling = stand_in_size(scenario), _theorem(scenario)[0].throughput
    while True:
        result, at_top = _in_buffer(scenario, size)
        if result.solution.metrics.throughput >= ceiling * (1 - 1e-9):
            bound = Bound(max(ceiling, result.solution.upper_bound), True, _THEOREM)
            break
        if at_top < NEGLIGIBLE:
            method = f"{result.solution.method}, cut off at {size:g} bits"
            bound = Bound(result.solution.upper_bound, False, method)
            break
        size *= 2
    changes = {"upper_bound": bound.value, "proved": bound.proved, "method": bound.method}
    return result._replace(solution=dataclasses.replace(result.solution, **changes))


_remembered = functools.lru_cache(maxsize=32)(_solved)


def _baseline(policy: RulePolicy) -> Baseline:
    return Baseline(
        "exact", "Exact optimum", policy.scenario, policy.rule, policy.parameters, seed=0
    )


def _by_theorem(scenario: Scenario) -> Solution:
    """Theorems 2, 7 and 8, or their linear program where the peak or the levels rule 8 out."""
    from relay_baselines.catalogue import available, make

    metrics, price = _theorem(scenario)
    if "optimal" in available(scenario):
        paper = make("optimal", scenario)
        if paper.theory() is None and not scenario.retransmit:
            # Theorem 2 silences the source by choosing the relay, which here discards a packet.
            paper = make("optimal", scenario, coin=0.0)
            metrics = evaluate(paper, scenario)
        policy = _baseline(paper)
        return Solution(policy, metrics, metrics.throughput, 0.0, price, True, _THEOREM)

    problem = problem_of(scenario, None)
    mixture = saturated_optimum(problem, _MARGINS[1])
    ceiling = problem.model.grid.levels[problem.model.saturated]
    policy = _baseline(problem.policy(*mixture.policy_tables(), ceiling=ceiling))
    means = Means(*mixture.weights @ np.array([plan.means for plan in mixture.plans]))
    bound = min(plan.bound for plan in mixture.tried) * (1 + _MARGINS[1])
    method = "Lagrange duality for a queue that never runs dry"
    achieved = unbounded_metrics(scenario, means)
    return Solution(policy, achieved, bound, 0.0, float(mixture.prices[1]), False, method)


def _in_buffer(scenario: Scenario, size: float) -> tuple[Solved, float]:
    """The optimum in a finite buffer, and the share of time that it spends near the top."""
    problem = problem_of(scenario, size)
    room = require_reachable_delay(problem)
    margins = np.minimum(_MARGINS, [room / 2, 1.0]) * (not problem.exact)
    starts = [] if problem.exact else _starts_from_coarse_grid(problem, margins)
    start = 0.0 if scenario.buffer_size is None else scenario.initial_queue
    for _ in range(5):
        mixture = constrained_optimum(problem, margins, starts)
        policy = _policy_of(problem, mixture)
        behaviour, _ = follow(reader_of(policy, scenario, None), problem.model, start)
        if behaviour.metrics.keeps_limits(scenario):
            break
        # Merging the plans' powers, above all discrete ones, can overshoot a little.
        excess = behaviour.metrics.excess(scenario)
        margins += [2 * max(0.0, excess.get(name, 0.0)) for name in ("delay", "power")]
        starts = [plan for plan in mixture.tried if np.isfinite(plan.bound)]

    plan = mixture.tried[-1]
    bound = _bound(problem, plan, behaviour.metrics)
    delay_price, power_price = mixture.prices.tolist()
    solution = Solution(
        policy, behaviour.metrics, bound.value, delay_price, power_price, bound.proved, bound.method
    )
    return Solved(solution, size, plan), float(
        behaviour.occupancy[top_quarter(problem.model)].sum()
    )


def _starts_from_coarse_grid(problem: Problem, margins: Any) -> list[Plan]:
    """Plans at prices around the optimal ones, which a coarse grid finds at a part of the cost."""
    model = problem.model
    coarse = problem_of(model.scenario, model.link.buffer_size, coarse=True)
    rough = constrained_optimum(coarse, margins, tolerance=3e-5)
    values = np.interp(model.grid.levels, coarse.model.grid.levels, rough.tried[-1].values)
    plans: list[Plan] = []
    for factors in [(1.05, 1.01), (0.95, 1.01), (1.0, 0.99)]:
        delay_price, power_price = rough.prices * factors
        if not any((plan.prices[:2] == (delay_price, power_price)).all() for plan in plans):
            plans.append(best_plan(problem, delay_price, power_price, values))
            values = plans[-1].values
    return plans


def _policy_of(problem: Problem, mixture: Mixture) -> Baseline:
    policy = problem.policy(*mixture.policy_tables())
    if problem.exact:  # a table is quicker to simulate
        grid, flags = problem.model.grid, np.array([False, True])
        queue, source_up, relay_up = np.meshgrid(grid.levels, flags, flags, indexing="ij")
        seen = observe(policy.scenario, source_up, relay_up, 0.0, queue)
        table = policy.decide(seen.reshape(-1, 4))[0].reshape(queue.shape)
        policy = RulePolicy(policy.scenario, table_rule, (grid, table))
    return _baseline(policy)


def _bound(problem: Problem, plan: Plan, achieved: Metrics) -> Bound:
    scenario, ceiling = problem.model.scenario, problem.scale
    if problem.exact:
        return Bound(min(plan.bound, ceiling) * (1 + 1e-13), True, _LATTICE)
    coarse = problem_of(scenario, problem.model.link.buffer_size, coarse=True)
    values = np.interp(coarse.model.grid.levels, problem.model.grid.levels, plan.values)
    other = best_plan(coarse, plan.prices[0], plan.prices[1], values)
    # The difference is three times the error where that is of second order, and equal to it where
    # a small buffer makes it of first order.
    value = plan.bound + 1.5 * abs(plan.bound - other.bound) + 2e-5 * achieved.throughput
    if ceiling < value:
        return Bound(ceiling * (1 + 1e-13), True, _THEOREM)
    return Bound(value, False, _GRID)
