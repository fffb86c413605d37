"""The least gain over all prices, which is the most throughput within the delay limit."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: The range of price × max_delay. Below it, the gain moves by less than that share.
LOWEST, _HIGHEST = 1e-7, 1e5
_FLAT = 1e-10


class Least(NamedTuple):
    gain: float
    at: float


def least(gain: Callable[[float], float], start: float, lowest: float, precision: float) -> Least:
    """The minimum of a convex function from `lowest` on, found to that relative `precision`.

    Any price gives a bound, so a rough search costs only tightness.
    """
    from scipy.optimize import minimize_scalar

    tried: list[Least] = []

    @functools.cache
    def at(log: float) -> float:
        tried.append(Least(gain(math.exp(log)), math.exp(log)))
        return tried[-1].gain

    floor, ceiling = math.log(lowest), math.log(_HIGHEST)
    here = min(max(math.log(start), floor), ceiling)
    ends: list[float] = []
    for limit in (ceiling, floor):  # walk each way, in growing steps, for as long as it falls
        step, behind = 1.0 if precision < 1e-3 else 10 * precision, here
        while True:
            ahead = here + float(np.clip(limit - here, -step, step))
            if at(ahead) >= at(here) * (1 - _FLAT) or at(here) <= 0:
                break
            behind, here, step = here, ahead, min(2 * step, 2.0)
        ends = [ahead, behind] if behind != here else [*ends, ahead]
        if len(ends) == 2:
            break
    if at(here) > 0 and max(map(at, ends)) > at(here) * (1 + _FLAT):
        minimize_scalar(at, bounds=sorted(ends), options={"xatol": precision})
    return min(tried)
