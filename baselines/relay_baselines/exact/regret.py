"""How far a policy is from the optimum, and in which states it loses that much."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relay_baselines.exact.evaluation import trusted
from relay_baselines.exact.finite.errors import limit_tolerance
from relay_baselines.exact.finite.model import Solution
from relay_baselines.exact.models import model_of
from relay_baselines.exact.solver import solve
from relay_gym import Metrics
from relay_gym.metrics import error_text, outage_ratio
from relay_gym.scenario.limits import PRICES
from relay_gym.support import checks
from relay_gym.systems.outcome import pricing_of, reward_of


@dataclass(frozen=True)
class Regret:
    """A policy's distance from the optimum. Nothing is clipped.

    Attributes:
        gap: The optimum's throughput less the policy's. Breaking a limit can make it negative.
        priced_gap: The same gap in throughput less the costs at the optimal prices. Without limits
            it equals `gap`.
        share_of_optimum: The policy's throughput over the optimum's.
        feasible: Whether the policy keeps the limits.
        metrics: The result of `evaluate`.
        optimum: The result of `solve`.
        by_state: For each state that the policy visits, how often it is there times what its
            choice costs there. The parts sum to `priced_gap`.
        visits: The share of slots spent in each of those states.
        unexplained: The part of `priced_gap` that no choice accounts for, which `by_state` spreads
            over the states by their visits: the grid's error, and bits that never leave the queue.
    """

    gap: float
    priced_gap: float
    share_of_optimum: float
    feasible: bool
    metrics: Metrics
    optimum: Solution = field(repr=False)
    by_state: dict[Any, float] = field(repr=False)
    visits: dict[Any, float] = field(repr=False)
    unexplained: float = 0.0

    @property
    def outage_ratio(self) -> float | None:
        """The policy's outage over the optimum's; None outside fixed mode."""
        return outage_ratio(self.metrics.outage, self.optimum.metrics.outage)

    def worst(self, n: int = 5) -> list[tuple[Any, float]]:
        """The `n` costliest states, each with its part of the gap."""
        return sorted(self.by_state.items(), key=lambda item: -item[1])[:n]

    def __str__(self) -> str:
        lines = [
            f"throughput {self.metrics.throughput:.6g}, {self.share_of_optimum:.2%} of the optimum "
            f"{self.optimum.metrics.throughput:.6g}"
        ]
        if self.metrics.error:
            how = "on a grid" if self.metrics.outage is None else "the channel is known from draws"
            how = "simulated" if self.metrics.throughput_ci else how
            lines[0] += f" ({how}, {error_text(self.metrics.error)})"
        if self.outage_ratio is not None:
            lines.append(
                f"outage {self.metrics.outage:.3g}, {self.outage_ratio:.3g} times the optimum's"
            )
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
        if abs(self.unexplained) > max(least, abs(self.priced_gap) / 10):
            lines.append(
                f"no state explains {self.unexplained:.3g} of the gap: it is spread evenly"
            )
        return "\n".join(lines)


def regret(
    policy: Any, scenario: Any, deterministic: bool | None = None, tolerance: float | None = None
) -> Regret:
    """The exact gap between a memoryless policy and the optimum, split by state.

    `deterministic` is as in `evaluate`. `tolerance` is the share by which the policy may pass a
    limit and be `feasible`: by default rounding in fixed mode, and 0.1% on the grid.
    """
    model = model_of(scenario)
    scenario = model.scenario
    allowed = (checks.NONE | checks.NON_NEGATIVE)("tolerance", tolerance)
    course = model.course(policy, deterministic)
    metrics = trusted(course.metrics, policy, scenario, deterministic, fallback=True)
    best = (optimum := solve(scenario)).metrics

    gap = best.throughput - metrics.throughput
    if best.outage is not None and metrics.outage is not None and metrics.outage < 0.5:
        gap = best.throughput * (metrics.outage - best.outage) / (1 - best.outage)  # more digits
    priced_gap = gap + _charge(metrics, optimum) - _charge(best, optimum)

    # By the performance difference lemma, the gap is the mean disadvantage of the choices.
    by_row = course.visits, course.best - course.taken
    visits, parts = (np.bincount(course.states, each).astype(float) for each in by_row)
    noise = abs(priced_gap - parts.sum()) > max(abs(priced_gap), best.throughput)
    if noise and not metrics.unbounded:  # so little gets through that the values mean nothing
        parts[:] = 0.0
    unexplained = float(priced_gap - parts.sum())
    visited = np.flatnonzero(visits)
    parts = parts[visited] + visits[visited] * unexplained
    states = list(map(course.describe, visited.tolist()))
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
        unexplained=unexplained,
    )


def _charge(metrics: Metrics, optimum: Solution) -> float:
    """The mean costs at the optimal prices."""
    pricing = pricing_of(optimum.policy.scenario)
    costs = reward_of(pricing, metrics.throughput, 0.0, metrics.mean_queue, metrics.power)[1:]
    prices = (getattr(optimum, name) for name in PRICES)
    return float(sum(price * cost for price, cost in zip(prices, costs, strict=False) if price))
