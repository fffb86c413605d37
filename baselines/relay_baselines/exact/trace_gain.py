"""The best mean reward of a repeated trace at one price, for an agent that knows all rows ahead.

A row is one of four *symbols*: 1 if the source's link is up, plus 2 if the relay's is. The rows
repeat for ever, as they do in the env, and one pass over them is a *lap*.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.engine.chains import reachable_table
from relay_gym import Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.support import Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled

Symbols = NDArray[np.uint8]

_DIGITS = 8  # states that agree this far are one
_WORK = 2 * 10**9  # rows times states, which all laps together may take
_MOST_LAPS = 200
_ROUGH, _LAPS_IF_ROUGH = 1e-4, 4  # a gain that is open by this share gets that many in any case
_STRETCH = 2 * 10**7  # rows times states, between two looks at the clock and at Ctrl-C
_LEAST_FLUID_ROWS, _FLUID_LAPS = 2**18, 3
_AS_STATES = 80  # a fluid row takes as long as one of so many states


class Gain(NamedTuple):
    """It lies between `low` and `high`, and only `high` is a bound."""

    high: float
    low: float
    work: int  # that it took, in rows times states


class SymbolTable(NamedTuple):
    """Each array is indexed by symbol, link and state."""

    after: NDArray[np.uint32]
    delivered: Floats
    queue: Floats


@functools.lru_cache(maxsize=16)
def transition_table(scenario: Scenario, most: int) -> SymbolTable | None:
    """Among the states that the env's own dynamics reach. None if there are more than `most`."""
    dynamics = dynamics_of(scenario)
    snrs = [np.full(dynamics.links, snr).tolist() for snr in (0.0, math.inf)]
    fadings = [(snrs[symbol & 1], snrs[symbol >> 1], snrs[0]) for symbol in range(4)]
    unit = min(scenario.source_rate, scenario.relay_rate)

    def branches(state: list[float]) -> Iterator[tuple[list[float], tuple[float, ...]]]:
        for fading, link in itertools.product(fadings, (0.0, 1.0)):
            after = state.copy()
            outcome = dynamics.step(dynamics.params, after, fading, (link, 0.0))
            yield after, (outcome[0], outcome[4])

    # A uniform start holds whole packets, which a run from empty reaches too.
    queues = 0, 0 if scenario.initial_queue == "uniform" else scenario.initial_queue
    starting = (dynamics_of(scenario.replace(initial_queue=queue)) for queue in queues)
    starts = [each.start(np.random.default_rng(0), 1)[0].tolist() for each in starting]
    found = reachable_table(starts, branches, most, lambda x: (round(x[0] / unit, _DIGITS), *x[1:]))
    if found is None:
        return None
    after, event, measures = found[1]
    arrays = after.astype(np.uint32), measures[event, 0], measures[event, 1]
    return SymbolTable(*(np.ascontiguousarray(x.T).reshape(4, 2, -1) for x in arrays))


@lazily_compiled
def _back(symbols: Symbols, after: NDArray[np.uint32], reward: Floats, values: Floats) -> Floats:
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


def exact_gain(
    symbols: Symbols, table: SymbolTable, worth: float, price: float, tolerance: float
) -> Gain:
    """The best mean of `worth` × delivered − `price` × queue, by value iteration.

    Whatever the values, no cycle earns more in a lap than the most by which a lap raises one, and
    the best earns no less than the least.
    """
    reward, states = worth * table.delivered - price * table.queue, table.after.shape[2]
    step = max(1, _STRETCH // states)

    def lap(rows: Symbols, values: Floats) -> tuple[Floats, float]:
        """The values, less a total that is kept apart so that they keep their digits."""
        total = 0.0
        for end in range(len(rows), 0, -step):
            values = _back(rows[max(0, end - step) : end], table.after, reward, values)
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


class _Total(NamedTuple):
    """The best total so far: its value at an empty queue, and its pieces from the steepest on."""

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
    symbols: Symbols, ends: Indices, pieces: Floats, rates: Floats, worth: float, price: float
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


def fluid_gain(
    symbols: Symbols, rates: Floats, size: float, worth: float, price: float, tolerance: float
) -> Gain:
    """The gain if the links could split a slot and its packets: a little higher, in any buffer.

    `rates` are the source's and the relay's, and `size` is the buffer's, in bits.

    Bits are paid for as they arrive. The best total so far is then concave in the queue, and is
    kept as its *pieces*, each with a length and a slope. A slot adds one piece, which reaches from
    what the relay could send to what the source could. What then lies outside the buffer is cut
    off, and all slopes fall by the price. So the pieces of one symbol stay sorted by age.
    """
    symbols = np.tile(symbols, -(-_LEAST_FLUID_ROWS // len(symbols)))
    counts = [np.count_nonzero(symbols == symbol) for symbol in (1, 2, 3)]
    total, best, work = _Total(0.0, np.zeros(1), np.array([size])), np.inf, 0
    for _ in range(_FLUID_LAPS):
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
