"""The optimal values at a price of delay, and the policy that they give in the real fading.

The policy reads a table of the relay's *advantage*: what it is worth more than the source.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_baselines.baseline import BOTH_SNRS, Baseline, without_snrs
from relay_baselines.exact.engine.iteration import PolicyIteration
from relay_baselines.exact.models.correlated.chain import Chain
from relay_baselines.exact.models.correlated.links import Grid, Link, applied
from relay_baselines.exact.models.correlated.transitions import Transitions
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import SlotParameters
from relay_gym.metrics import Means
from relay_gym.policies.rules import COIN_SIDES
from relay_gym.support import LN2, Floats, Indices, Observations, progress
from relay_gym.support.compiler import lazily_compiled

_TOLERANCE, _ROUNDING = 2e-5, 1e-13
_TIGHT = 1e-8  # where many policies all but tie, so that the taste for short queues decides
_HOLDING = 1e-5  # of the scale: the most that a taste for short queues may cost

_POINTS_A_STEP = 4


class Values(NamedTuple):
    """In bits, by stage and on the grid."""

    price: float
    now: Floats  # before the choice
    ahead: Floats  # after it: the mean of `now` over the next slot's SNRs
    probabilities: Floats  # 1 where the relay is the better choice
    most: float  # no policy has a greater priced throughput on this grid
    span: float  # of the gains that the states promise


class SnrMdp(NamedTuple):
    """`scale` is the smaller of the throughput and what outages take from it, roughly."""

    table: Transitions
    grid: Grid
    max_delay: float
    scale: float

    def rewards(self, price: float) -> Floats:
        """A minute price on each bit picks, among equally good policies, that of short queues."""
        slot = Means(*np.moveaxis(self.table.figures, -1, 0))
        holding = _HOLDING * self.scale / self.table.levels[-1]
        worth = (1 + price * self.max_delay) * slot.delivered - (price + holding) * slot.queue
        return np.ascontiguousarray(worth)

    def best_values(self, price: float, ahead: Floats | None = None) -> Values:
        """From the post-decision values `ahead` of a similar problem."""
        iteration = _Iteration(self, price, warm=ahead is not None)
        shape = len(self.table.after), *self.grid.shape
        return iteration.run(np.zeros(shape) if ahead is None else ahead)

    def ahead_at(self, values: Values, source: Floats, relay: Floats) -> Floats:
        """`ahead` at any amplitudes of the two links."""
        links = self.grid
        return applied(links.source.kernel_from(source), values.now, links.relay.kernel_from(relay))


class _Iteration(PolicyIteration[Values]):
    """It iterates on the post-decision values. A discount keeps the first corrections short."""

    most_rounds, patience, shrinkage = 80, 12, 0.9

    def __init__(self, mdp: SnrMdp, price: float, warm: bool) -> None:
        self._mdp, self._price, self._rewards = mdp, price, mdp.rewards(price)
        self._tolerance = mdp.scale * (_TOLERANCE if mdp.grid.correlation and price else _TIGHT)
        self._discount = 1e-4 if warm else 0.03

    def improve(self, values: Floats) -> Values:
        table, grid, _, scale = self._mdp
        for _ in range(2):  # which mends the states whose choice the last correction has changed
            relative = values - values[0, 0, 0]
            now, relay = _best(table.after, self._rewards, *grid.downs, relative)
            self._gains = grid.next_mean(now) - relative
            values = values + self._gains
        most = float(self._gains.max()) + _HOLDING * scale
        return Values(self._price, now, values, relay, most, float(np.ptp(self._gains)))

    def evaluate(self, step: Values) -> Floats:
        chain, gains = Chain(self._mdp.grid, self._mdp.table.after, step.probabilities), self._gains
        correction = chain.values(gains - gains.mean(), self._discount, 3e-3)
        self._discount = max(min(self._discount / 8, step.span / np.ptp(step.now)), 1e-13)
        progress.pulse()
        return step.ahead - gains + correction

    def has_converged(self, step: Values) -> bool:
        return bool(step.span <= self._tolerance + _ROUNDING * np.ptp(step.now))


@lazily_compiled
def _best(
    after: Indices, rewards: Floats, source_down: int, relay_down: int, ahead: Floats
) -> tuple[Floats, Floats]:
    now, probabilities = np.empty_like(ahead), np.empty_like(ahead)
    for stage in range(len(ahead)):
        for row in range(ahead.shape[1]):
            for column in range(ahead.shape[2]):
                where = stage, int(row >= source_down), int(column >= relay_down)
                source = rewards[(*where, 0)] + ahead[after[(*where, 0)], row, column]
                relay = rewards[(*where, 1)] + ahead[after[(*where, 1)], row, column]
                now[stage, row, column] = max(source, relay)
                probabilities[stage, row, column] = relay > source
    return now, probabilities


class Axis(NamedTuple):
    """Evenly spaced amplitudes: `down` of them up to the `edge`, and `up` from there to `top`."""

    threshold: float  # the SNR at the edge
    edge: float
    top: float
    down: int
    up: int

    def amplitudes(self) -> Floats:
        below = np.linspace(0, self.edge, self.down)
        return np.append(below, np.linspace(self.edge, self.top, self.up))


class Advantage(NamedTuple):
    between: Floats  # the queues halfway between the levels
    source: Axis
    relay: Axis
    entries: NDArray[np.float32]  # by level and on the two axes


def _axis(link: Link, varies: bool) -> Axis:
    spans = link.edge, link.top - link.edge
    down, up = (2 + varies * math.ceil(_POINTS_A_STEP * span / link.step) for span in spans)
    return Axis(link.threshold, link.edge, link.top, down, up)


def advantage_of(mdp: SnrMdp, values: Values) -> Advantage:
    table, rewards = mdp.table, mdp.rewards(values.price)
    source, relay = (_axis(link, mdp.grid.correlation > 0) for link in mdp.grid[:2])
    ahead = mdp.ahead_at(values, source.amplitudes(), relay.amplitudes())
    entries = np.empty((len(table.levels), *ahead.shape[1:]), np.float32)
    if table.outdated:
        entries[:] = ahead[1::2] - ahead[0::2]
    else:
        for source_up, relay_up in np.ndindex(2, 2):
            rows = slice(source.down, None) if source_up else slice(source.down)
            columns = slice(relay.down, None) if relay_up else slice(relay.down)
            to, gain = table.after[:, source_up, relay_up], rewards[:, source_up, relay_up]
            change = ahead[to[:, 1], rows, columns] - ahead[to[:, 0], rows, columns]
            entries[:, rows, columns] = change + (gain[:, 1] - gain[:, 0])[:, None, None]
    return Advantage((table.levels[1:] + table.levels[:-1]) / 2, source, relay, entries)


def _place(axis: Axis, up: bool, snr: float) -> tuple[int, float]:
    ratio = math.sqrt(snr / axis.threshold)
    share = (ratio - 1.0) * axis.edge / (axis.top - axis.edge) if up else ratio
    steps = (axis.up if up else axis.down) - 1
    position = min(max(share, 0.0), 1.0) * steps
    low = min(int(position), steps - 1)
    return low + (axis.down if up else 0), position - low


def advantage_at(
    own: Advantage, ups: tuple[bool, bool], source_snr: float, relay_snr: float, queue: float
) -> float:
    """This compiles."""
    row, down = _place(own.source, ups[0], source_snr)
    column, across = _place(own.relay, ups[1], relay_snr)
    entries = own.entries[np.searchsorted(own.between, queue)]
    upper = (1 - across) * entries[row, column] + across * entries[row, column + 1]
    lower = (1 - across) * entries[row + 1, column] + across * entries[row + 1, column + 1]
    return (1 - down) * upper + down * lower


def advantages_in(own: Advantage, seen: Observations) -> Floats:
    """For a batch of observations. Without the source's SNR the table must not vary with it."""
    return np.asarray(_advantages_in(own, np.ascontiguousarray(seen, np.float64)))


