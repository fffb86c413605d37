"""The optimum in mixed and power modes, in a finite buffer.

It is found on a grid that is refined where the optimum goes. Its policy is then scored like any
other, on a grid of its own, and moved until it just keeps the limits there.
"""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.accuracy import Errors, errors_of, worst
from relay_baselines.exact.behaviour import Behaviour, error_within_reach
from relay_baselines.exact.evaluation import behaviour_of
from relay_baselines.exact.grid import splittable
from relay_baselines.exact.iteration import Plan, Problem, best_plan
from relay_baselines.exact.limits import constrained_optimum, delay_room
from relay_baselines.exact.mixture import Mixture
from relay_baselines.exact.model import GRID_ACCURACY
from relay_baselines.exact.solution import Solution, Solved, planned_baseline
from relay_gym.metrics import error_text
from relay_gym.spaces import Floats

_METHOD = "Lagrange duality on a grid of the queue, plus an estimate of the grid's error"

# All are shares of the throughput, or of a limit.
ROUGH, _FINE = 1e-4, 1e-5  # the tolerances of the first grid and of the last
_PROMISED = 0.995
_AIM = 2e-4  # for the grid's error
_HOLDING = 1e-4  # what holding a full buffer costs
_ROUGH_SCORE = 4e-3
_MARGIN = 4e-4  # the first guess at how far below a limit to aim
_SLACK = 1e-4  # what staying below the limits may cost
_BREAKS_COST = 1.5e-3  # and what shortening the breaks of an idle policy may

_LONGEST_WAIT = 40  # slots, from a random one to the end of a break
_MAX_GRIDS = 8
_MAX_MOVES = 1_500_000
_MAX_TRIALS = 5
_ENOUGH_WORK = 16_000_000  # after that, any policy within the limits will do
_CHEAP_WORK = 2_000_000  # a costlier score is content with more slack


def rough_optimum(problem: Problem) -> Mixture:
    return constrained_optimum(problem, _allowed(problem, np.zeros(2)))


def solve_on_grid(problem: Problem, mixture: Mixture) -> Solved:
    """Start from the `rough_optimum`."""
    problem, mixture, error = _on_fine_grid(problem, mixture)
    dual = min(mixture.tried, key=lambda plan: plan.bound)
    plan = best_plan(dataclasses.replace(problem, holding_price=0.0), dual.prices, dual.values)
    bound = min(plan.bound, dual.bound) + error * problem.scale
    delay_price, power_price = mixture.prices.tolist()
    mixture, policy, behaviour, _ = _within_limits(*_with_short_breaks(problem, mixture))
    metrics = behaviour.metrics
    if metrics.error > GRID_ACCURACY or metrics.throughput < _PROMISED * bound:
        warnings.warn(
            f"the grid is too coarse here: the best policy found makes {metrics.throughput:.6g} "
            f"({error_text(min(metrics.error, 1.0))}), and the bound is {bound:.6g}",
            stacklevel=1,
        )
    bound = float(max(bound, metrics.throughput * (1 + behaviour.errors[0])))
    solution = Solution(policy, metrics, bound, delay_price, power_price, False, _METHOD)
    at_top = mixture.occupancy[problem.model.top_quarter].sum()
    return Solved(solution, problem, plan, at_top)


def _allowed(problem: Problem, margins: Floats) -> Floats:
    """The margins, cut to what some policy can keep on this grid."""
    room = delay_room(problem)
    return np.minimum(margins, [min(room / (1 + room) if room < 1 else 0.5, 0.5) - 1e-9, 0.5])


def _on_fine_grid(problem: Problem, mixture: Mixture) -> tuple[Problem, Mixture, float]:
    """The problem on a grid that is fine enough, its optimum, and the relative error of that."""
    size = problem.model.link.buffer_size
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
        starts = _starts(problem, mixture, model.grid.levels)
        mixture = constrained_optimum(problem, _allowed(problem, np.full(2, _MARGIN)), starts)
        errors = _errors(problem, mixture)
    return problem, mixture, float(errors.total[0])


def _errors(problem: Problem, mixture: Mixture) -> Errors:
    """The relative errors of the mixture's reward. Those of the panels are summed."""
    cells, panels = np.zeros((problem.model.states, 1)), np.zeros((1, 1))
    for plan, weight in zip(mixture.plans, mixture.weights, strict=True):
        if np.isfinite(plan.bound):
            found = errors_of(
                problem.model,
                problem.decisions(plan.prices, plan.values),
                plan.occupancy * weight / max(mixture.means.delivered, 1e-280),
                functools.partial(problem.reward, prices=plan.prices),
                plan.values[:, None],
            )
            cells, panels = cells + found.cells, panels + found.panels.sum()
    return Errors(cells, panels)


