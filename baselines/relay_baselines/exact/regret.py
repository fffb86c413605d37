"""How far a policy is from the optimum, and in which states it loses that much.

By the performance difference lemma, the gap at the optimal prices is the mean over the policy's own
slots of the per-step regret: the optimal value of the best action, less that of the action taken.
`exact_regret` takes that mean under the policy's occupancy, and `sampled_regret` in a simulation.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relay_baselines.exact.blame import AT_LIMIT, MINOR, blames_by_state, main_causes
from relay_baselines.exact.engine.model import (
    FiniteModel,
    NotExact,
    Occupancy,
    Solution,
    StepRegret,
)
from relay_baselines.exact.models import model_of
from relay_baselines.exact.solver import solve, trusted
from relay_gym import Metrics
from relay_gym.dynamics.outcome import Slots
from relay_gym.kinds import problem_of
from relay_gym.metrics import broken_limits, error_text, outage_ratio, share_text, worse_outage
from relay_gym.problem import Problem
from relay_gym.simulation.reading import ReadPolicy, read_policy
from relay_gym.simulation.run import SEGMENTS, Progress, batch_lanes, lanes_for, run_lanes
from relay_gym.support import checks
from relay_gym.support.encoding import printable
from relay_gym.wrapping.entry import Policy

_ROUNDING = 1e-9  # of the objective: the optimal values are no better
_GAINS_A_SEGMENT = 16

#: Each state with its share of the slots, and its part of the mean regret.
_Split = list[tuple[object, float, float]]


@dataclass(frozen=True)
class Regret:
    """A policy's distance from the optimum. Nothing is clipped.

    Attributes:
        gap: How much worse its objective is than the optimum's: for a scenario, the throughput that
            it loses. Breaking a limit can make it negative.
        priced_gap: The same gap in the objective less the costs at the optimal prices. Without
            limits it equals `gap`.
        share_of_optimum: Its objective over the optimum's, or the inverse where less is better.
            None where a share has no meaning, which is never so for a scenario.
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
    share_of_optimum: float | None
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
        """The `n` costliest states, each with its part of the gap.

        Args:
            n: How many to give.
        """
        return sorted(self.by_state.items(), key=lambda item: -item[1])[:n]

    def causes_in_words(self, limit: str, n: int = 3) -> list[str]:
        """A line for each of the first `n` causes that is not dwarfed by the first."""
        causes = main_causes(self.causes.get(limit, []), n)
        return [f"{part:+.3g} of {limit} comes from {state}" for state, part in causes]

    def __str__(self) -> str:
        problem = problem_of(self.optimum.policy.scenario)
        lines = [*self._objective_lines(problem), *self._limit_lines(problem)]
        if self.metrics.stuck:
            lines.append(f"stuck at a full buffer with probability {self.metrics.stuck:.3g}")
        return printable("\n".join([*lines, *self._loss_lines(problem), self.reading]).strip())

    def _objective_lines(self, problem: Problem) -> Iterator[str]:
        own, name = self.metrics, problem.objective.name
        share = self.share_of_optimum
        best, accuracy, distance = self.optimum.metrics, "", f"a gap of {self.gap:.3g} to"
        if share is not None:
            distance = f"{share_text(share, worse_outage(own, best))} of"
        if own.error:
            how = "simulated" if own.objective_ci else model_of(problem).cause_of_error()
            accuracy = f" ({how}, {error_text(own.error)})"
        yield f"{name} {own.objective:.6g}, {distance} the optimum {best.objective:.6g}{accuracy}"
        if self.optimum.sees_more:
            yield f"that optimum sees {model_of(problem).hidden}, so here it is only a bound"
        if self.priced_gap_ci is not None:
            low, high = self.priced_gap_ci
            gap = "priced gap" if problem.limits else "gap"
            yield f"{gap} {self.priced_gap:.3g}, 95% interval {low:.3g} to {high:.3g}"
        if self.outage_ratio is not None:
            yield f"outage {own.outage:.3g}, {self.outage_ratio:.3g} times the optimum's"

    def _limit_lines(self, problem: Problem) -> Iterator[str]:
        for name, share in self.metrics.excess(problem).items():
            side = "above" if problem.limits[name].sign * share > 0 else "below"
            place = "at" if abs(share) < AT_LIMIT else f"{abs(share):.1%} {side}"
            place = side if abs(share) == math.inf and not problem.limits[name].bound else place
            yield f"{name} {self.metrics.figure(name):.4g}, {place} its limit"
            yield from (f"  {line}" for line in self.causes_in_words(name))

    def _loss_lines(self, problem: Problem) -> Iterator[str]:
        slack, least = self.gap - self.priced_gap, _ROUNDING * abs(self.optimum.metrics.objective)
        interval = self.metrics.objective_ci
        if interval and self.priced_gap_ci:  # then less may be noise
            noise = interval[1] - self.metrics.objective
            slack *= abs(slack) > noise + self.priced_gap_ci[1] - self.priced_gap
        if least < abs(slack) < math.inf and abs(slack) > abs(self.gap) / 100:
            effect = "loses {:.3g} by staying short of" if slack > 0 else "gains {:.3g} by passing"
            unnamed = ", in states that sampling cannot name" * bool(self.priced_gap_ci)
            yield f"{effect.format(abs(slack))} the limits{unnamed}"
        worst = [] if self.mostly_limits else self.worst(3)
        yield from (f"loses {part:.3g} at {state}" for state, part in worst if part > least)
        if abs(self.unexplained) > max(least, abs(self.priced_gap) / 10):
            yield f"no state explains {self.unexplained:.3g} of the gap: it is spread evenly"


