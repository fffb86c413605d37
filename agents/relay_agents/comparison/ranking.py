"""Sum up each policy's runs over its seeds, and put the policies in order."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from relay_agents.comparison.records import Point, Run
from relay_agents.results.records import Interval
from relay_agents.results.scoring import SLOTS, Score
from relay_agents.results.statistics import bootstrap_interval, interquartile_mean, worst_excess
from relay_gym.metrics import broken_limits, interval_of
from relay_gym.problem import ratio


@dataclass(frozen=True, kw_only=True)
class Row:
    """One policy in one scenario. With several seeds, each figure is their interquartile mean.

    Passing a limit buys throughput, so only the seeds that keep the limits count. If none of
    several does, the figures are those of the seed that is furthest over, and there is no share.

    Attributes:
        point: The scenario's place in `Comparison.points`.
        policy: What the user wrote.
        variant: None for the ranked score; else "deterministic", "sampled" or "last checkpoint".
        exact: Whether no run was simulated. Such a score has no error only if `error` is 0.
        error: The largest `Metrics.error` of its runs: 0, a grid's or a simulation's.
        interval: 95% for the throughput: over seeds by bootstrap, else that of the simulation.
        share: The throughput over the reference, never clipped.
        outage_ratio: The outage over the optimum's. None outside fixed mode, against a bound, and
            where a simulation saw too few outages.
        worst_seed: Of those that count, the seed of the least throughput, where there are several.
        seeds, seeds_keeping: How many runs were scored, and how many of them keep every limit.
        broken: The limits that any of them breaks.
        excess: For each limit, the share by which the worst of all seeds passes it.
        needs: The scenario fields that were changed for this policy.
        on_training_rows: Whether it was not scored on the held-out rows, and so has no share.
    """

    point: int
    policy: str
    kind: str
    label: str
    variant: str | None
    exact: bool
    throughput: float
    interval: Interval
    share: float | None
    worst_seed: int | None
    worst_share: float | None
    outage: float | None
    delay: float
    power: float
    seeds: int
    seeds_keeping: int
    keeps_limits: bool
    broken: list[str]
    needs: dict[str, object]
    error: float
    outage_ratio: float | None
    mean_queue: float
    on_training_rows: bool
    excess: dict[str, float] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        """The figure that ranks it, by the name that serves every problem."""
        return self.throughput

    @property
    def limited_delay(self) -> float:
        """What `max_delay` limits. It exceeds `delay` by the wait of discarded bits."""
        return ratio(self.mean_queue, self.throughput)


def rank(points: Sequence[Point], runs: Iterable[Run], slots: int = SLOTS) -> list[Row]:
    """For each point: those that keep the limits, those that do not, then the variants.

    `slots` is the length of the job's simulations.
    """
    groups: dict[tuple[int, str, str | None], list[tuple[Run, Score]]] = {}
    for run in runs:
        if run.score is not None:
            for variant, score in [(None, run.score), *run.details.items()]:
                groups.setdefault((run.point, run.policy, variant), []).append((run, score))
    rows = [
        _row(points[at], variant, scored, slots)
        for (at, policy, variant), scored in groups.items()
        if len(scored) == len(groups[at, policy, None])  # a mean over some seeds would be biased
    ]

    def order(row: Row) -> tuple[float, ...]:
        if row.variant is not None:
            return row.point, True
        reward = points[row.point].problem.objective.sign * row.objective
        # At a high SNR the throughputs print alike, and only the outage keeps its digits.
        merit = -round(reward, 4), row.outage or 0.0, -reward
        return row.point, False, not row.keeps_limits, *merit

    return sorted(rows, key=order)


def _slots_behind(run: Run, score: Score, slots: int) -> int:
    """A simulated score that gives no reason was taken from the record of a training."""
    return slots if score.why_simulated else run.settings.get("simulation_slots", slots)


def _row(point: Point, variant: str | None, scored: list[tuple[Run, Score]], slots: int) -> Row:
    first, several = scored[0][0], len(scored) > 1
    broken = [broken_limits(x.metrics, point.scenario, point.allowance) for _, x in scored]
    excesses = [score.metrics.excess(point.scenario) for _, score in scored]
    counted = [each for each, limits in zip(scored, broken, strict=True) if not limits]
    on_training_rows = any(score.on_training_rows for _, score in scored)
    comparable = not on_training_rows and (bool(counted) or not several)
    counted = counted or [scored[np.argmax([max(each.values()) for each in excesses])]]
    metrics = [score.metrics for _, score in counted]
    objective, objectives = point.problem.objective, [each.objective for each in metrics]

    def middle(name: str) -> float:
        return float(interquartile_mean([getattr(each, name) for each in metrics]))

    def share(value: float) -> float | None:
        return point.share(value) if comparable else None

    outage = None if metrics[0].outage is None else middle("outage")
    simulated = [_slots_behind(run, score, slots) for run, score in scored if not score.exact]
    outage_ratio = point.reference.outage_ratio(outage, min(simulated, default=None))
    worst = min(range(len(counted)), key=lambda at: objective.sign * objectives[at])
    sampled = interval_of(metrics[0], objective.name)
    interval = bootstrap_interval(objectives) if counted[1:] else sampled
    return Row(
        point=first.point,
        policy=first.policy,
        kind=first.kind,
        label=first.label,
        variant=variant,
        exact=not simulated,
        throughput=middle("objective"),
        interval=interval if interval and all(map(math.isfinite, interval)) else None,
        share=share(middle("objective")),
        worst_seed=counted[worst][0].seed if several else None,
        worst_share=share(objectives[worst]) if several else None,
        outage=outage,
        delay=middle("delay"),
        power=middle("power"),
        seeds=len(scored),
        seeds_keeping=broken.count([]),
        keeps_limits=not any(broken),
        broken=sorted({limit for limits in broken for limit in limits}),
        needs=first.needs,
        error=max(score.metrics.error for _, score in scored),
        outage_ratio=outage_ratio if comparable else None,
        mean_queue=middle("mean_queue"),
        on_training_rows=on_training_rows,
        excess=worst_excess(excesses),
    )
