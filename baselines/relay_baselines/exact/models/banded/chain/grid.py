"""The queue lengths that serve as the states of the chain.

In fixed mode the queue moves on a lattice, and the states are exact.

In mixed and power modes it is continuous. The buffer is cut into *cells*, whose edges and middles
are the states. A queue between two states is shared between them, which keeps its mean. The lengths
0, S_0, 2·S_0, ... have a probability of their own, and are edges. What a queue is worth jumps just
above 0, and just above each length from which whole packets fill the buffer. Such a *jump* has a
state on either side, and nothing is shared across it.
"""

import itertools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import OBSERVATION_SLACK, slot_parameters
from relay_gym.support import Flags, Floats, Indices

MAX_STATES = 250_000
MAX_CELLS = 50_000
MAX_BAND = 30_000_000  # states × the states within one slot's reach

_JUMPS = 32  # below the top so many packets, the jumps have faded
_APART = 4 * OBSERVATION_SLACK  # a policy can tell lengths apart that differ by this share


class Grid(NamedTuple):
    """Sorted queue lengths, with a table that finds a length among them at once."""

    levels: Floats
    middles: Flags  # whether each state is the middle of a cell
    jumps: Flags  # whether a jump lies between each state and the next
    growth: Floats  # 2 to the power of the step to the next state
    buckets: Indices  # the state at or below each multiple of `bucket`
    bucket: float
    snap: float  # a queue this near to a state is that state


def state_below(grid: Grid, queue: float) -> int:
    """The highest state at or below a queue length."""
    bucket = max(0, min(int(queue / grid.bucket), len(grid.buckets) - 2))
    low, high = grid.buckets[bucket], grid.buckets[bucket + 1]
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if grid.levels[middle] <= queue else (low, middle - 1)
    return int(low)


def locate(grid: Grid, queue: float) -> tuple[int, int, float]:
    """The two states that share a queue length, and the upper one's share."""
    low = state_below(grid, queue)
    high = min(low + 1, len(grid.levels) - 1)
    under, over = queue - grid.levels[low], grid.levels[high] - queue
    if low == high or under <= min(grid.snap, over):
        return low, low, 0.0
    if over <= grid.snap or grid.jumps[low]:
        return high, high, 0.0
    return low, high, under / (under + over)


def interpolate(grid: Grid, values: Floats, queue: float) -> float:
    low, high, share = locate(grid, queue)
    return float(values[low] + share * (values[high] - values[low]))


def lattice_unit(scenario: Scenario) -> float:
    """The largest number of bits that divides both rates."""
    ratio = scenario.source_rate / scenario.relay_rate
    fraction = Fraction(ratio).limit_denominator(MAX_STATES)
    if abs(fraction - ratio) > 1e-14 * ratio:
        raise too_large("source_rate and relay_rate share no common unit: round them")
    return scenario.source_rate / fraction.numerator


def lattice(scenario: Scenario, size: float) -> Grid:
    """The multiples of the rates' common unit, and their shifts by an odd `initial_queue`."""
    unit = lattice_unit(scenario)
    start = scenario.initial_queue
    offset = 0.0 if isinstance(start, str) else start % unit
    offsets = [0.0] if min(offset, unit - offset) < 1e-7 * unit else [0.0, offset]
    states = (size / unit + 1) * len(offsets)
    reach = (scenario.source_rate + scenario.relay_rate) / size * states
    if states > MAX_STATES or states * min(reach, states) > MAX_BAND:
        raise too_large(
            f"a buffer of {size:g} bits in steps of {unit:g} has {states:,.0f} states: "
            "shrink buffer_size or round the rates"
        )
    levels = _repeated(offsets, unit, size)
    nowhere = np.zeros(len(levels), bool)
    return _grid(levels, nowhere, nowhere, snap=unit / 4)


def cells(scenario: Scenario, size: float, per_packet: int) -> Grid:
    """About `per_packet` cells that repeat with each packet, so that arrivals are exact."""
    packet = scenario.source_rate
    if size / packet * per_packet > MAX_CELLS:
        raise too_large(
            f"a buffer of {size:g} bits needs {size / packet * per_packet:,.0f} cells: "
            "shrink buffer_size"
        )
    snap = slot_parameters(scenario).tolerance
    rest = size % packet
    marks = [0.0, packet] if min(rest, packet - rest) <= snap else [0.0, rest, packet]
    offsets = [
        np.linspace(low, high, math.ceil((high - low) / packet * per_packet), endpoint=False)
        for low, high in itertools.pairwise(marks)
    ]
    edges = _repeated(np.concatenate(offsets), packet, size)

    tops = size - packet * np.arange(1, _JUMPS + 1)
    below = np.union1d(0, np.searchsorted(edges, tops[tops > snap] - snap))
    gaps = np.where(below > 0, _APART * size, _APART * packet)
    above = edges[below] + np.minimum(gaps, np.diff(edges)[below] / 2)
    jumps = np.zeros(len(edges), bool)
    jumps[below] = True
    return _halved(np.insert(edges, below + 1, above), np.insert(jumps, below + 1, False), snap)


def splittable(grid: Grid) -> Flags:
    """The middles of the cells that a policy could still tell from their halves."""
    return grid.middles & (np.gradient(grid.levels) > _APART / 4 * grid.levels + 8 * grid.snap)


def cells_around(grid: Grid, queues: Floats) -> Flags:
    """The middles of the splittable cells in which these queue lengths lie."""
    above = np.searchsorted(grid.levels, queues)
    return np.isin(np.arange(len(grid.levels)), [above - 1, above]) & splittable(grid)


def split(grid: Grid, middles: Flags) -> Grid:
    """The grid with the cells around these middles cut in two. It keeps every state."""
    edges = ~grid.middles | middles
    return _halved(grid.levels[edges], grid.jumps[edges], grid.snap)


def _halved(edges: Floats, jumps: Flags, snap: float) -> Grid:
    places = np.flatnonzero(~jumps[:-1]) + 1
    levels = np.insert(edges, places, (edges[places - 1] + edges[places]) / 2)
    middles = np.insert(np.zeros(len(edges), bool), places, True)
    return _grid(levels, middles, np.insert(jumps, places, False), snap)


def _repeated(offsets: Any, period: float, size: float) -> Floats:
    """The sorted `offsets`, and their shifts by whole periods, up to `size`."""
    levels = np.add.outer(period * np.arange(math.floor(size / period) + 2), offsets).ravel()
    return np.asarray(np.minimum(levels[levels <= size + 1e-7 * period], size))


def _grid(levels: Floats, middles: Flags, jumps: Flags, snap: float) -> Grid:
    bucket = max(float(levels[-1]), snap) / (2 * len(levels))
    buckets = np.searchsorted(levels, bucket * np.arange(2 * len(levels) + 2), "right") - 1
    growth = np.exp2(np.diff(levels, append=levels[-1]))
    return Grid(levels, middles, jumps, growth, buckets, bucket, snap)


def too_large(cause: str) -> NotExact:
    return NotExact.because(
        f"the problem is too large for an exact answer ({cause}); the limit is {MAX_STATES:,} "
        f"states or {MAX_CELLS:,} cells, and {MAX_BAND:,} possible moves between them"
    )
