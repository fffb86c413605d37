"""The gain if the links could split a slot and its packets: a little higher, at any buffer's size.

Bits are paid for as they arrive. The best total so far is then concave in the queue, and is kept
as its *pieces*, each with a length and a slope. A slot adds one piece, which reaches from what the
relay could send to what the source could. What then lies outside the buffer is cut off, and all
slopes fall by the price. So the pieces of one symbol stay sorted by age.
"""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.hindsight.prices import Gain
from relay_gym.support import Floats, progress
from relay_gym.support.compiler import lazily_compiled

_LEAST_ROWS, _LAPS = 2**18, 3
_AS_STATES = 80  # a row takes as long as one of so many states


class _Total(NamedTuple):
    """Its value at an empty queue, and its pieces from the steepest on."""

    empty: float
    slopes: Floats
    lengths: Floats

    def at(self, queues: Floats) -> Floats:
        heights = np.cumsum(np.append(self.empty, self.slopes * self.lengths))
        return np.interp(queues, self.corners, heights)

    @property
    def corners(self) -> Floats:
        return np.cumsum(np.append(0.0, self.lengths))


@lazily_compiled
def _forward(
    symbols: Any, ends: Any, pieces: Floats, rates: Floats, worth: float, price: float
) -> float:
    """Change the pieces in place, and return the rise at an empty queue.

    `ends[:, symbol]` are the places of that symbol's oldest piece, and of the one after its newest.
    Symbol 0 adds none, and holds those of the lap before. Slopes are stored as of row 0.
    """
    rise = 0.0
    for row in range(len(symbols)):
        symbol = symbols[row]
        if symbol == 0:
            continue
        offered, sent = rates[0] * (symbol & 1), rates[1] * (symbol >> 1)
        pieces[ends[1, symbol], 0] = worth * offered / (offered + sent) + price * row
        pieces[ends[1, symbol], 1] = offered + sent
        ends[1, symbol] += 1
        for side in range(2):  # the flattest go past the buffer's top, and the steepest below 0
            left, sign = (offered, -1) if side == 0 else (sent, 1)
            while left > 0.0:
                chosen = at = -1
                for kind in range(4):
                    end = ends[side, kind] - side
                    held = ends[0, kind] < ends[1, kind]
                    if held and (at < 0 or sign * pieces[end, 0] > sign * pieces[at, 0]):
                        chosen, at = kind, end
                if at < 0:
                    break
                cut = min(left, pieces[at, 1])
                left -= cut
                pieces[at, 1] -= cut
                rise += side * cut * (pieces[at, 0] - price * row)
                if pieces[at, 1] <= 0.0:
                    ends[side, chosen] -= sign
    return rise


def gain(
    symbols: Any, rates: Floats, size: float, worth: float, price: float, tolerance: float
) -> Gain:
    """As `laps.gain`, for the source's and the relay's rate and a buffer of `size` bits."""
    symbols = np.tile(symbols, -(-_LEAST_ROWS // len(symbols)))
    counts = [np.count_nonzero(symbols == symbol) for symbol in (1, 2, 3)]
    total, best, work = _Total(0.0, np.zeros(1), np.array([size])), np.inf, 0
    for _ in range(_LAPS):
        edges = np.cumsum([0, len(total.slopes), *counts])
        ends, pieces = np.array([edges[:4], [edges[1], *edges[1:4]]]), np.empty((edges[4], 2))
        pieces[: edges[1]] = np.column_stack([total.slopes, total.lengths])[::-1]
        rise = _forward(symbols, ends, pieces, rates, worth, price)
        slopes, lengths = np.concatenate([pieces[start:stop] for start, stop in ends.T]).T
        order = np.argsort(-slopes)
        raised = _Total(rise, slopes[order] - price * len(symbols), lengths[order])
        corners = np.append(total.corners, raised.corners)
        rises = raised.at(corners) - total.at(corners)
        best, total = min(best, rises.max()), raised._replace(empty=0.0)
        work += _AS_STATES * len(symbols)
        progress.pulse()
        if np.ptp(rises) <= tolerance * len(symbols):
            break
    return Gain(float(best / len(symbols)), float(rises.min() / len(symbols)), work)
