"""The queue lengths that serve as the states of the chain.

In fixed mode the queue moves on a lattice, and the states are exact.

In mixed and power modes it is continuous. The buffer is cut into cells that divide a packet evenly,
counted from the top, so that the point where a packet stops fitting is a cell's edge. Each cell's
midpoint is a state, a *knot*; a queue between two knots is shared between them, which keeps its
mean. The lengths 0, S_0, 2·S_0, ... that follow an empty buffer have a probability of their own,
and are states as well, the *atoms*. The error is of second order in the cell's width.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.errors import NotExact
from relay_gym import Scenario
from relay_gym.slot import OBSERVATION_SLACK
from relay_gym.spaces import Floats

MAX_STATES = 250_000
MAX_CELLS = 50_000
MAX_BAND = 30_000_000  # states × the states within one slot's reach

_COMFORTABLE_CELLS = 20_000
_COMFORTABLE_BAND = 10_000_000


class Grid(NamedTuple):
    """Two evenly spaced rows of queue lengths, merged into the sorted `levels`."""

    levels: Floats
    knot_start: float
    knot_step: float
    knots: NDArray[np.int64]  # the state of each knot
    atom_start: float
    atom_step: float
    atoms: NDArray[np.int64]
    snap: float  # a queue this near to a state is that state


def locate(grid: Grid, queue: float) -> tuple[int, int, float]:
    """The two states that share a queue length, and the upper one's share."""
    place = (queue - grid.knot_start) / grid.knot_step
    last = len(grid.knots) - 1
    knot = grid.knots[max(0, min(int(place + 0.5), last))]
    count = int((queue - grid.atom_start) / grid.atom_step + 0.5)
    atom = grid.atoms[max(0, min(count, len(grid.atoms) - 1))]
    near = atom if abs(grid.levels[atom] - queue) <= abs(grid.levels[knot] - queue) else knot
    if abs(grid.levels[near] - queue) <= grid.snap + OBSERVATION_SLACK * queue:
        return near, near, 0.0

    if place < 0.0:
        low, high = 0, grid.knots[0]
    elif place >= last:
        low, high = grid.knots[last], len(grid.levels) - 1
    else:
        low, high = grid.knots[int(place)], grid.knots[int(place) + 1]
    if low == high:
        return low, high, 0.0
    return low, high, min(1.0, (queue - grid.levels[low]) / (grid.levels[high] - grid.levels[low]))


def interpolate(grid: Grid, values: Floats, queue: float) -> float:
    low, high, share = locate(grid, queue)
    return float(values[low] + share * (values[high] - values[low]))


def lattice_unit(scenario: Scenario) -> float:
    """The largest number of bits that divides both rates."""
    ratio = scenario.source_rate / scenario.relay_rate
    fraction = Fraction(ratio).limit_denominator(MAX_STATES)
    if abs(fraction - ratio) > 1e-14 * ratio:
        raise _too_large("source_rate and relay_rate share no common unit: round them")
    return scenario.source_rate / fraction.numerator


def lattice(scenario: Scenario, size: float) -> Grid:
    """The multiples of the rates' common unit, and their shifts by an odd `initial_queue`."""
    unit = lattice_unit(scenario)
    start = scenario.initial_queue
    offset = 0.0 if isinstance(start, str) else start % unit
    if min(offset, unit - offset) < 1e-7 * unit:
        offset = 0.0
    states = (size / unit + 1) * (2 if offset else 1)
    reach = (scenario.source_rate + scenario.relay_rate) / size * states
    if states > MAX_STATES or states * min(reach, states) > MAX_BAND:
        raise _too_large(
            f"a buffer of {size:g} bits in steps of {unit:g} has {states:,.0f} states: "
            "shrink buffer_size or round the rates"
        )
    return _merged(size, 0.0, unit, offset, unit, snap=unit / 4)


def cells_per_packet(scenario: Scenario, size: float, typical: float, highest: float) -> int:
    """How finely to cut the queue, given a `typical` and the `highest` rate of the relay."""
    packet = scenario.source_rate
    # A relay that carries many packets a slot mostly empties the queue, and needs few cells.
    roomy = typical > 8 * packet
    wanted = 8 if roomy else 32 if scenario.mode == "mixed" else 16
    wanted_for_slow_relay = min(256, 16 * packet / max(typical, 1e-9))
    least_cells = 128 if scenario.mode == "power" and size >= 3 * packet else 512
    wanted_for_small_buffer = least_cells * packet / size
    count = 2 ** math.ceil(math.log2(max(wanted, wanted_for_slow_relay, wanted_for_small_buffer)))

    def exceeds(count: int, cells: int, band: int) -> bool:
        states = size / packet * count
        return states > cells or states * min(states, (1 + highest / packet) * count) > band

    while count > (2 if roomy else 8) and exceeds(count, _COMFORTABLE_CELLS, _COMFORTABLE_BAND):
        count //= 2
    if exceeds(count, MAX_CELLS, MAX_BAND):
        raise _too_large(
            f"a buffer of {size:g} bits needs {size / packet * count:,.0f} cells: "
            "shrink buffer_size"
        )
    return count


def cells(scenario: Scenario, size: float, per_packet: int) -> Grid:
    step = scenario.source_rate / per_packet
    first = (size - step / 2) % step
    return _merged(size, first, step, 0.0, scenario.source_rate, snap=step / 1000)


def _merged(
    size: float,
    knot_start: float,
    knot_step: float,
    atom_start: float,
    atom_step: float,
    snap: float,
) -> Grid:
    knots, atoms = (
        np.minimum(start + step * np.arange(math.floor((size - start) / step + 1e-7) + 1), size)
        for start, step in [(knot_start, knot_step), (atom_start, atom_step)]
    )
    both = np.concatenate([atoms, knots])
    _, first, states = np.unique(
        np.rint(both / knot_step * 1e7), return_index=True, return_inverse=True
    )
    of_atoms, of_knots = np.split(states, [len(atoms)])
    return Grid(both[first], knot_start, knot_step, of_knots, atom_start, atom_step, of_atoms, snap)


def _too_large(cause: str) -> NotExact:
    return NotExact.because(
        f"the problem is too large for an exact answer ({cause}); the limit is {MAX_STATES:,} "
        f"states or {MAX_CELLS:,} cells, and {MAX_BAND:,} possible moves between them"
    )