def _starts(problem: Problem, coarser: Mixture, levels: Floats) -> list[Plan]:
    """Plans at the prices that were best on a coarser grid with these `levels`."""
    solved = [plan for plan in coarser.tried if np.isfinite(plan.bound)]
    nearest = sorted(solved, key=lambda plan: plan.bound)[:2]
    chosen = {plan.prices.tobytes(): plan for plan in [*coarser.plans, *nearest]}
    return [
        best_plan(problem, plan.prices, np.interp(problem.model.grid.levels, levels, plan.values))
        for plan in chosen.values()
        if np.isfinite(plan.bound)
    ]


def _with_short_breaks(problem: Problem, mixture: Mixture) -> tuple[Problem, Mixture]:
    """Trade a little throughput for a buffer that runs empty often, if the optimum idles there.

    Under a tight budget it may idle for most of the time. If it seldom gets to the empty buffer,
    each break must be long, and so is the wait for its first packet.
    """
    least = mixture.means.delivered * (1 - _BREAKS_COST)
    for share in (0.01, 0.03, 0.1, 0.3):
        pairs = list(zip(mixture.plans, mixture.weights, strict=True))
        idle = sum(weight for plan, weight in pairs if plan.means.delivered == 0)
        breaks = sum(weight * plan.emptying for plan, weight in pairs)
        if idle**2 <= _LONGEST_WAIT * breaks or mixture.means.delivered == 0:
            break
        bonus = share * problem.model.highest_rate
        other = dataclasses.replace(problem, emptying_bonus=bonus, tolerance=ROUGH / 3)
        starts = _starts(other, mixture, problem.model.grid.levels)
        found = constrained_optimum(other, _allowed(other, np.full(2, _MARGIN)), starts)
        if found.means.delivered < least:
            break
        problem, mixture = other, found
    return problem, mixture


class _Trial(NamedTuple):
    mixture: Mixture
    policy: Baseline
    behaviour: Behaviour
    excess: Floats  # over the delay and the power limit, at the far end of the score's error


def _within_limits(problem: Problem, mixture: Mixture) -> _Trial:
    """The best policy found that keeps each limit by more than the error of its score."""
    scenario = problem.model.scenario
    if scenario.max_delay is not None or scenario.mode == "power":
        # A rough score is far better than its error says, and finds the margins at less cost.
        mixture = _trials(problem, mixture, _ROUGH_SCORE)[-1].mixture
    return max(
        _trials(problem, mixture, None),
        key=lambda trial: (-max(trial.excess.max(), 0.0), trial.behaviour.metrics.throughput),
    )


def _trials(problem: Problem, mixture: Mixture, aim: float | None) -> list[_Trial]:
    """Score the mixture's policy, and move its margins until that lies just within the limits."""
    scenario, trials = problem.model.scenario, []
    while True:
        policy = planned_baseline(scenario, problem.plans(*mixture.policy_tables()))
        behaviour = behaviour_of(policy, scenario, None, aim=aim)
        shares = behaviour.metrics.excess(scenario)
        excess = np.array([min(shares.get(name, -1.0), 0.1) for name in ("delay", "power")])
        final = GRID_ACCURACY if aim is None else error_within_reach(behaviour)
        excess += np.minimum(behaviour.errors[1:], final)
        trials.append(_Trial(mixture, policy, behaviour, excess))

        # A price, times the size of its limit, is what a share of that limit is worth.
        sizes = np.array([max(mixture.means.queue, 1e-300), 1.0])
        worth = mixture.prices * sizes / problem.scale
        spare = _SLACK * len(trials) * (1 + behaviour.work / _CHEAP_WORK)
        work = sum(trial.behaviour.work for trial in trials)
        close = -excess @ worth <= 2 * spare or work > _ENOUGH_WORK
        if (excess.max() <= 0 and close) or len(trials) == _MAX_TRIALS:
            return trials
        margins = -np.array(problem.costs(mixture.means)) / sizes
        binds = (excess > 0) | (worth > 0)
        wanted = _allowed(problem, np.where(binds, margins + excess + spare, _MARGIN))
        if np.allclose(wanted[binds], margins[binds], rtol=0, atol=1e-8):
            return trials
        starts = [plan for plan in mixture.tried if np.isfinite(plan.bound)]
        mixture = constrained_optimum(problem, wanted, starts)
