"""Turn the sums of a simulation into metrics, with intervals that allow for correlation in time.

The intervals are batch means, and serve any problem. `summarise` alone knows a relay's figures.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from relay_gym.dynamics.outcome import SUMS, wasted_share
from relay_gym.metrics import Means, Metrics, full_rate, metrics_of, system_metrics
from relay_gym.problem import Problem
from relay_gym.scenario import Scenario
from relay_gym.support import Floats, Indices

ENOUGH_LANES = 16
_MEMORIES_IN_A_BATCH = 4
_LONG_SPANS = 8

#: The half-width of a 95% interval, from the means of each segment of time and lane.
Estimator = Callable[[Floats], float]


def summarise(
    scenario: Scenario, totals: Floats, lengths: Indices, reference: float, half_width: Estimator
) -> Metrics:
    """`totals` is indexed by segment of time, lane and `SUMS`; `lengths` are the segments'."""
    slots = lengths.sum() * totals.shape[1]
    total = dict(zip(SUMS, totals.sum(axis=(0, 1)), strict=True))
    # On the totals, whole packets give a whole number of wasted slots, without rounding.
    moved = (total["delivered"], total["arrived"], total["discarded"])
    wasted = slots - 1 + wasted_share(scenario, *moved)
    means = Means._make(each / slots for each in [*map(total.get, SUMS[:-1]), wasted])
    metrics = metrics_of(scenario, means)

    segments = dict(zip(SUMS, np.moveaxis(totals / lengths[:, None, None], 2, 0), strict=True))

    if scenario.buffer_size is None:
        metrics = _with_growth(metrics, scenario, segments, reference)
    departures = segments["delivered"] + segments["discarded"]
    error = 0.0
    if 0 < metrics.delay < math.inf:  # the delta method, for a ratio of means
        error = half_width(segments["queue"] - metrics.delay * departures) / departures.mean()
    metrics = dataclasses.replace(
        metrics,
        throughput_ci=_interval(metrics.throughput, half_width(segments["delivered"])),
        delay_ci=_interval(metrics.delay, error),
        power_ci=_interval(metrics.power, half_width(segments["power"])),
    )
    return dataclasses.replace(metrics, error=metrics.sampling_error())


def summarise_system(
    problem: Problem, totals: Floats, lengths: Indices, half_width: Estimator
) -> Metrics:
    """As `summarise`, from the sums of a system's measures."""
    names, slots = problem.measures, lengths.sum() * totals.shape[1]
    means = dict(zip(names, (totals.sum(axis=(0, 1)) / slots).tolist(), strict=True))
    segments = dict(zip(names, np.moveaxis(totals / lengths[:, None, None], 2, 0), strict=True))

    def interval(mean: float, error: float) -> tuple[float, float]:
        return mean - error, mean + error

    of_means = {name: interval(means[name], half_width(segments[name])) for name in names}
    of_levels = {}
    for name, limit in problem.reported.items():
        level, per = limit.level(means), limit.per
        if per is None:
            of_levels[name] = of_means[limit.measure]
        elif means[per] > 0:  # the delta method, for a ratio of means
            error = half_width(segments[limit.measure] - level * segments[per]) / means[per]
            of_levels[name] = interval(level, error)
        else:
            of_levels[name] = level, level
    intervals = {"means_ci": of_means, "levels_ci": of_levels}
    metrics = system_metrics(
        problem, means, objective_ci=of_means[problem.objective.measure], **intervals
    )
    return dataclasses.replace(metrics, error=metrics.sampling_error())


def estimator(lengths: Indices, lanes: int, coupled: bool, memory: int) -> Estimator:
    """Lanes may be `coupled` by a policy that decides for all at once.

    `memory` is the number of slots for which the policy is known to keep one random draw.
    """

    def over_lanes(means: Floats) -> float:
        return _half_width(means.mean(axis=0))

    def over_time(means: Floats) -> float:
        return _half_width(means.mean(axis=1))

    def over_long_spans(means: Floats) -> float:
        spans = np.clip(lengths.sum() // (_MEMORIES_IN_A_BATCH * memory), 1, len(means))
        batches = np.concatenate([span.mean(axis=0) for span in np.array_split(means, spans)])
        return _half_width(batches) if len(batches) > 1 else math.inf

    if lanes < ENOUGH_LANES:  # long segments of time are nearly independent
        return over_time if lengths.min() >= _MEMORIES_IN_A_BATCH * memory else over_long_spans
    return _over_coupled_lanes if coupled else over_lanes


def _over_coupled_lanes(means: Floats) -> float:
    """What moves all lanes together is missing from their spread, and shows in time alone."""
    lanes = means.shape[1]
    common = means.mean(axis=1)
    together = lanes * common.var()
    apart = (means - common[:, None]).var(axis=0).sum() / (lanes - 1)
    # The F ratio of an analysis of variance: near 1 for independent lanes, and seldom above 2.
    ratio = lanes if together > lanes * apart else together / apart if together > apart else 1
    width = _half_width(means.mean(axis=0)) * math.sqrt(ratio)
    if ratio > 2:  # a few long spans, which outlast the queue's memory if anything does
        return max(width, _half_width(common.reshape(_LONG_SPANS, -1).mean(axis=1)))
    return width


def _interval(mean: float, error: float) -> tuple[float, float]:
    return max(0.0, float(mean - error)), float(mean + error)


def _half_width(batches: Floats, confidence: float = 0.95) -> float:
    from scipy.special import stdtrit

    count = len(batches)
    return float(stdtrit(count - 1, (1 + confidence) / 2) * batches.std(ddof=1) / math.sqrt(count))


def _with_growth(
    metrics: Metrics, scenario: Scenario, segments: dict[str, Floats], reference: float
) -> Metrics:
    """Mark a queue that has not settled as unbounded.

    A settled queue varies mostly within each segment of time. One that climbs, or that wanders as
    the paper's critical queue does, varies mostly between them.
    """
    level = segments["queue"] - reference
    between = level.var(axis=0).mean()
    within = (segments["spread"] - level**2).mean()
    drift = (segments["arrived"] - segments["delivered"] - segments["discarded"]).mean(axis=1)
    noise = _half_width(drift, confidence=0.9999)
    # A long initial queue that drains is on its way to settling.
    draining = drift.mean() < -noise or (level[-len(level) // 2 :] < -0.9 * reference).all()
    # Over 32 segments a reflected random walk keeps about 4% of its variance within them. This
    # curve lies just above the 99.99% quantile of that share, which falls as lanes are added.
    settled_share = 0.06 + 0.54 / level.shape[1] ** 0.7
    if within >= settled_share * (within + between) or between == 0 or draining:
        return metrics
    outage = metrics.outage
    if outage is not None and drift.mean() > noise:  # these bits never leave, so they are lost
        outage = 1 - metrics.throughput / full_rate(scenario)
    return dataclasses.replace(metrics, outage=outage, delay=math.inf, mean_queue=math.inf)
