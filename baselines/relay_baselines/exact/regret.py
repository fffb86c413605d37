"""How far a policy is from the optimum, and in which states it loses that much."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relay_baselines.exact.engine.blame import AT_LIMIT, MINOR, blames, main_causes
from relay_baselines.exact.engine.errors import NotExact, limit_tolerance
from relay_baselines.exact.engine.estimated_law import law_error
from relay_baselines.exact.engine.model import Occupancy, Solution
from relay_baselines.exact.evaluation import trusted
from relay_baselines.exact.models import model_of
from relay_baselines.exact.sampling import Split, sample
from relay_baselines.exact.solver import solve
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.outcome import pricing_of, reward_of
from relay_gym.metrics import broken_limits, error_text, full_rate, outage_ratio
from relay_gym.rendering.encoding import printable
from relay_gym.scenario.limits import PRICES
from relay_gym.simulation.batch_means import sampling_error
from relay_gym.simulation.reading import read
from relay_gym.simulation.run import SEGMENTS, Progress
from relay_gym.support import Floats, checks
from relay_gym.wrapping.entry import prepared


@dataclass(frozen=True)
class Regret:
    """A policy's distance from the optimum. Nothing is clipped.

    Attributes:
        gap: The optimum's throughput less the policy's. Breaking a limit can make it negative.
        priced_gap: The same gap in throughput less the costs at the optimal prices. Without limits
            it equals `gap`.
        share_of_optimum: The policy's throughput over the optimum's.
        feasible: Whether the policy keeps the limits. A sampled one breaks a limit only if its
            whole interval does.
        metrics: The result of `evaluate`, or of the simulation.
        optimum: The result of `solve`.
        by_state: For each state that the policy visits, how often it is there times what its
            choice costs there. The parts sum to `priced_gap`.
        visits: The share of slots spent in each of those states.
        priced_gap_ci: The 95% interval of a sampled `priced_gap`; None where it is exact.
        unexplained: The part of `priced_gap` that no choice accounts for, which `by_state` spreads
            over the states by their visits: the grid's error, and bits that never leave the queue.
        by_limit: For each limit that the policy passes, or leaves unused at a cost that matters:
            what each state adds to its delay or power. The parts sum to the policy's figure less
            the optimum's. A sampled policy has none, nor has an infinite delay.
        causes: For each of those limits, the states where copying the optimum would move the figure
            toward the limit, each with its part. The largest comes first.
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
    priced_gap_ci: tuple[float, float] | None = None
    by_limit: dict[str, dict[Any, float]] = field(default_factory=dict, repr=False)
    causes: dict[str, list[tuple[Any, float]]] = field(default_factory=dict, repr=False)

    @property
    def outage_ratio(self) -> float | None:
        """The policy's outage over the optimum's; None outside fixed mode."""
        return outage_ratio(self.metrics.outage, self.optimum.metrics.outage)

    @property
    def reading(self) -> str:
        """One line on how the policy was read."""
        return self.metrics.reading

    @property
    def mostly_limits(self) -> bool:
        """Whether `priced_gap` is so small beside the limits' part that `by_state` misleads."""
        return self.priced_gap < MINOR * abs(self.gap - self.priced_gap)

    def worst(self, n: int = 5) -> list[tuple[Any, float]]:
        """The `n` costliest states, each with its part of the gap."""
        return sorted(self.by_state.items(), key=lambda item: -item[1])[:n]

    def causes_in_words(self, limit: str, n: int = 3) -> list[str]:
        """A line for each of the first `n` causes that is not dwarfed by the first."""
        causes = main_causes(self.causes.get(limit, []), n)
        return [f"{part:+.3g} of {limit} comes from {state}" for state, part in causes]

    def __str__(self) -> str:
        scenario = self.optimum.policy.scenario
        lines = [
            f"throughput {self.metrics.throughput:.6g}, {self.share_of_optimum:.2%} of the optimum "
            f"{self.optimum.metrics.throughput:.6g}"
        ]
        if self.metrics.error:
            drawn = self.metrics.outage is not None and law_error(scenario)
            how = "the channel is known from draws" if drawn else model_of(scenario).approximation
            how = "simulated" if self.metrics.throughput_ci else how
            lines[0] += f" ({how}, {error_text(self.metrics.error)})"
        if self.optimum.sees_more:
            lines.append("that optimum sees both SNRs, so here it is only a bound")
        if self.priced_gap_ci is not None:
            low, high = self.priced_gap_ci
            gap = "priced gap" if scenario.limits else "gap"
            lines.append(f"{gap} {self.priced_gap:.3g}, 95% interval {low:.3g} to {high:.3g}")
        if self.outage_ratio is not None:
            lines.append(
                f"outage {self.metrics.outage:.3g}, {self.outage_ratio:.3g} times the optimum's"
            )
        for name, share in self.metrics.excess(scenario).items():
            side = f"{abs(share):.1%} {'above' if share > 0 else 'below'}"
            place = "at" if abs(share) < AT_LIMIT else side
            lines.append(f"{name} {getattr(self.metrics, name):.4g}, {place} its limit")
            lines += [f"  {line}" for line in self.causes_in_words(name)]
        if self.metrics.stuck:
            lines.append(f"stuck at a full buffer with probability {self.metrics.stuck:.3g}")
        slack, least = self.gap - self.priced_gap, 1e-9 * self.optimum.metrics.throughput
        if self.metrics.throughput_ci and self.priced_gap_ci:  # then less may be noise
            noise = self.metrics.throughput_ci[1] - self.metrics.throughput
            slack *= abs(slack) > noise + self.priced_gap_ci[1] - self.priced_gap
        if least < abs(slack) < math.inf and abs(slack) > abs(self.gap) / 100:
            effect = "loses {:.3g} by staying short of" if slack > 0 else "gains {:.3g} by passing"
            unnamed = ", in states that sampling cannot name" * bool(self.priced_gap_ci)
            lines.append(f"{effect.format(abs(slack))} the limits{unnamed}")
        worst = [] if self.mostly_limits else self.worst(3)
        lines += [f"loses {part:.3g} at {state}" for state, part in worst if part > least]
        if abs(self.unexplained) > max(least, abs(self.priced_gap) / 10):
            lines.append(
                f"no state explains {self.unexplained:.3g} of the gap: it is spread evenly"
            )
        return printable("\n".join([*lines, self.reading]).strip())


