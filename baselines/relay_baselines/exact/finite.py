"""The optimum in a finite buffer."""

from typing import Any

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.evaluation import (
    follow,
    top_quarter,
)
from relay_baselines.exact.iteration import Plan, Problem, best_plan
from relay_baselines.exact.limits import (
    constrained_optimum,
    require_reachable_delay,
)
from relay_baselines.exact.lookahead import table_rule
from relay_baselines.exact.mixture import Mixture
from relay_baselines.exact.model import (
    model_of,
    stand_in_size,
)
from relay_baselines.exact.readers import reader_of
from relay_baselines.exact.solution import THEOREM, Bound, Solution, Solved, exact_baseline
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics, Scenario
from relay_gym.policy import RulePolicy
from relay_gym.spaces import observe

# On a grid, the policy aims this share below each limit, so that it keeps them in the real env.
MARGINS = np.array([3e-4, 1e-4])
_LATTICE = "Lagrange duality on the exact chain of the queue"
_GRID = "Lagrange duality on a grid of the queue, plus an estimate of the grid's error"


def problem_of(scenario: Scenario, size: float | None, *, coarse: bool = False) -> Problem:
    blind = scenario.mode == "fixed"
    model = model_of(scenario, size or stand_in_size(scenario), blind=blind, coarse=coarse)
    return Problem(model, max(unlimited_optimum(scenario)[0].throughput, 1e-280))


def in_buffer(scenario: Scenario, size: float) -> tuple[Solved, float]:
    """The optimum in a finite buffer, and the share of time that it spends near the top."""
    problem = problem_of(scenario, size)
    room = require_reachable_delay(problem)
    margins = np.minimum(MARGINS, [room / 2, 1.0]) * (not problem.exact)
    starts = [] if problem.exact else _starts_from_coarse_grid(problem, margins)
    start = 0.0 if scenario.buffer_size is None else scenario.initial_queue
    for attempt in range(8):
        mixture = constrained_optimum(problem, margins, starts)
        policy = _policy_of(problem, mixture)
        behaviour, _ = follow(reader_of(policy, scenario, None), problem.model, start)
        if behaviour.metrics.keeps_limits(scenario):
            break
        # Merging the plans' powers, above all discrete ones, can overshoot a little.
        excess = behaviour.metrics.excess(scenario)
        margins += [
            (1.1 + attempt / 2) * max(0.0, excess.get(name, 0.0)) for name in ("delay", "power")
        ]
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
    tried = constrained_optimum(coarse, margins, tolerance=3e-5).tried
    rough = min(tried, key=lambda plan: plan.bound)
    values = np.interp(model.grid.levels, coarse.model.grid.levels, rough.values)
    plans: list[Plan] = []
    for factors in [(1.06, 1.015), (0.94, 1.015), (1.0, 0.985)]:
        delay_price, power_price = rough.prices[:2] * factors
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
    return exact_baseline(policy)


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
        return Bound(max(ceiling, achieved.throughput) * (1 + 1e-13), True, THEOREM)
    return Bound(value, False, _GRID)
