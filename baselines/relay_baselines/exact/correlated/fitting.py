"""Fit the plans of the first grid to the delay limit in the real, continuous fading."""

import math

import numpy as np
from scipy.optimize import brentq

from relay_baselines.exact.correlated.policy import Informed, Plans
from relay_baselines.exact.correlated.scoring import behaviour_of
from relay_baselines.exact.correlated.search import Search
from relay_baselines.exact.finite.errors import GRID_ACCURACY
from relay_gym import Metrics
from relay_gym.support import progress

_SLACK_COST = 2e-4  # of the throughput: what staying short of the limit may cost
_ROUNDING, _MOST_SCORES, _NEAR_PRICES = 1e-11, 12, 1.1

Fit = tuple[Plans, Metrics]


def fitted(search: Search, price: float) -> Fit | None:
    """The best policy found whose delay keeps the limit even with its error."""
    if not search.limit:
        return _scored(search, 0.0, 0.0, 0.0)
    fit = (first := _Fitting(search, price)).best()
    if fit is None or fit[1].throughput >= (1 - GRID_ACCURACY) * search.values_at(price).most:
        return fit
    slow, quick = first.prices_of(fit)
    if quick <= _NEAR_PRICES * slow:
        return fit
    for share in 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16:  # a mix of distant plans is poor
        search.plan_at(slow + share * (quick - slow))
    return max(fit, _Fitting(search, price).best() or fit, key=lambda each: each[1].throughput)


def _scored(search: Search, slow: float, quick: float, share: float) -> Fit:
    progress.stage(0.8)
    first = search.advantage_at(slow)
    plans = Plans(first, search.advantage_at(quick) if share else first, share)
    return plans, behaviour_of(Informed(search.scenario, plans), search.scenario, None).metrics


class _Fitting:
    """The plans stand in a row by price. A *place* between two of them mixes those by a coin."""

    def __init__(self, search: Search, price: float) -> None:
        self._search, self._kept, self._misses = search, dict[float, Fit](), dict[float, float]()
        # A delay that is lower by 1% costs price × limit percent of the throughput.
        slack = _SLACK_COST / max(price * search.limit, 0.1)
        self._slack = slack if search.scenario.correlation else _ROUNDING

    def best(self) -> Fit | None:
        aim = -(self._slack + GRID_ACCURACY * (self._slack > _ROUNDING)) / 2
        for count in range(_MOST_SCORES):
            place = self._place_of(aim)
            if place is None or not (miss := self._miss(place)) or (miss < 0 and not place):
                break
            if other := [at for at, each in self._misses.items() if each * miss < 0]:
                brentq(self._miss, place, other[-1], xtol=1e-14, maxiter=_MOST_SCORES, disp=False)
                break
            aim -= miss * 2**count
        return max(self._kept.values(), key=lambda fit: fit[1].throughput, default=None)

    def prices_of(self, fit: Fit) -> tuple[float, float]:
        return self._prices_at(next(place for place, kept in self._kept.items() if kept is fit))

    def _prices_at(self, place: float) -> tuple[float, float]:
        prices = list(self._search.excesses())
        return prices[math.floor(place)], prices[math.ceil(place)]

    def _place_of(self, excess: float) -> float | None:
        """Where the first grid has that excess. The row grows if it must."""
        search = self._search
        for _ in range(3):
            if not (row := search.excesses()):
                return None
            if min(row.values()) <= excess + _ROUNDING:
                break
            search.plan_at(2 * max(row) or 1e-3 / search.limit**2)
        falling = np.minimum.accumulate(list(search.excesses().values()))
        after = int(np.searchsorted(-falling, -excess))
        if after in (0, len(falling)):
            return float(min(after, len(falling) - 1))
        return float(after - (excess - falling[after]) / (falling[after - 1] - falling[after]))

    def _miss(self, place: float) -> float:
        """How far the delay is above where it should be: 0 if that is near enough."""
        if place not in self._misses:
            search = self._search
            fit = _, metrics = _scored(search, *self._prices_at(place), place % 1)
            over = (1 + metrics.excess(search.scenario)["delay"]) * (1 + metrics.error) - 1
            if over <= _ROUNDING and metrics.throughput > 0:
                self._kept[place] = fit
            near = -max(self._slack, metrics.error / 2) <= over <= _ROUNDING
            self._misses[place] = 0.0 if near else min(over, 10.0) + self._slack / 2
        return self._misses[place]