def regret(
    policy: Policy,
    scenario: object,
    deterministic: bool | None = None,
    tolerance: float | None = None,
    *,
    wrapped: bool | None = None,
    slots: int | None = None,
    seed: int | None = 0,
    progress: Progress | None = None,
) -> Regret:
    """The gap between a policy and the optimum, split by state.

    The split is the performance difference lemma, with the optimum's values. Where the queue is
    continuous, a state covers half a packet of lengths. With an unlimited buffer and no delay limit
    the optimum never runs dry, so a policy is charged in the slots where its queue has, and not for
    the earlier choices that drained it.

    For a limit that the policy passes, or leaves unused at over 1% of `priced_gap`, the same lemma
    is applied to the limit's own cost. Those parts sum to the policy's figure less the optimum's:
    on a grid to within about 0.1%, and for the power in an unlimited buffer to within a few
    percent.

    A sampled result has the `metrics` of its simulation. Where no limit has a price, the objective
    and `gap` come from the costs of the choices too, with their narrower interval. The interval is
    made as in `simulate`, and its upper end also allows for a mistake too rare to have been seen.

    Args:
        policy, scenario, deterministic, wrapped: As in `evaluate`.
        tolerance: The share by which the policy may pass a limit and be `feasible`: by default
            rounding in fixed mode, and 0.1% on the grid.
        slots: If there is no exact answer, as for a policy with memory, the cost of its choices is
            sampled in so many slots. Without `slots` that raises `NotExact`.
        seed, progress: Of that simulation, as in `simulate`.
    """
    tolerance = (checks.NONE | checks.NON_NEGATIVE)("tolerance", tolerance)
    slots = (checks.NONE | checks.whole(SEGMENTS))("slots", slots)
    seed = checks.SEED("seed", seed)
    read, problem = read_policy(policy, scenario, deterministic, wrapped)
    model = model_of(problem)
    try:
        occupancy = model.occupancy(read)
        metrics = trusted(occupancy.metrics, read, model, fallback=slots is None)
    except NotExact as error:
        if slots is not None:
            return sampled_regret(model, read, tolerance, slots, seed, progress)
        with contextlib.suppress(ValueError):
            model.check_channel()
            model.check()
            error.args = (f"{error}; relay_baselines.regret samples it if given slots=",)
        raise
    return exact_regret(model, occupancy, metrics, solve(problem), tolerance)


def exact_regret(
    model: FiniteModel,
    occupancy: Occupancy,
    metrics: Metrics,
    optimum: Solution,
    tolerance: float | None,
) -> Regret:
    """The regret of a policy with this occupancy and these `trusted` metrics."""
    best = optimum.metrics
    gap = model.gap(metrics, best)
    priced_gap = gap + _priced_costs(model, metrics, optimum) - _priced_costs(model, best, optimum)
    by_row = occupancy.visits, occupancy.best - occupancy.taken
    visits, parts = (np.bincount(occupancy.states, each).astype(float) for each in by_row)
    noise = abs(priced_gap - parts.sum()) > max(abs(priced_gap), abs(best.objective))
    if noise and not metrics.unbounded:  # so little gets through that the values mean nothing
        parts[:] = 0.0
    visited = {at: occupancy.describe(at) for at in np.flatnonzero(visits + abs(parts)).tolist()}
    split = [(state, visits[at], parts[at]) for at, state in visited.items()]
    by_limit, causes = blames_by_state(occupancy, optimum, visited)
    found = _assembled(model, metrics, optimum, gap, priced_gap, split, tolerance)
    return replace(found, by_limit=by_limit, causes=causes)


