"""How far a policy is from the optimum, and in which states it loses that much."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.chain import grouped
from relay_baselines.exact.decisions import Decisions, decide_at
from relay_baselines.exact.evaluation import Behaviour, behaviour_of
from relay_baselines.exact.finite import problem_of
from relay_baselines.exact.iteration import Plan, Problem, best_plan
from relay_baselines.exact.limits import saturated_dual
from relay_baselines.exact.model import limit_tolerance
from relay_baselines.exact.solution import Solution, Solved
from relay_baselines.exact.solver import solve, solved
from relay_gym import Metrics, Scenario, values
from relay_gym.metrics import outage_ratio
from relay_gym.scenario import as_scenario
from relay_gym.slot import link_of, score
from relay_gym.spaces import Floats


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


@dataclass(frozen=True)
class Regret:
    """A policy's distance from the optimum. Nothing is clipped.

    Attributes:
        gap: The optimum's throughput less the policy's. Breaking a limit can make it negative.
        priced_gap: The same gap in throughput less the costs at the optimal prices. Without limits
            it equals `gap`.
        share_of_optimum: The policy's throughput over the optimum's.
        feasible: Whether the policy keeps the limits.
        metrics: The policy's exact metrics.
        optimum: The result of `solve`.
        by_state: For each state that the policy visits, how often it is there times what its
            choice costs there. The parts sum to `priced_gap`.
        visits: The share of slots spent in each of those states.
    """

    gap: float
    priced_gap: float
    share_of_optimum: float
    feasible: bool
    metrics: Metrics
    optimum: Solution = field(repr=False)
    by_state: dict[State, float] = field(repr=False)
    visits: dict[State, float] = field(repr=False)

    @property
    def outage_ratio(self) -> float | None:
        """The policy's outage over the optimum's; None outside fixed mode."""
        return outage_ratio(self.metrics.outage, self.optimum.metrics.outage)

    def worst(self, n: int = 5) -> list[tuple[State, float]]:
        """The `n` costliest states, each with its part of the gap."""
        return sorted(self.by_state.items(), key=lambda item: -item[1])[:n]

    def __str__(self) -> str:
        lines = [
            f"throughput {self.metrics.throughput:.6g}, {self.share_of_optimum:.2%} of the optimum "
            f"{self.optimum.metrics.throughput:.6g}"
        ]
        for name, share in self.metrics.excess(self.optimum.policy.scenario).items():
            side = f"{abs(share):.1%} {'above' if share > 0 else 'below'}"
            place = "at" if abs(share) < 5e-4 else side
            lines.append(f"{name} {getattr(self.metrics, name):.4g}, {place} its limit")
        if self.metrics.stuck:
            lines.append(f"stuck at a full buffer with probability {self.metrics.stuck:.3g}")
        slack, least = self.gap - self.priced_gap, 1e-9 * self.optimum.metrics.throughput
        if least < abs(slack) < math.inf and abs(slack) > abs(self.gap) / 100:
            effect = "loses {:.3g} by staying short of" if slack > 0 else "gains {:.3g} by passing"
            lines.append(f"{effect.format(abs(slack))} the limits")
        lines += [f"loses {part:.3g} at {state}" for state, part in self.worst(3) if part > least]
        return "\n".join(lines)


class Losses(NamedTuple):
    """A policy's behaviour, and at each of its points how often it is there and what it loses."""

    behaviour: Behaviour
    visits: Floats
    parts: Floats