def regret(
    policy: Any,
    scenario: Any,
    deterministic: bool | None = None,
    tolerance: float | None = None,
    *,
    wrapped: bool | None = None,
    slots: int | None = None,
    seed: int | None = 0,
    progress: Progress | None = None,
) -> Regret:
    """The gap between a policy and the optimum, split by state.

    Args:
        policy, scenario, deterministic, wrapped: As in `evaluate`.
        tolerance: The share by which the policy may pass a limit and be `feasible`: by default
            rounding in fixed mode, and 0.1% on the grid.
        slots: If there is no exact answer, as for a policy with memory, the cost of its choices is
            sampled in so many slots. Without `slots` that raises `NotExact`.
        seed, progress: Of that simulation, as in `simulate`.
    """
    policy, scenario = prepared(policy, scenario, wrapped)
    model = model_of(scenario)
    tolerance = (checks.NONE | checks.NON_NEGATIVE)("tolerance", tolerance)
    slots = (checks.NONE | checks.whole(SEGMENTS))("slots", slots)
    seed = checks.SEED("seed", seed)
    policy = read(policy, scenario, deterministic)
    try:
        occupancy = model.occupancy(policy, deterministic)
        metrics = trusted(occupancy.metrics, policy, model.scenario, deterministic, slots is None)
    except NotExact as error:
        if slots is not None:
            return sampled_regret(policy, scenario, deterministic, tolerance, slots, seed, progress)
        with contextlib.suppress(ValueError):
            model.check_channel()
            model.check()
            error.args = (f"{error}; relay_baselines.regret samples it if given slots=",)
        raise

    optimum = solve(model.scenario)
    gap = _gap(metrics, optimum.metrics)
    priced_gap = gap + _charge(metrics, optimum) - _charge(optimum.metrics, optimum)
    # By the performance difference lemma, the gap is the mean disadvantage of the choices.
    by_row = occupancy.visits, occupancy.best - occupancy.taken
    visits, parts = (np.bincount(occupancy.states, each).astype(float) for each in by_row)
    noise = abs(priced_gap - parts.sum()) > max(abs(priced_gap), optimum.metrics.throughput)
    if noise and not metrics.unbounded:  # so little gets through that the values mean nothing
        parts[:] = 0.0
    split = [
        (occupancy.describe(at), visits[at], parts[at]) for at in np.flatnonzero(visits).tolist()
    ]
    found = _assembled(metrics, optimum, gap, priced_gap, split, tolerance)
    return _with_causes(found, occupancy)


