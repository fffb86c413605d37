"""The optimum in mixed and power modes, in a finite buffer.

It is found on a grid that is refined where the optimum goes.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from relay_baselines.exact.engine.mixture import Mixture, Plan
from relay_baselines.exact.engine.model import Solution
from relay_baselines.exact.models.banded.chain.accuracy import Errors, errors_of, worst
from relay_baselines.exact.models.banded.chain.grid import splittable
from relay_baselines.exact.models.banded.solving.calibration import within_limits
from relay_baselines.exact.models.banded.solving.iteration import Problem, best_plan
from relay_baselines.exact.models.banded.solving.limits import (
    constrained_optimum,
    delay_room,
    replanned,
)
from relay_baselines.exact.models.banded.solving.result import Optimum

_METHOD = "Lagrange duality on a grid of the queue, plus an estimate of the grid's error"

# All are shares of the throughput.
ROUGH, _FINE = 1e-4, 1e-5  # the tolerances of the first grid and of the last
_AIM = 2e-4  # for the grid's error
_HOLDING = 1e-4  # what holding a full buffer costs

_LEAST_ROOM = 1e-4  # the share by which the delay limit of a grid exceeds its least delay
_CLOSE_PANELS = 96
_MAX_GRIDS = 8
_MAX_MOVES = 1_500_000


def grid_optimum(problem: Problem, starts: Sequence[Plan] = ()) -> Mixture:
    """The optimum of one grid, under a delay limit that leaves the grid some room.

    A grid's least delay may lie above a limit that can be met. And at the least delay the price has
    no end, nor has the error that it multiplies. The bound of any price holds for the true limit.
    """
    margin = min(delay_room(problem) - _LEAST_ROOM, 0.0)
    return constrained_optimum(problem, np.array([margin, 0.0]), starts)


def solve_on_grid(problem: Problem, mixture: Mixture) -> Optimum:
    """Start from the `grid_optimum`."""
    problem, mixture, error = _on_fine_grid(problem, mixture)
    # The error grows with the price of delay, so it does not cover the bound of a far higher one.
    covered = (plan for plan in mixture.tried if plan.prices[0] <= 1.1 * mixture.prices[0])
    dual = min(covered, key=lambda plan: plan.bound)
    close = problem
    if problem.model.scenario.power_levels:  # a level may be best in a narrow range of r(i) only
        close = dataclasses.replace(problem, model=problem.model.with_panels(_CLOSE_PANELS))
        dual = best_plan(close, dual.prices, dual.values)
    plan = best_plan(dataclasses.replace(close, holding_price=0.0), dual.prices, dual.values)
    bound = min(plan.bound, dual.bound) + (error + 3 * _FINE) * problem.scale
    delay_price, power_price = mixture.prices.tolist()
    mixture, policy, metrics, own_error, _ = within_limits(problem, mixture)
    if metrics.throughput * (1 - own_error) <= bound:  # any more, and `solve` tells of it
        bound = max(bound, metrics.throughput * (1 + own_error))
    solution = Solution(policy, metrics, float(bound), delay_price, power_price, False, _METHOD)
    at_top = mixture.occupancy[problem.model.top_quarter].sum()
    return Optimum(solution, problem, plan, at_top)


def _on_fine_grid(problem: Problem, mixture: Mixture) -> tuple[Problem, Mixture, float]:
    """The problem on a grid that is fine enough, its optimum, and the relative error of that."""
    size = problem.model.params.buffer_size
    errors = _errors(problem, mixture)
    for _ in range(_MAX_GRIDS):
        model, error = problem.model, float(errors.cells.sum())
        finer = model
        if error > _AIM and model.moves < _MAX_MOVES:
            finer = model.split(worst(errors.cells, _AIM) & splittable(model.grid))
        last = finer is model or error < 3 * _AIM
        if finer is model and problem.tolerance == _FINE:
            break
        scale = max(mixture.means.delivered, 1e-280)
        tolerance = _FINE if last else min(problem.tolerance, ROUGH)
        problem = Problem(finer, scale, tolerance, _HOLDING * scale / size)
        mixture = grid_optimum(problem, replanned(problem, mixture, model))
        errors = _errors(problem, mixture)
    return problem, mixture, float(errors.total[0])


def _errors(problem: Problem, mixture: Mixture) -> Errors:
    """The relative errors of the mixture's reward. Those of the panels are summed."""
    cells, panels = np.zeros((problem.model.states, 1)), np.zeros((1, 1))
    for plan, weight in zip(mixture.plans, mixture.weights, strict=True):
        if np.isfinite(plan.bound):
            decisions = problem.decisions(plan.prices, plan.values)
            visits = plan.occupancy * weight / max(mixture.means.delivered, 1e-280)
            reward = functools.partial(problem.reward, prices=plan.prices)
            found = errors_of(problem.model, decisions, visits, reward, plan.values[:, None])
            cells, panels = cells + found.cells, panels + found.panels.sum()
    return Errors(cells, panels)
