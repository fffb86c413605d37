"""Fit the plans of the first grid to the delay limit in the real, continuous fading."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from relay_baselines.exact.engine.errors import GRID_ACCURACY
from relay_baselines.exact.models.correlated.policy import Informed, Plans
from relay_baselines.exact.models.correlated.scoring import behaviour_of
from relay_baselines.exact.models.correlated.search import Search
from relay_gym import Metrics, Scenario
from relay_gym.metrics import full_rate
from relay_gym.support import progress

#: The share of its bound that an optimum reaches, or else `solve` warns.
PROMISED = 1 - 2 * GRID_ACCURACY
#: The same for the outage, which tells more at a high SNR: how far the bound's may lie below it.
OUTAGE_GAP = 0.02
#: The `gap_of` up to which no other price is tried.
NEAR_ENOUGH = 0.25
_SLACK_COST = 2e-4  # of the throughput: what staying short of the limit may cost
_STEEP = 50.0  # such a price makes 1% of the delay worth so many percent of the throughput
_FEW_SCORES = 5
_ROUNDING, _MOST_SCORES, _NEAR_PRICES = 1e-11, 12, 1.03


class Fit(NamedTuple):
    plans: Plans
    metrics: Metrics
    prices: tuple[float, float]  # of the two plans


def gap_of(scenario: Scenario, throughput: float, bound: float) -> float:
    """The distance to a bound, in units of the most that is promised."""
    allowed = min((1 - PROMISED) * bound, OUTAGE_GAP * (full_rate(scenario) - throughput))
    return (bound - throughput) / max(allowed, _ROUNDING * bound, 1e-200)


def fitted(search: Search, price: float) -> Fit | None:
    """The best policy found whose delay keeps the limit even with its error."""
    if not search.limit:
        return _scored(search, 0.0, 0.0, 0.0)
    fitting = _Fitting(search, price)
    fitting.along_the_row()
    if fit := fitting.best():
        most = search.values_at(price).most
        if gap_of(search.scenario, fit.metrics.throughput, most) > NEAR_ENOUGH:
            fitting.between(*fit.prices)
    return fitting.best()


def _scored(search: Search, slow: float, quick: float, share: float) -> Fit:
    progress.stage(0.8)
    first = search.advantage_at(slow)
    plans = Plans(first, search.advantage_at(quick) if share else first, share)
    found = behaviour_of(Informed(search.scenario, plans), search.scenario, None)
    return Fit(plans, found.metrics, (slow, quick))


class _Fitting:
    """The plans stand in a row by price. A *place* between two of them mixes those by a coin."""

    def __init__(self, search: Search, price: float) -> None:
        self._search, self._kept, self._errors = search, list[Fit](), list[float]()
        self._misses: dict[tuple[float, float, float], float] = {}
        # A delay that is lower by 1% costs price × limit percent of the throughput.
        slack = _SLACK_COST / max(price * search.limit, 0.1)
        self._slack = slack if search.scenario.correlation else _ROUNDING
        # Far above the optimal price, throughput counts for too little to change a plan.
        self._highest_price = 30 * max(price, _STEEP)
        self._steep = price * search.limit > _STEEP and search.scenario.correlation > 0

    def best(self) -> Fit | None:
        return max(self._kept, key=lambda fit: fit.metrics.throughput, default=None)

    def along_the_row(self) -> None:
        aim = -(self._slack + GRID_ACCURACY * (self._slack > _ROUNDING)) / 2
        tried: dict[float, float] = {}
        for count in range(_MOST_SCORES):
            place = self._place_of(aim)
            if place is None or not (miss := self._miss_at(place)) or (miss < 0 and not place):
                break
            if other := [at for at, each in tried.items() if each * miss < 0]:
                _find_zero(self._miss_at, place, other[-1])
                break
            tried[place] = miss
            aim -= miss * 2**count

    def between(self, slow: float, quick: float) -> None:
        """A mix of distant plans is poor, so this makes nearer ones."""
        if quick <= _NEAR_PRICES * slow:
            return
        for _ in range(_MOST_SCORES):
            middle = math.sqrt(slow * quick) or quick / 2
            if not (miss := self._miss(middle, middle, 0.0)):
                return
            slow, quick = (middle, quick) if miss > 0 else (slow, middle)
            if quick <= _NEAR_PRICES * slow:
                break
        if self._miss(slow, quick, 0.0) > 0 > self._miss(slow, quick, 1.0):
            _find_zero(lambda share: self._miss(slow, quick, share), 0.0, 1.0)

    def _place_of(self, excess: float) -> float | None:
        """Where the first grid has that excess. The row grows if it must."""
        search = self._search
        for _ in range(3):
            if not (row := search.excesses()):
                return None
            if min(row.values()) <= excess + _ROUNDING or max(row) > self._highest_price:
                break
            search.plan_at(2 * max(row) or 1e-3 / search.limit**2)
        falling = np.minimum.accumulate(list(search.excesses().values()))
        after = int(np.searchsorted(-falling, -excess))
        if after in (0, len(falling)):
            return float(min(after, len(falling) - 1))
        return float(after - (excess - falling[after]) / (falling[after - 1] - falling[after]))

    def _has_settled(self) -> bool:
        """Whether the best policy leaves no more delay unused than a score can tell.

        Under a steep price the error jumps from score to score, and a search would chase the jump.
        """
        if not self._steep or len(self._errors) < _FEW_SCORES or (fit := self.best()) is None:
            return False
        unused = -fit.metrics.excess(self._search.scenario)["delay"] - fit.metrics.error
        return unused <= max(self._errors)

    def _miss_at(self, place: float) -> float:
        prices = list(self._search.excesses())
        return self._miss(prices[math.floor(place)], prices[math.ceil(place)], place % 1)

    def _miss(self, slow: float, quick: float, share: float) -> float:
        """How far the delay is above where it should be: 0 if that is near enough."""
        alone = quick if share else slow
        mix = (slow, quick, share) if 0 < share < 1 else (alone, alone, 0.0)
        if mix not in self._misses:
            if self._has_settled():
                return 0.0
            fit = _, metrics, _ = _scored(self._search, *mix)
            over = (1 + metrics.excess(self._search.scenario)["delay"]) * (1 + metrics.error) - 1
            self._errors.append(metrics.error)
            self._kept += [fit] * (over <= _ROUNDING and metrics.throughput > 0)
            near = -max(self._slack, metrics.error / 2) <= over <= _ROUNDING
            self._misses[mix] = 0.0 if near else min(over, 10.0) + self._slack / 2
        return self._misses[mix]


def _find_zero(miss: Callable[[float], float], one: float, other: float) -> None:
    brentq(miss, one, other, xtol=1e-14, maxiter=_MOST_SCORES, disp=False)
