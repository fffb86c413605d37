"""The optimum: found on one grid, fitted to the real fading, and bounded on a finer grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from relay_baselines.exact.engine.linear import one_thread
from relay_baselines.exact.engine.mixture import DeterministicPolicy, best_mixture
from relay_baselines.exact.engine.model import GRID_ACCURACY
from relay_baselines.exact.models.correlated.chain import run_of
from relay_baselines.exact.models.correlated.evaluation import behaviour_of
from relay_baselines.exact.models.correlated.iteration import (
    Advantage,
    Advantages,
    Informed,
    SnrMdp,
    Values,
    advantage_of,
)
from relay_baselines.exact.models.correlated.links import grid_of
from relay_baselines.exact.models.correlated.transitions import (
    FINENESS,
    count_states,
    finenesses,
    require_solvable,
    too_tight,
    transitions_of,
)
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.metrics import Means, full_rate
from relay_gym.support import Floats, progress

_SMALL = 300_000  # states of the finest grid, up to which it is worth its time
_LEAST_ERROR = 1e-4  # of the bound, on the scale of the problem

_TOLERANCE, _WITHOUT_MEMORY = 3e-5, 1e-10
_LARGE = 50_000  # states

#: The share of its bound that an optimum reaches, or else `solve` warns.
PROMISED = 1 - 2 * GRID_ACCURACY
#: The same for the outage, which tells more at a high SNR: how far the bound's may lie below it.
OUTAGE_GAP = 0.02
#: The `gap_of` up to which no other price is tried.
_NEAR_ENOUGH = 0.25
_SLACK_COST = 2e-4  # of the throughput: what staying short of the limit may cost
_STEEP = 50.0  # such a price makes 1% of the delay worth so many percent of the throughput
_FEW_SCORES = 5
_ROUNDING, _MOST_SCORES, _NEAR_PRICES = 1e-11, 12, 1.03


@dataclass(frozen=True, eq=False)
class _Policy(DeterministicPolicy):
    """It has no occupancy, since the policies are mixed by a coin in the real fading."""

    means: Means


class _Search:
    """The price of a delay limit, and the best policies near it, on the first grid.

    `ceiling` is the optimum of an unlimited buffer.
    """

    def __init__(self, scenario: Scenario, fineness: float) -> None:
        self.scenario, self.limit = scenario, scenario.max_delay or 0.0
        self.ceiling = unlimited_optimum(scenario)[0].throughput
        scale = max(min(self.ceiling, full_rate(scenario) - self.ceiling), 1e-14)
        self.mdp = SnrMdp(transitions_of(scenario), grid_of(scenario, fineness), self.limit, scale)
        self._fineness = fineness
        self._values: dict[float, Values] = {}
        self._policies: dict[float, _Policy] = {}

    def price(self) -> float:
        if not self.limit:
            return 0.0
        policies = self._first_policies()
        idle = _Policy(np.zeros(1), np.empty(0), math.inf, Means._make([0.0] * 6 + [1.0]))
        scales = np.array([self.limit * self.ceiling])
        tolerance = _TOLERANCE if self.scenario.correlation else _WITHOUT_MEMORY
        mixture = best_mixture([idle, *policies], self._terms, self._respond, scales, tolerance)
        return float(mixture.prices[0])

    def _first_policies(self) -> list[_Policy]:
        """A large problem starts on either side of the price of a smaller one, as far prices are
        slow to solve for."""
        scenario, table = self.scenario, self.mdp.table
        size = count_states(scenario, table, self._fineness)
        room = scenario.source_rate * math.ceil(6 + 3 * self.limit)
        if size < _LARGE or room > table.levels[-1] / 2:
            return [self.policy_at(0.3 / self.limit**2)]
        price = _Search(scenario.replace(buffer_size=room, initial_queue=0), self._fineness).price()
        policies = [self.policy_at(price)]
        too_slow = self._terms(policies[0])[1] > 0
        for step in 1.05, 1.2, 2, 8:
            if not price or (self._terms(policies[-1])[1] > 0) != too_slow:
                break
            policies.append(self.policy_at(price := price * (step if too_slow else 1 / step)))
        return policies

    def excesses(self) -> dict[float, float]:
        """By rising price: the share by which each policy that delivers anything is too slow."""
        means = {price: self._policies[price].means for price in sorted(self._policies)}
        moving = {price: each for price, each in means.items() if each.delivered > 0}
        return {price: x.queue / (self.limit * x.delivered) - 1 for price, x in moving.items()}

    def values_at(self, price: float) -> Values:
        if price not in self._values:
            near = min(self._values, key=lambda other: abs(other - price), default=None)
            ahead = None if near is None else self._values[near].ahead
            self._values[price] = self.mdp.best_values(price, ahead)
        return self._values[price]

    def advantage_at(self, price: float) -> Advantage:
        return advantage_of(self.mdp, self.values_at(price))

    def policy_at(self, price: float) -> _Policy:
        progress.stage(0.6 * (1 - 0.8 ** (len(self._policies) + 1)))
        values, (table, grid, *_) = self.values_at(price), self.mdp
        from_empty = table._replace(start=np.eye(1, len(table.start))[0])
        means = run_of(from_empty, grid, values.probabilities, None, _TOLERANCE / 100).means
        progress.pulse(1.0)
        self._policies[price] = _Policy(np.array([price]), np.empty(0), values.most, means)
        return self._policies[price]

    def _respond(self, prices: Floats, near: list[_Policy]) -> _Policy:
        return self.policy_at(float(prices[0]))

    def _terms(self, policy: _Policy) -> tuple[float, float]:
        """A small outage has more digits than the throughput."""
        means, rate = policy.means, full_rate(self.scenario)
        earned = -rate * means.wasted if self.ceiling > rate / 2 else means.delivered
        return earned, means.queue - self.limit * means.delivered


class _Fit(NamedTuple):
    advantages: Advantages
    metrics: Metrics
    prices: tuple[float, float]  # of the two policies


def gap_of(scenario: Scenario, throughput: float, bound: float) -> float:
    """The distance to a bound, in units of the most that is promised."""
    allowed = min((1 - PROMISED) * bound, OUTAGE_GAP * (full_rate(scenario) - throughput))
    return (bound - throughput) / max(allowed, _ROUNDING * bound, 1e-200)


def _fitted(search: _Search, price: float) -> _Fit | None:
    """The best policy found whose delay in the real fading keeps the limit, even with its error."""
    if not search.limit:
        return _scored(search, 0.0, 0.0, 0.0)
    fitting = _Fitting(search, price)
    fitting.along_the_row()
    if fit := fitting.best():
        most = search.values_at(price).most
        if gap_of(search.scenario, fit.metrics.throughput, most) > _NEAR_ENOUGH:
            fitting.between(*fit.prices)
    return fitting.best()


def _scored(search: _Search, slow: float, quick: float, share: float) -> _Fit:
    progress.stage(0.8)
    first = search.advantage_at(slow)
    advantages = Advantages(first, search.advantage_at(quick) if share else first, share)
    found = behaviour_of(Informed(search.scenario, advantages), search.scenario)
    return _Fit(advantages, found.metrics, (slow, quick))


class _Fitting:
    """The policies stand in a row by price. A *place* between two of them mixes those by a coin."""

    def __init__(self, search: _Search, price: float) -> None:
        self._search, self._kept, self._errors = search, list[_Fit](), list[float]()
        self._misses: dict[tuple[float, float, float], float] = {}
        # A delay that is lower by 1% costs price × limit percent of the throughput.
        slack = _SLACK_COST / max(price * search.limit, 0.1)
        self._slack = slack if search.scenario.correlation else _ROUNDING
        # Far above the optimal price, throughput counts for too little to change a policy.
        self._highest_price = 30 * max(price, _STEEP)
        self._steep = price * search.limit > _STEEP and search.scenario.correlation > 0

    def best(self) -> _Fit | None:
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
        """A mix of distant policies is poor, so this makes nearer ones."""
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
            search.policy_at(2 * max(row) or 1e-3 / search.limit**2)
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


class Optimum(NamedTuple):
    advantages: Advantages
    metrics: Metrics
    price: float
    advantage: Advantage  # at that price
    bound: float


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    """For a scenario that shows both SNRs. If a grid falls short, a finer one is tried."""
    require_solvable(scenario)
    table, found = transitions_of(scenario), None
    usable = finenesses(scenario, table)
    pairs = [pair for pair in (FINENESS[:2], FINENESS[2:4]) if pair[1] in usable]
    if count_states(scenario, table, FINENESS[-1]) <= _SMALL:
        pairs.append(FINENESS[3:])
    with progress.work("Solving"), one_thread():
        for pair in pairs:
            if found is None or gap_of(scenario, found.metrics.throughput, found.bound) > 1:
                found = _on_grids(scenario, *pair, last=pair == pairs[-1]) or found
    if found is None:
        raise too_tight(scenario)
    return found


def _on_grids(scenario: Scenario, rough: float, fine: float, last: bool) -> Optimum | None:
    search = _Search(scenario, rough)
    price, finer = search.price(), search.mdp._replace(grid=grid_of(scenario, fine))
    values, bound = _bounded(search, finer, price)
    if (values.most < PROMISED * bound and not last) or (fit := _fitted(search, price)) is None:
        return None
    # The price that keeps the limit in the real fading may not be the first grid's.
    if gap_of(scenario, fit.metrics.throughput, bound) > _NEAR_ENOUGH and price not in fit.prices:
        other, lower = _bounded(search, finer, fit.prices[fit.advantages.share > 0.5])
        values, bound = min(values, other, key=lambda each: each.most), min(bound, lower)
    bound = max(bound, fit.metrics.throughput)
    return Optimum(fit.advantages, fit.metrics, values.price, advantage_of(finer, values), bound)


def _bounded(search: _Search, finer: SnrMdp, price: float) -> tuple[Values, float]:
    mdp, first = search.mdp, search.values_at(price)
    nodes = (link.nodes for link in finer.grid[:2])
    values = finer.best_values(price, mdp.ahead_at(first, *nodes))
    margin = 2 * abs(values.most - first.most) + _LEAST_ERROR * mdp.scale
    return values, min(values.most + margin * (finer.grid.correlation > 0), search.ceiling)
