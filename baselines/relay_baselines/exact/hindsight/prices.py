"""The least gain over all prices, which is the most throughput within the delay limit.

Here a price is scaled by `max_delay`. The gain is convex and piecewise linear in it, so the line
through two neighbouring prices lies below the gain at all others. The next try is where those
lines leave the most room. Any price gives a bound, so a search that ends early costs only
tightness.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from relay_gym.support import progress

_HIGHEST, _FIRST_STEP, _STRIDE = 1e5, 0.1, 4.0
_MOST_TRIES = 60


class Gain(NamedTuple):
    """It lies between `low` and `high`, and only `high` is a bound."""

    high: float
    low: float
    work: int  # that it took, in rows times states


def least(
    gain: Callable[[float], Gain], start: float, lowest: float, tolerance: float, work: float
) -> tuple[Gain, float]:
    """The least gain from the price `lowest` on, within `tolerance` if `work` allows, and where."""
    found: dict[float, Gain] = {}
    price, spent, floor = max(start, lowest), 0, 0.0
    while price not in found and len(found) < _MOST_TRIES and spent < work:
        found[price] = gain(price)
        progress.pulse((spent := spent + found[price].work) / work)
        if len(found) == 1:
            price += max(_FIRST_STEP * price, 1e-4)
            continue
        floor, price = min(_rooms({at: each.high for at, each in found.items()}, lowest))
        if max(floor, 0.0) >= min(found.values()).high - tolerance:
            break
    best, price = min((each, at) for at, each in found.items())
    return Gain(best.high, min(best.low, floor), spent), price


def _rooms(found: dict[float, float], lowest: float) -> Iterator[tuple[float, float]]:
    """For each stretch between the prices so far: how low the gain may be, and where to look."""
    prices = sorted(found)
    gains = [found[price] for price in prices]
    slopes = np.diff(gains) / np.diff(prices)
    # Further down, the queue's useful part grows and laps take longer, so the steps stay short.
    below = prices[0] / _STRIDE if prices[0] > max(_STRIDE * lowest, 1e-3) else lowest
    yield gains[0] - max(slopes[0], 0.0) * (prices[0] - lowest), below
    above = min(_STRIDE * prices[-1], _HIGHEST)
    yield gains[-1] + min(slopes[-1], 0.0) * (above - prices[-1]) * _STRIDE, above
    for at, (left, right) in enumerate(itertools.pairwise(prices)):
        span = right - left
        # How far the lines from either side lie below the chord, at the stretch's other end.
        from_left = max(slopes[at] - slopes[at - 1], 0.0) if at else np.inf
        from_right = max(slopes[at + 1] - slopes[at], 0.0) if at + 1 < len(slopes) else np.inf
        if np.isinf(from_left) or np.isinf(from_right):
            share, depth = float(np.isinf(from_right)), min(from_left, from_right)
            inside = 0.5
        else:
            share = from_right / (from_left + from_right or 1.0)
            depth, inside = from_left * share, min(max(share, 0.01), 0.99)
        yield gains[at] + span * (share * slopes[at] - depth), left + inside * span