@lazily_compiled
def _advantages_in(own: Advantage, seen: Floats) -> Floats:
    found = np.empty(len(seen))
    for row in range(len(seen)):
        source = math.expm1(LN2 * seen[row, 4]) if seen.shape[1] > 4 else 0.0
        ups, relay = (seen[row, 0] > 0, seen[row, 1] > 0), math.expm1(LN2 * seen[row, 2])
        found[row] = advantage_at(own, ups, source, relay, seen[row, 3])
    return found


class Advantages(NamedTuple):
    """Of two deterministic policies. Each picks the relay where its advantage is positive."""

    slow: Advantage
    quick: Advantage
    share: float  # of the slots in which the quick one is followed


def _choose(
    params: SlotParameters, own: Advantages, state: Floats, fading: Floats, slot: int, coin: int
) -> tuple[bool, float]:
    ups = fading[0] >= params.source_threshold, fading[1] >= params.relay_threshold
    if coin < own.share * COIN_SIDES:
        return advantage_at(own.quick, ups, fading[0], fading[1], state[0]) > 0, 0.0
    return advantage_at(own.slow, ups, fading[0], fading[1], state[0]) > 0, 0.0


class Informed(Baseline):
    """It follows `Advantages`, which under correlation look at both SNRs."""

    def __init__(self, scenario: Scenario, own: Advantages) -> None:
        needs = BOTH_SNRS if scenario.correlation else {}
        choose: Any = _choose
        super().__init__("exact", "Exact optimum", scenario, choose, own, seed=0, needs=needs)
        self.blind = not needs
        self.label += ", seeing both SNRs" * self.sees_more

    def decide(self, observations: ArrayLike, slots: ArrayLike = 0) -> tuple[Floats, Floats]:
        seen = np.atleast_2d(np.asarray(observations, np.float32))
        self.check_shape(seen)
        if not self.blind and (seen[:, 1] > 0)[seen[:, 2] == 0].any():
            raise without_snrs(self.name, "these show no SNR of the relay's link")
        slow, quick, share = self.parameters
        first, second = (advantages_in(advantage, seen) > 0 for advantage in (slow, quick))
        probabilities = np.where(first == second, first, np.where(second, share, 1 - share))
        return probabilities, np.full(len(seen), self.scenario.relay_snr)

    def check_shape(self, shown: NDArray[Any]) -> None:
        super().check_shape(shown)
        if not self.blind and shown.shape[-1] == 4:
            raise without_snrs(self.name, "these lack the SNR of the source's link")

    def check_fits(self, scenario: Scenario) -> None:
        super().check_fits(scenario)
        if scenario.mode != "fixed":
            raise ValueError(f"the policy was made for fixed mode, not for {scenario.mode} mode")

    def shown_in(self, scenario: Scenario) -> Scenario:
        self.check_fits(scenario)
        return scenario.replace(**self.needs)

    def chooser(self) -> Callable[..., tuple[bool, float]]:
        return _choose
