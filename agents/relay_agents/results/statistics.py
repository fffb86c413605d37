"""Means and intervals over seeds."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from relay_agents.results.records import Interval
from relay_gym.support import Floats

_RESAMPLES = 5000

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Those with equal keys together, in the order in which they first appear."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def worst_excess(excesses: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """For each limit, the greatest of several runs. In a mean, room would hide an excess."""
    return {limit: max(each[limit] for each in excesses) for limit in excesses[0]}


def interquartile_mean(samples: ArrayLike, axis: int = -1) -> Floats:
    """The mean of the middle half, with the cut rounded down to whole seeds as is usual in RL."""
    from scipy.stats import trim_mean

    return np.asarray(trim_mean(samples, 0.25, axis=axis))


def bootstrap_interval(samples: Sequence[float]) -> Interval:
    """That of the interquartile mean."""
    from scipy.stats import bootstrap

    # Sorting and a fixed generator make the interval a function of the scores alone.
    low, high = bootstrap(
        (sorted(samples),), interquartile_mean, method="percentile", rng=np.random.default_rng(0)
    ).confidence_interval
    return float(low), float(high)


def stratified_interval(scores: Floats) -> Interval:
    """`scores` has a row for each task. A fixed generator makes this a function of them alone."""
    picks = np.random.default_rng(0).integers(scores.shape[1], size=(_RESAMPLES, *scores.shape))
    drawn = np.take_along_axis(scores[None], picks, axis=2).reshape(_RESAMPLES, -1)
    low, high = np.quantile(interquartile_mean(drawn), [0.025, 0.975]).tolist()
    return low, high


def mean_with_interval(values: Sequence[float]) -> tuple[float | None, Interval]:
    """The mean, and Student's interval."""
    from scipy.stats import t

    if not values:
        return None, None
    mean, count = math.fsum(values) / len(values), len(values)
    if count < 2 or not math.isfinite(mean):
        return mean, None
    half = float(t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count))
    return mean, (mean - half, mean + half)