def _with_causes(found: Regret, occupancy: Occupancy) -> Regret:
    def sums(by_row: Floats) -> Floats:
        return np.bincount(occupancy.states, by_row).astype(float)

    by_limit, causes, visited = {}, {}, np.flatnonzero(sums(occupancy.visits)).tolist()
    for name, by_row in blames(occupancy, found.optimum).items():
        blame = by_row.grouped(sums)
        parts = {at: (occupancy.describe(at), float(blame.parts[at])) for at in visited}
        largest = np.argsort(-blame.causes, kind="stable")[: np.count_nonzero(blame.causes)]
        by_limit[name], causes[name] = dict(parts.values()), [parts[at] for at in largest]
    return replace(found, by_limit=by_limit, causes=causes)


def sampled_regret(
    policy: Any,
    scenario: Scenario,
    deterministic: bool | None,
    tolerance: float | None,
    slots: int,
    seed: int | None,
    progress: Progress | None,
) -> Regret:
    """The regret of a `prepared` policy, from the costs of its choices in a simulation."""
    model = model_of(scenario)
    costs, optimum = model.step_regret(), solve(model.scenario)
    found = sample(policy, model.scenario, costs, slots, seed, deterministic, progress)
    metrics, best = found.metrics, optimum.metrics
    priced_gap = best.throughput - _charge(best, optimum) - found.earned
    low, high = priced_gap - found.less, priced_gap + found.more
    gap = best.throughput - metrics.throughput
    if not any(getattr(optimum, name) for name in PRICES):  # then this is the better estimate
        gap, metrics = priced_gap, _with_gap(metrics, best, model.scenario, priced_gap, low, high)
    return _assembled(metrics, optimum, gap, priced_gap, found.split, tolerance, (low, high))


def _with_gap(
    metrics: Metrics, best: Metrics, scenario: Scenario, gap: float, low: float, high: float
) -> Metrics:
    least, mean, most = (max(best.throughput - each, 0.0) for each in (high, gap, low))
    outage = best.outage
    if outage is not None:
        outage = min(max(outage + gap / full_rate(scenario), 0.0), 1.0)
    metrics = replace(metrics, throughput=mean, throughput_ci=(least, most), outage=outage)
    return replace(metrics, error=sampling_error(metrics))


def _gap(metrics: Metrics, best: Metrics) -> float:
    if best.outage is not None and metrics.outage is not None and metrics.outage < 0.5:
        return best.throughput * (metrics.outage - best.outage) / (1 - best.outage)  # more digits
    return best.throughput - metrics.throughput


def _assembled(
    metrics: Metrics,
    optimum: Solution,
    gap: float,
    priced_gap: float,
    split: Split,
    tolerance: float | None,
    interval: tuple[float, float] | None = None,
) -> Regret:
    best, scenario = optimum.metrics, optimum.policy.scenario
    allowed = limit_tolerance(scenario) if tolerance is None else tolerance
    unexplained = float(priced_gap - sum(part for _, _, part in split))
    by_state: dict[Any, float] = {}
    visits: dict[Any, float] = {}
    for state, share, part in split:
        by_state[state] = by_state.get(state, 0.0) + float(part + share * unexplained)
        visits[state] = visits.get(state, 0.0) + float(share)
    return Regret(
        gap=gap,
        priced_gap=priced_gap,
        share_of_optimum=metrics.throughput / best.throughput if best.throughput else 1.0,
        feasible=not broken_limits(metrics, scenario, allowed),
        metrics=metrics,
        optimum=optimum,
        by_state=by_state,
        visits=visits,
        unexplained=unexplained,
        priced_gap_ci=interval,
    )


def _charge(metrics: Metrics, optimum: Solution) -> float:
    """The mean costs at the optimal prices."""
    pricing = pricing_of(optimum.policy.scenario)
    costs = reward_of(pricing, metrics.throughput, 0.0, metrics.mean_queue, metrics.power)[1:]
    prices = (getattr(optimum, name) for name in PRICES)
    return float(sum(price * cost for price, cost in zip(prices, costs, strict=False) if price))
