"""What the best choice in a slot is worth beside the one that was made, in compiled code.

It runs in every step of an env, so the values are laid out to be read in a few nanoseconds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.models.banded.chain.grid import Grid
from relay_baselines.exact.models.banded.lookahead import Plans, best_relay_outcome
from relay_gym.dynamics.one_relay.slot import POWER, SlotParameters, transfer
from relay_gym.dynamics.outcome import Pricing, reward_of
from relay_gym.support import Floats

_BUCKETS_A_PIECE, _CHUNK = 16, 256
ROWS_A_PACKET, COLUMNS, MOST_ROWS = 16, 192, 8192
_UNKNOWN, _ROUGH = 0.0, -1.0  # in place of a cell's first corner, which is stored plus 1


class Values(NamedTuple):
    """The value of a queue: a straight line on each piece of its range."""

    params: SlotParameters
    pricing: Pricing
    pieces: Floats  # a row for each: where it ends, its value at 0, and its slope
    buckets: Any  # the piece in which each multiple of 1 / `per_bit` lies
    per_bit: float
    #: If it is not 0, the best choice is made with so many bits, since the queue never runs dry.
    saturated: float
    rounding: float  # a smaller cost is none


class Powers(NamedTuple):
    """What the relay's best power gains over silence, by cells of the queue and the capacity.

    Searching the powers takes as long as many steps of an env. So a cell is filled when it is first
    met, and interpolated from then on, unless that is off by more than `tolerance` in its middle.
    """

    corners: Any  # (rows, columns, 4)
    rows_a_bit: float
    columns_a_bit: float
    tolerance: float


def pieces_of(grid: Grid, values: Floats, on_lattice: bool) -> tuple[Floats, Any, float]:
    """The `pieces`, `buckets` and `per_bit` of the function that `interpolate` gives."""
    levels = grid.levels
    if on_lattice:
        ends, slopes, at_zero = (levels[1:] + levels[:-1]) / 2, 0.0 * values, values
    else:
        # Each state has a piece that ends at it. Below a jump, the piece before ends just above it.
        slopes = np.append(0.0, np.diff(values) / np.diff(levels) * ~grid.jumps[:-1])
        ends, at_zero = (levels + grid.snap * grid.jumps)[:-1], values - slopes * levels
    count = _BUCKETS_A_PIECE * len(levels)
    per_bit = count / max(float(levels[-1]), grid.snap)
    buckets = np.searchsorted(ends, np.arange(count + 1) / per_bit * (1 - 1e-12))
    return np.stack([np.append(ends, math.inf), at_zero, slopes], 1), buckets.astype("u4"), per_bit


def value(values: Values, queue: float) -> float:
    place, last = queue * values.per_bit, len(values.buckets) - 1.0
    piece = np.uint64(values.buckets[np.uint64(np.int64(place if place < last else last))])
    while queue > values.pieces[piece, 0]:
        piece += np.uint64(1)
    return values.pieces[piece, 1] + values.pieces[piece, 2] * queue


def _reward(values: Values, outcome: Any) -> float:
    return reward_of(values.pricing, outcome[0], outcome[1], outcome[4], outcome[5])[0]


def _worth(values: Values, outcome: Any) -> float:
    return _reward(values, outcome) + value(values, outcome[4])


def _searched(values: Values, plans: Plans, queue: float, capacity: float) -> float:
    silent = _worth(values, (0.0, 0.0, 0.0, 0.0, queue, 0.0))
    return max(_worth(values, best_relay_outcome(plans, capacity, queue)) - silent, 0.0)


def _tabled(powers: Powers, queue: float, capacity: float) -> float:
    """The gain of the best power, or less than 0 if the table does not tell it."""
    down, across = queue * powers.rows_a_bit, capacity * powers.columns_a_bit
    if down >= len(powers.corners) or across >= COLUMNS:
        return _ROUGH
    row, column, corners = np.uint64(int(down)), np.uint64(int(across)), powers.corners
    down, across = down - int(down), across - int(across)
    first = corners[row, column, 0] - 1.0
    near = first + across * (corners[row, column, 1] - first)
    far = corners[row, column, 2] + across * (corners[row, column, 3] - corners[row, column, 2])
    return 0.0 if queue == 0.0 else _ROUGH if first < 0.0 else near + down * (far - near)


def _filled(values: Values, powers: Powers, plans: Plans, queue: float, capacity: float) -> float:
    """The gain that `_tabled` did not tell. If its cell is new, it is filled first."""
    row, column = int(queue * powers.rows_a_bit), int(capacity * powers.columns_a_bit)
    corners, first, total = powers.corners, 0.0, 0.0
    mark = corners[row, column, 0] if row < len(corners) and column < COLUMNS else _ROUGH
    if mark > 0.0:  # another slot has filled it since
        return _tabled(powers, queue, capacity)
    new = mark == _UNKNOWN
    for point in range(0 if new else 5, 6):  # the corners, the middle, and the one asked for
        down, across = (point // 2 * 1.0, point % 2 * 1.0) if point < 4 else (0.5, 0.5)
        at = (row + down) / powers.rows_a_bit, (column + across) / powers.columns_a_bit
        at = (min(at[0], values.params.buffer_size), at[1]) if point < 5 else (queue, capacity)
        gain = _searched(values, plans, at[0], at[1])
        if point == 0:
            first = gain
        elif point < 4:
            corners[row, column, point], total = gain, total + gain
        elif point == 4:  # the first corner comes last, since another thread may be reading
            smooth = abs((first + total) / 4 - gain) <= powers.tolerance
            corners[row, column, 0] = first + 1.0 if smooth else _ROUGH
            if smooth:
                return _tabled(powers, queue, capacity)
    return gain


def _asked(values: Values, queue: float) -> float:
    return values.saturated if values.saturated else queue


def _options(values: Values, params: Any, queue: float, fading: Any, outcome: Any) -> Any:
    """The reward and the next queue: of the source, of the relay, and of the choice that was made.

    In power mode this relay is silent.
    """
    (source_snr, relay_snr, capacity), asked = fading, _asked(values, queue)
    up = source_snr >= params.source_threshold, relay_snr >= params.relay_threshold
    source = transfer(params, asked, up[0], up[1], 0.0, capacity, False, 0.0)
    relay = (0.0, 0.0, 0.0, 0.0, asked, 0.0)
    if params.mode != POWER:
        relay = transfer(params, asked, up[0], up[1], 0.0, capacity, True, 0.0)
    rewards = _reward(values, source), _reward(values, relay), _reward(values, outcome)
    return rewards[0], source[4], rewards[1], relay[4], rewards[2], outcome[4] + (asked - queue)


def _cost(values: Values, options: Any, gain: float) -> float:
    """`gain` is that of the best power over silence."""
    source = options[0] + value(values, options[1])
    relay = options[2] + value(values, options[3]) + gain
    lost = (source if source > relay else relay) - (options[4] + value(values, options[5]))
    return lost if lost > values.rounding else 0.0


def one_cost(values: Values, queue: float, fading: Any, outcome: Any) -> float:
    """In fixed and mixed modes."""
    return _cost(values, _options(values, values.params, queue, fading, outcome), 0.0)


def one_power_cost(
    values: Values, powers: Powers, queue: float, fading: Any, outcome: Any
) -> float:
    """Less than 0 if the table does not tell it."""
    gain = _tabled(powers, _asked(values, queue), fading[2])
    options = _options(values, values.params, queue, fading, outcome)
    return _cost(values, options, gain) if gain >= 0.0 else gain


def one_searched_cost(
    values: Values, powers: Powers, plans: Plans, queue: float, fading: Any, outcome: Any
) -> float:
    gain = _filled(values, powers, plans, _asked(values, queue), fading[2])
    return _cost(values, _options(values, values.params, queue, fading, outcome), gain)


@functools.cache
def many_costs(variant: tuple[int, bool, bool]) -> Callable[..., Any]:
    """For the numbers of `params` that are compiled in, so that the first loop is vectorised."""

    def fill(
        values: Values, powers: Any, states: Any, fading: Any, outputs: Any, costs: Any
    ) -> Any:
        """Returns the longest queue, and whether the table of powers left any cost untold."""
        (source, relay, capacity), count = fading, len(costs)
        assert states.strides[0] == outputs.strides[1] == 8
        assert source.strides[0] == relay.strides[0] == capacity.strides[0] == 8
        params, queues = SlotParameters(*(variant + values.params[3:])), states.ravel()
        options, longest, untold = np.empty((6, _CHUNK)), 0.0, False
        for start in range(0, count, _CHUNK):
            size, first = min(_CHUNK, count - start), np.uint64(start)
            for at in range(size):
                lane = first + np.uint64(at)
                made = (
                    outputs[0, lane],
                    outputs[1, lane],
                    0.0,
                    0.0,
                    outputs[3, lane],
                    outputs[4, lane],
                )
                links = source[lane], relay[lane], capacity[lane]
                found = _options(values, params, queues[lane], links, made)
                options[0, at], options[1, at], options[2, at] = found[:3]
                options[3, at], options[4, at], options[5, at] = found[3:]
            for at in range(size):
                lane, gain = first + np.uint64(at), 0.0
                if params.mode == POWER:
                    gain = _tabled(powers, _asked(values, queues[lane]), capacity[lane])
                costs[lane] = _cost(values, options[:, at], gain) if gain >= 0.0 else gain
                untold |= gain < 0.0
                longest = queues[lane] if queues[lane] > longest else longest
        return longest, untold

    return fill


def search_the_rest(
    values: Values, powers: Powers, plans: Plans, states: Any, fading: Any, outputs: Any, costs: Any
) -> None:
    """Mend the costs that `many_costs` left below 0."""
    for lane in range(len(costs)):
        if costs[lane] < 0.0:
            made = outputs[0, lane], outputs[1, lane], 0.0, 0.0, outputs[3, lane], outputs[4, lane]
            links = fading[0][lane], fading[1][lane], fading[2][lane]
            costs[lane] = one_searched_cost(values, powers, plans, states[lane, 0], links, made)
