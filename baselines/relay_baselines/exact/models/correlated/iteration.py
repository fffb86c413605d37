"""The optimal values at a price of delay, by policy iteration."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.models.correlated.equations import Chain
from relay_baselines.exact.models.correlated.links import Grid, applied
from relay_baselines.exact.models.correlated.moves import Moves
from relay_gym.metrics import Means
from relay_gym.support import Floats, progress
from relay_gym.support.compiler import lazily_compiled

_TOLERANCE, _ROUNDING = 2e-5, 1e-13
_TIGHT = 1e-8  # where many plans are all but tied, so that the taste for short queues decides
_HOLDING = 1e-5  # of the scale: the most that a taste for short queues may cost
_MOST_ROUNDS, _PATIENCE = 80, 12


class Values(NamedTuple):
    """In bits, by stage and on the grid."""

    price: float
    now: Floats  # before the choice
    ahead: Floats  # the mean of `now` over the next slot's SNRs
    odds: Floats  # 1 where the relay is the better choice
    most: float  # no policy has a greater priced throughput on this grid


class Problem(NamedTuple):
    """`scale` is the smaller of the throughput and what outages take from it, roughly."""

    moves: Moves
    grid: Grid
    max_delay: float
    scale: float

    def rewards(self, price: float) -> Floats:
        """A minute price on each bit picks, among equally good plans, that of short queues."""
        slot = Means(*np.moveaxis(self.moves.figures, -1, 0))
        holding = _HOLDING * self.scale / self.moves.levels[-1]
        worth = (1 + price * self.max_delay) * slot.delivered - (price + holding) * slot.queue
        return np.ascontiguousarray(worth)

    def best_values(self, price: float, ahead: Floats | None = None) -> Values:
        """From the values `ahead` of a similar problem. A discount keeps the first steps short."""
        grid, after, rewards = self.grid, self.moves.after, self.rewards(price)
        discount = 0.03 if ahead is None else 1e-4
        ahead = np.zeros((len(after), *grid.shape)) if ahead is None else ahead
        tolerance = self.scale * (_TOLERANCE if grid.correlation and price else _TIGHT)
        best, least, waited = None, np.inf, 0
        for _ in range(_MOST_ROUNDS):
            for _ in range(2):  # which mends the states whose choice the last step has changed
                now, odds = _best(after, rewards, *grid.downs, ahead - ahead[0, 0, 0])
                gains = grid.next_mean(now) - (ahead - ahead[0, 0, 0])
                ahead = ahead + gains
            width = float(np.ptp(gains))
            waited = 0 if width < 0.9 * least else waited + 1
            if best is None or width < least:
                most = float(gains.max()) + _HOLDING * self.scale
                best, least = Values(price, now, ahead, odds, most), width
            if width <= tolerance + _ROUNDING * np.ptp(now) or waited > _PATIENCE:
                break
            step = Chain(grid, after, odds).values(gains - gains.mean(), discount, 3e-3)
            ahead = ahead - gains + step
            discount = max(min(discount / 8, width / np.ptp(now)), 1e-13)
            progress.pulse()
        assert best is not None
        return best

    def ahead_at(self, values: Values, source: Floats, relay: Floats) -> Floats:
        """`ahead` at any amplitudes of the two links."""
        links = self.grid
        return applied(links.source.kernel_from(source), values.now, links.relay.kernel_from(relay))


@lazily_compiled
def _best(after: Any, rewards: Any, source_down: int, relay_down: int, ahead: Any) -> Any:
    now, odds = np.empty_like(ahead), np.empty_like(ahead)
    for stage in range(len(ahead)):
        for row in range(ahead.shape[1]):
            for column in range(ahead.shape[2]):
                where = stage, int(row >= source_down), int(column >= relay_down)
                source = rewards[(*where, 0)] + ahead[after[(*where, 0)], row, column]
                relay = rewards[(*where, 1)] + ahead[after[(*where, 1)], row, column]
                now[stage, row, column], odds[stage, row, column] = (
                    max(source, relay),
                    relay > source,
                )
    return now, odds
