"""The gain of a repeated trace, by backward passes over (row, state)."""

from typing import Any

import numpy as np

from relay_baselines.exact.hindsight.moves import Moves
from relay_baselines.exact.hindsight.prices import Gain
from relay_gym.support import Floats, progress
from relay_gym.support.compiler import lazily_compiled

_WORK = 2 * 10**9  # rows times states, which all laps together may take
_MOST_LAPS = 200
_ROUGH, _LAPS_IF_ROUGH = 1e-4, 4  # a gain that is open by this share gets that many in any case
_STRETCH = 2 * 10**7  # rows times states, between two looks at the clock and at Ctrl-C


@lazily_compiled
def _back(symbols: Any, after: Any, reward: Floats, values: Floats) -> Floats:
    """The best total from each state before these rows, given the `values` of those after them."""
    later, now = values.copy(), np.empty_like(values)
    for row in range(len(symbols) - 1, -1, -1):
        to, paid = after[symbols[row]], reward[symbols[row]]
        for state in range(len(now)):
            source, relay = (
                paid[0, state] + later[to[0, state]],
                paid[1, state] + later[to[1, state]],
            )
            now[state] = source if source > relay else relay
        later, now = now, later
    return later


def gain(symbols: Any, moves: Moves, worth: float, price: float, tolerance: float) -> Gain:
    """The best mean of `worth` × delivered − `price` × queue.

    Whatever the values, no cycle earns more in a lap than the most by which a lap raises one, and
    the best earns no less than the least.
    """
    reward, states = worth * moves.delivered - price * moves.queue, moves.after.shape[2]
    step = max(1, _STRETCH // states)

    def lap(rows: Any, values: Floats) -> tuple[Floats, float]:
        """The values, less a total that is kept apart so that they keep their digits."""
        total = 0.0
        for end in range(len(rows), 0, -step):
            values = _back(rows[max(0, end - step) : end], moves.after, reward, values)
            total, values = total + values[0], values - values[0]
            progress.pulse()
        return values, total

    values, _ = lap(symbols[: len(symbols) // 16], np.zeros(states))
    low, high = 0.0, np.inf
    affordable = _WORK // ((len(symbols) + 10**5) * states)
    for done in range(1, _MOST_LAPS + 1):
        raised, total = lap(symbols, values)
        rise = raised - values
        low, high = max(low, total + rise.min()), min(high, total + rise.max())
        allowed = max(affordable, _LAPS_IF_ROUGH * (high - low > _ROUGH * high))
        if high - low <= tolerance * len(symbols) or done >= allowed:
            break
        # The best cycle may span several laps, and then whole steps would circle for ever.
        values = values + (rise if done <= 2 else rise / 2)
    return Gain(float(high / len(symbols)), float(low / len(symbols)), done * len(symbols) * states)
