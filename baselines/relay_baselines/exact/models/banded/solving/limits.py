"""The best policy on one model that keeps the delay and power limits."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import bisect

from relay_baselines.exact.engine.errors import RULE_ACCURACY, delay_out_of_reach
from relay_baselines.exact.engine.mixture import Mixture, Plan, best_mixture
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.scoring.behaviour import follow, refined
from relay_baselines.exact.models.banded.solving.iteration import Problem, best_plan, saturated_plan
from relay_gym.metrics import ROUNDING
from relay_gym.problem import ratio
from relay_gym.scenario.limits import LIMITS
from relay_gym.support import Floats

_HUGE = 1e6
# Under a tight power budget idling is as good as anything, so waiting ties with acting. This bonus
# for idling, in units of the problem's tolerance, keeps the power's price where acting wins.
_IDLE_BONUS = 10
_TIE = 1e-10  # a bit worth exactly nothing, or as much as a delivered one, leaves choices tied


def _extreme_plan(problem: Problem, values: Floats) -> Plan:
    prices = np.zeros(4)
    return problem.plan(prices, values, problem.chain(prices, values))


def idle_plan(problem: Problem) -> Plan:
    """Never take a packet."""
    return _extreme_plan(problem, -_HUGE * problem.model.grid.levels)


def least_delay_plan(problem: Problem) -> Plan:
    """Take a packet only into an empty buffer, and forward it at once.

    No delay is shorter, unless the relay discards what it fails to send.
    """
    levels, packet = problem.model.grid.levels, problem.model.params.source_rate
    # Sending beats receiving while bits remain, and the empty buffer is left by receiving alone.
    values = -_HUGE * levels * (levels > packet * (1 + 1e-9))
    return _extreme_plan(problem, values + problem.linear_values(0.5))


def delay_room(problem: Problem) -> float:
    """The share by which `max_delay` exceeds the least delay on this model."""
    limit = problem.model.scenario.max_delay
    if limit is None:
        return math.inf
    means = least_delay_plan(problem).means
    least = ratio(means.queue, means.delivered)
    return limit / least - 1 if least else math.inf


def require_reachable_delay(problem: Problem) -> None:
    limit = problem.model.scenario.max_delay
    if limit is None or delay_room(problem) > (-ROUNDING / 10 if problem.model.on_lattice else 0.2):
        return
    plan = least_delay_plan(problem)
    read = problem.greedy(plan.prices, plan.values)
    found = refined(read, follow(read, problem.model, 0.0), 0.0, RULE_ACCURACY)
    least = ratio(found.metrics.mean_queue, found.metrics.throughput)
    # A relay that discards may do better by waiting with a packet's last bits. At this price a plan
    # earns only if its delay is below `least`, which is Dinkelbach's method.
    while problem.model.params.discards and limit < least < math.inf:
        means = best_plan(problem, np.array([1 / (least - limit), 0.0])).means
        if not 0 < means.queue < least * means.delivered * (1 - ROUNDING):
            break
        least = means.queue / means.delivered
    if least > limit * (1 + ROUNDING / 10):
        # With room for the error of this score, and of the optimum's own.
        raise delay_out_of_reach(limit, least * (1 + 2 * found.errors[1]))


def constrained_optimum(problem: Problem, margins: Floats, starts: Sequence[Plan] = ()) -> Mixture:
    """The best mixture that stays below the delay and the power limit by the shares `margins`."""
    scenario = problem.model.scenario
    limited = np.array([limit in scenario.limits for limit in LIMITS])
    plans = list(starts) or [best_plan(problem, np.zeros(2))]
    if not limited.any():
        return Mixture(plans[:1], np.ones(1), np.zeros(2), plans)

    if limited[0] and not problem.model.on_lattice:  # no further than some policy can
        room = delay_room(problem)
        margins = np.minimum(margins, [room / (1 + min(room, 1.0)) - 1e-9, np.inf])
    idle = idle_plan(problem)
    bonus = _IDLE_BONUS * problem.tolerance * problem.scale * limited[1]

    def terms(plan: Plan) -> tuple[float, float, float]:
        delay, power = problem.costs(plan.means) + limited * margins * [plan.means.queue, 1.0]
        return problem.earned(plan) + bonus * (plan is idle), delay, power

    def at_true_limit(prices: Floats) -> Floats:
        """The prices that make the same choices best as these do under a loosened delay limit."""
        looser = max(-margins[0], 0.0)
        return prices * [1 - looser, 1] / (1 + looser * prices[0] * (scenario.max_delay or 0.0))

    def respond(prices: Floats, near: Plan) -> Plan:
        return best_plan(problem, at_true_limit(prices), near.values)

    fallbacks = [idle, *([least_delay_plan(problem)] if limited[0] else [])]
    scales = np.array([problem.scale / 100, 0.01])
    tolerance = max(1e-10, problem.tolerance)
    mixture = best_mixture([*fallbacks, *plans], terms, respond, scales, tolerance)
    return mixture._replace(prices=at_true_limit(mixture.prices))


def replanned(problem: Problem, mixture: Mixture, model: QueueModel) -> list[Plan]:
    """Plans at the prices that were best for a `mixture` on another problem, of this `model`."""
    nearest = sorted(mixture.responses, key=lambda plan: plan.bound)[:2]
    chosen = {plan.prices.tobytes(): plan for plan in [*mixture.plans, *nearest]}
    levels = problem.model.grid.levels, model.grid.levels
    best = (plan for plan in chosen.values() if np.isfinite(plan.bound))
    return [best_plan(problem, plan.prices, np.interp(*levels, plan.values)) for plan in best]


def saturated_optimum(problem: Problem, power_margin: float = 0.0) -> Mixture:
    """The best mixture for power mode and an unlimited buffer. Its first price is a bit's worth."""

    def terms(plan: Plan) -> tuple[float, float, float]:
        power = problem.costs(plan.means)[1] + power_margin
        return plan.means.delivered, -plan.means.drift, power

    def respond(prices: Floats, near: Plan | None = None) -> Plan:
        return saturated_plan(problem, prices[0], prices[1])

    # Where a bit is worth more queued than sent and power is dear, nothing leaves the queue.
    starts = [respond(np.array(prices)) for prices in [(2.0, _HUGE), (0.5, 0.0)]]
    return best_mixture(starts, terms, respond, np.array([problem.scale / 100, 0.01]), 1e-9)


def saturated_dual(problem: Problem) -> Plan:
    """For an unlimited buffer, the plan at the optimal prices: the one with the least bound."""
    if problem.model.scenario.mode == "power":
        return min(saturated_optimum(problem).tried, key=lambda plan: plan.bound)

    def drift(bit_value: float) -> float:  # the slope of the bound, which is convex
        return float(saturated_plan(problem, bit_value, 0.0).means.drift)

    low, high = _TIE, 1 - _TIE
    best = 0.0 if drift(low) >= 0 else 1.0 if drift(high) <= 0 else bisect(drift, low, high)
    return saturated_plan(problem, best, 0.0)