def sampled_regret(
    model: FiniteModel,
    policy: ReadPolicy,
    tolerance: float | None,
    slots: int,
    seed: int | None,
    progress: Progress | None,
) -> Regret:
    """The regret of any policy, from the per-step regrets of a simulation.

    A reward varies with chance, and a regret only with the mistakes. So the better the policy, the
    fewer slots this needs beside a mean of rewards.
    """
    problem, step_regret, optimum = model.problem, model.step_regret(), solve(model.problem)
    least, width = model.least_slots(), problem.observation_space.shape[0]
    if slots < least:
        raise ValueError(
            f"the policy must be sampled, and this system is so slow that {slots:,} slots would "
            f"show only its start: it takes at least {least:,}"
        )
    lanes = min(batch_lanes(slots, width), slots // least)
    lanes = lanes_for(policy, max(1, lanes - (lanes == width)))  # as in `batch_lanes`
    best, tally = optimum.metrics, _Tally(step_regret, lanes)
    metrics, lengths, half_width = run_lanes(policy, problem, slots, seed, lanes, progress, tally)

    lost, count = tally.regret + tally.stranded * metrics.unbounded, lengths.sum() * lanes
    gains = np.mean(tally.gains, axis=1)
    earned = float(gains.mean() - lost.sum() / count)
    priced_gap = (
        problem.objective.sign * best.objective - _priced_costs(model, best, optimum) - earned
    )
    spread = math.hypot(half_width(lost / lengths[:, None]), 2 * gains.std() / math.sqrt(SEGMENTS))
    spread += _ROUNDING * abs(gains.mean())
    # A mistake that was never seen may still be made three times in so many slots.
    unseen = 3 * model.cost_of_a_mistake() / count
    interval = float(priced_gap - spread), float(priced_gap + max(spread, unseen))

    gap = problem.objective.gap(metrics.objective, best.objective)
    if not any(optimum.prices.values()):  # then the priced gap is the better estimate of the gap
        gap, metrics = priced_gap, model.at_gap(metrics, best, priced_gap, interval)
        metrics = replace(metrics, error=metrics.sampling_error())
    split = [
        (step_regret.describe(state, metrics.unbounded), visits / count, tally.parts[state] / count)
        for state, visits in sorted(tally.visits.items())
    ]
    found = _assembled(model, metrics, optimum, gap, priced_gap, split, tolerance)
    return replace(found, priced_gap_ci=interval)


class _Tally:
    """Adds up the per-step regret of a simulation: by segment of time and lane, and by state."""

    def __init__(self, step_regret: StepRegret, lanes: int) -> None:
        self._step_regret = step_regret
        self.regret, self.stranded = np.zeros((2, SEGMENTS, lanes))
        self.gains: list[list[float]] = [[] for _ in range(SEGMENTS)]
        self.visits: Counter[int] = Counter()
        self.parts: Counter[int] = Counter()

    def __call__(self, segment: int, block: Slots) -> None:
        step_regret, shape, slots = self._step_regret, block.before.shape[:2], _flattened(block)
        regrets = step_regret.of_slots(slots)
        self.regret[segment] += regrets.reshape(shape).sum(axis=0)
        self.stranded[segment] += step_regret.stranded(slots).reshape(shape).sum(axis=0)
        states, place = np.unique(step_regret.states(slots), return_inverse=True)
        for total, weights in ((self.visits, None), (self.parts, regrets)):
            sums = np.bincount(place, weights)
            total.update(dict(zip(states.tolist(), sums.tolist(), strict=True)))
        if not self.gains[segment]:
            rows = np.random.default_rng(segment).integers(len(regrets), size=_GAINS_A_SEGMENT)
            self.gains[segment] = step_regret.gains(slots.before[rows]).tolist()


def _flattened(block: Slots) -> Slots:
    """With one axis for the slots of all lanes."""
    count = math.prod(block.before.shape[:2])
    before, after = (x.ravel().reshape(count, -1) for x in (block.before, block.after))
    outputs = np.ascontiguousarray(block.outputs).reshape(len(block.outputs), -1)
    return Slots(before, tuple(x.reshape(-1, *x.shape[2:]) for x in block.fading), outputs, after)


def _priced_costs(model: FiniteModel, metrics: Metrics, optimum: Solution) -> float:
    """The mean costs of the limits, at the optimal prices."""
    limits = model.problem.limits
    priced = ((price, limits[name]) for name, price in optimum.prices.items() if price)
    return float(sum(price * limit.cost(metrics.means) for price, limit in priced))


def _assembled(
    model: FiniteModel,
    metrics: Metrics,
    optimum: Solution,
    gap: float,
    priced_gap: float,
    split: _Split,
    tolerance: float | None,
) -> Regret:
    allowed = model.limit_tolerance() if tolerance is None else tolerance
    unexplained = float(priced_gap - sum(part for _, _, part in split))
    by_state: dict[object, float] = {}
    visits: dict[object, float] = {}
    for state, share, part in split:
        by_state[state] = by_state.get(state, 0.0) + float(part + share * unexplained)
        visits[state] = visits.get(state, 0.0) + float(share)
    return Regret(
        gap=gap,
        priced_gap=priced_gap,
        share_of_optimum=model.share(metrics, optimum.metrics),
        feasible=not broken_limits(metrics, model.problem, allowed),
        metrics=metrics,
        optimum=optimum,
        by_state=by_state,
        visits=visits,
        unexplained=unexplained,
    )
