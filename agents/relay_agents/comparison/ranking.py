"""Sum up each policy's runs over its seeds, and put the policies in order."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_agents.comparison.records import Point, Run
from relay_agents.comparison.scoring import Score, broken_limits


@dataclass(frozen=True, kw_only=True)
class Row:
    """One policy in one scenario. With several seeds, each figure is their interquartile mean.

    Attributes:
        point: The scenario's place in `Comparison.points`.
        policy: What the user wrote.
        variant: None for the ranked score; else "deterministic", "sampled" or "last checkpoint".
        interval: 95% for the throughput: over seeds by bootstrap, else that of the simulation.
        share: The throughput over the reference, never clipped.
        worst_seed: The seed of the least throughput, where there are several.
        seeds, seeds_keeping: How many runs were scored, and how many of them keep every limit.
        broken: The limits that any of them breaks.
        needs: The scenario fields that were changed for this policy.
    """

    point: int
    policy: str
    kind: str
    label: str
    variant: str | None
    exact: bool
    throughput: float
    interval: tuple[float, float] | None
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


def interquartile_mean(samples: ArrayLike, axis: int = -1) -> NDArray[np.float64]:
    """The mean of the middle half, with the cut rounded down to whole seeds as is usual in RL."""
    from scipy.stats import trim_mean

    return np.asarray(trim_mean(samples, 0.25, axis=axis))


def bootstrap_interval(samples: Sequence[float]) -> tuple[float, float]:
    from scipy.stats import bootstrap

    # Sorting and a fixed generator make the interval a function of the scores alone.
    low, high = bootstrap(
        (sorted(samples),), interquartile_mean, method="percentile", rng=np.random.default_rng(0)
    ).confidence_interval
    return float(low), float(high)


def rank(points: Sequence[Point], runs: Iterable[Run]) -> list[Row]:
    """For each point: those that keep the limits, those that do not, then the variants."""
    groups: dict[tuple[int, str, str | None], list[tuple[Run, Score]]] = {}
    for run in runs:
        if run.score is not None:
            for variant, score in [(None, run.score), *run.details.items()]:
                groups.setdefault((run.point, run.policy, variant), []).append((run, score))
    rows = [_row(points[at], variant, scored) for (at, _, variant), scored in groups.items()]

    def order(row: Row) -> tuple[int, bool, bool, float]:
        if row.variant is not None:
            return row.point, True, False, 0.0
        return row.point, False, not row.keeps_limits, -row.throughput

    return sorted(rows, key=order)


def _row(point: Point, variant: str | None, scored: list[tuple[Run, Score]]) -> Row:
    first, several = scored[0][0], len(scored) > 1
    metrics = [score.metrics for _, score in scored]
    throughputs = [each.throughput for each in metrics]
    broken = [broken_limits(each, point.scenario, point.allowance) for each in metrics]

    def middle(name: str) -> float:
        return float(interquartile_mean([getattr(each, name) for each in metrics]))

    worst = min(range(len(scored)), key=throughputs.__getitem__)
    interval = bootstrap_interval(throughputs) if several else metrics[0].throughput_ci
    return Row(
        point=first.point,
        policy=first.policy,
        kind=first.kind,
        label=first.label,
        variant=variant,
        exact=all(score.exact for _, score in scored),
        throughput=middle("throughput"),
        interval=interval if interval and all(map(math.isfinite, interval)) else None,
        share=point.reference.share(middle("throughput")),
        worst_seed=scored[worst][0].seed if several else None,
        worst_share=point.reference.share(throughputs[worst]) if several else None,
        outage=None if metrics[0].outage is None else middle("outage"),
        delay=middle("delay"),
        power=middle("power"),
        seeds=len(scored),
        seeds_keeping=broken.count([]),
        keeps_limits=not any(broken),
        broken=sorted({limit for limits in broken for limit in limits}),
        needs=first.needs,
    )