def regret(
    policy: Any, scenario: Any, deterministic: bool | None = None, tolerance: float | None = None
) -> Regret:
    """The exact gap between a memoryless policy and the optimum, split by state.

    `deterministic` is as in `evaluate`. `tolerance` is the share by which the policy may pass a
    limit and be `feasible`: by default rounding in fixed mode, and 0.1% on the grid.
    """
    scenario = as_scenario(scenario)
    allowed = (values.NONE | values.NON_NEGATIVE)("tolerance", tolerance)
    behaviour, *by_point = losses_of(policy, scenario, deterministic)
    metrics, optimum = behaviour.metrics, solve(scenario)
    best = optimum.metrics

    gap = best.throughput - metrics.throughput
    if best.outage is not None and metrics.outage is not None and metrics.outage < 0.5:
        gap = best.throughput * (metrics.outage - best.outage) / (1 - best.outage)  # more digits
    priced_gap = gap + _charge(metrics, optimum) - _charge(best, optimum)

    points, levels = behaviour.decisions.points, behaviour.model.grid.levels
    if scenario.mode != "fixed":
        width = scenario.source_rate / 2
        levels = width * np.ceil(np.round(levels / width, 6))
    levels, pooled = np.unique(levels, return_inverse=True)
    keys = 4 * pooled[points.state] + 2 * points.source_up + points.relay_up
    visits, parts = (np.bincount(keys, each).astype(float) for each in by_point)
    unexplained = abs(priced_gap - parts.sum()) > max(abs(priced_gap), best.throughput)
    if unexplained and not metrics.unbounded:  # so little gets through that the values are noise
        parts[:] = 0.0
    # What the states do not explain is the solver's own tolerance, or bits that never leave an
    # unbounded queue. It belongs to every slot alike.
    visited = np.flatnonzero(visits)
    parts = parts[visited] + visits[visited] * (priced_gap - parts.sum())
    states = [
        State(math.inf if metrics.unbounded else float(levels[k // 4]), bool(k & 2), bool(k & 1))
        for k in visited.tolist()
    ]
    return Regret(
        gap=gap,
        priced_gap=priced_gap,
        share_of_optimum=metrics.throughput / best.throughput if best.throughput else 1.0,
        feasible=metrics.keeps_limits(
            scenario, limit_tolerance(scenario) if allowed is None else allowed
        ),
        metrics=metrics,
        optimum=optimum,
        by_state=dict(zip(states, parts.tolist(), strict=True)),
        visits=dict(zip(states, visits[visited].tolist(), strict=True)),
    )


def losses_of(policy: Any, scenario: Scenario, deterministic: bool | None) -> Losses:
    """By the performance difference lemma, the gap is the mean disadvantage of the choices."""
    optimum = solved(scenario)
    behaviour = behaviour_of(policy, scenario, deterministic, optimum.size or 0.0)
    model, points = behaviour.model, behaviour.decisions.points
    problem = problem_of(model.scenario, model.link.buffer_size)
    plan = _optimal_plan(problem, optimum)
    each = np.arange(len(points.state))

    def worth(decisions: Decisions) -> Floats:
        means, change = grouped(model, decisions, each, plan.values)
        return np.asarray(problem.reward(means, plan.prices) + change)

    occupancy = behaviour.occupancy[points.state]
    if optimum.plan is None:  # the theorems' queue never runs dry, so an empty one is a loss too
        points = points._replace(state=np.full_like(points.state, model.saturated))
    best = decide_at(problem.greedy(plan.prices, plan.values), model, points)
    parts = occupancy * (worth(best) - worth(behaviour.decisions))
    return Losses(behaviour, occupancy * points.weight, parts)


def _optimal_plan(problem: Problem, optimum: Solved) -> Plan:
    """A plan with the optimal values on the grid of `problem`."""
    if optimum.plan is None:
        return saturated_dual(problem)
    if optimum.size == problem.model.link.buffer_size:
        return optimum.plan
    return best_plan(problem, optimum.solution.delay_price, optimum.solution.power_price)


def _charge(metrics: Metrics, optimum: Solution) -> float:
    """The mean costs at the optimal prices."""
    link = link_of(optimum.policy.scenario)
    _, delay, power, _ = score(link, metrics.throughput, 0.0, metrics.mean_queue, metrics.power)
    return (optimum.delay_price and optimum.delay_price * delay) + optimum.power_price * power
