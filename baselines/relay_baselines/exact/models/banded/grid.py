"""A scenario as a finite problem: states for the queue, and a quadrature over the channel.

**The queue.** In fixed mode it moves on a lattice, and the states are exact. In mixed and power
modes it is continuous. The buffer is cut into *cells*, whose edges and middles are the states. A
queue between two states is shared between them, which keeps its mean. The lengths 0, S_0, 2·S_0,
... have a probability of their own, and are edges. What a queue is worth jumps just above 0, and
just above each length from which whole packets fill the buffer. Such a *jump* has a state on either
side, and nothing is shared across it.

**The channel.** Each outage state (O_S, O_R) covers a range of the capacity log2(1 + r), which is
cut into *panels*. A policy is asked at the ends and the middle of each. A capacity that has a
probability of its own, as in a channel with a few levels, is a panel of no width.
"""

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.exact.engine.model import NotExact
from relay_gym import Scenario
from relay_gym.channels.identity import law_of, per_scenario
from relay_gym.channels.laws import Distribution, Empirical, outage_threshold
from relay_gym.dynamics.one_relay.slot import OBSERVATION_SLACK, SlotParameters, slot_parameters
from relay_gym.dynamics.outcome import Pricing, pricing_of
from relay_gym.support import LN2, Flags, Floats, Indices

MAX_STATES = 250_000
MAX_CELLS = 50_000
MAX_BAND = 30_000_000  # states × the states within one slot's reach

_JUMPS = 32  # below the top so many packets, the jumps have faded
_APART = 4 * OBSERVATION_SLACK  # a policy can tell lengths apart that differ by this share

_TAIL = 1e-10
_LEAST_ATOM = 1 / 256

_PANELS = 24
_FIXED_QUERIES = 65_000
# Before any cell is refined: so many in the whole buffer, or in each packet if that is fewer.
_FIRST_CELLS, _ROUGH_CELLS = (256, 32), (96, 8)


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
        raise _too_large("source_rate and relay_rate share no common unit: round them")
    return scenario.source_rate / fraction.numerator


def _lattice(scenario: Scenario, size: float) -> Grid:
    """The multiples of the rates' common unit, and their shifts by an odd `initial_queue`."""
    unit = lattice_unit(scenario)
    start = scenario.initial_queue
    offset = 0.0 if isinstance(start, str) else start % unit
    offsets = [0.0] if min(offset, unit - offset) < 1e-7 * unit else [0.0, offset]
    states = (size / unit + 1) * len(offsets)
    reach = (scenario.source_rate + scenario.relay_rate) / size * states
    if states > MAX_STATES or states * min(reach, states) > MAX_BAND:
        raise _too_large(
            f"a buffer of {size:g} bits in steps of {unit:g} has {states:,.0f} states: "
            "shrink buffer_size or round the rates"
        )
    levels = _repeated(offsets, unit, size)
    nowhere = np.zeros(len(levels), bool)
    return _grid(levels, nowhere, nowhere, snap=unit / 4)


def _cells(scenario: Scenario, size: float, per_packet: int) -> Grid:
    """About `per_packet` cells that repeat with each packet, so that arrivals are exact."""
    packet = scenario.source_rate
    if size / packet * per_packet > MAX_CELLS:
        raise _too_large(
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


def _halved(edges: Floats, jumps: Flags, snap: float) -> Grid:
    places = np.flatnonzero(~jumps[:-1]) + 1
    levels = np.insert(edges, places, (edges[places - 1] + edges[places]) / 2)
    middles = np.insert(np.zeros(len(edges), bool), places, True)
    return _grid(levels, middles, np.insert(jumps, places, False), snap)


def _repeated(offsets: ArrayLike, period: float, size: float) -> Floats:
    """The sorted `offsets`, and their shifts by whole periods, up to `size`."""
    levels = np.add.outer(period * np.arange(math.floor(size / period) + 2), offsets).ravel()
    return np.asarray(np.minimum(levels[levels <= size + 1e-7 * period], size))


def _grid(levels: Floats, middles: Flags, jumps: Flags, snap: float) -> Grid:
    bucket = max(float(levels[-1]), snap) / (2 * len(levels))
    buckets = np.searchsorted(levels, bucket * np.arange(2 * len(levels) + 2), "right") - 1
    growth = np.exp2(np.diff(levels, append=levels[-1]))
    return Grid(levels, middles, jumps, growth, buckets, bucket, snap)


def _too_large(cause: str) -> NotExact:
    return NotExact.because(
        f"the problem is too large for an exact answer ({cause}); the limit is {MAX_STATES:,} "
        f"states or {MAX_CELLS:,} cells, and {MAX_BAND:,} possible moves between them"
    )


@dataclass(frozen=True)
class Segment:
    """One outage state, whose far tails are lumped at `low` and `high`."""

    source_up: bool
    relay_up: bool
    share: float  # the probability of this O_S
    relay: Distribution
    threshold: float
    low: float
    high: float
    atoms: Floats  # the SNRs that have a probability of their own
    chances: Floats  # those probabilities, given O_S
    table: tuple[Floats, Floats] | None = None  # of `cumulative`

    def tabulated(self) -> "Segment":
        """The same with a table, since scipy's distributions are slow. It is good to about 1e-8."""
        if isinstance(self.relay, Empirical):
            return self
        capacity = self.low + (self.high - self.low) * np.linspace(0, 1, 2**14) ** 2
        capacity[-1] = self.high
        return dataclasses.replace(self, table=(capacity, self.cumulative(capacity)))

    def cumulative(self, capacity: Floats) -> Floats:
        """A distribution function without the atoms, from the tail that keeps its digits."""
        if self.table is not None:
            return np.asarray(np.interp(capacity, *self.table))
        ends = (self.threshold, np.inf) if self.relay_up else (0.0, self.threshold)
        snr = np.expm1(capacity * LN2)
        snr = np.where(capacity <= self.low, ends[0], np.where(capacity >= self.high, ends[1], snr))
        tail = -self.relay.above(snr) if self.relay_up else self.relay.below(snr)
        if len(self.atoms):
            tail = tail - np.append(0.0, self.chances.cumsum())[np.searchsorted(self.atoms, snr)]
        return np.asarray(self.share * tail)

    def quarters(self, left: Floats, right: Floats) -> Floats:
        """The probabilities of the four quarters of some panels."""
        edges = np.linspace(left, right, 5, axis=1)
        masses = np.diff(self.cumulative(edges))
        return np.where(masses > (1e-14 if len(self.atoms) else 0.0), masses, 0.0)

    def effort(self) -> tuple[Floats, Floats]:
        """A fine row of capacities, and the integral of density^(1/3) up to each.

        Panels that hold equal parts of that integral give the least error of second order.
        """
        pilot = np.linspace(self.low, self.high, 1025)
        parts = np.cbrt(self.quarters(pilot[:-1], pilot[1:]).sum(axis=1) * np.diff(pilot) ** 2)
        return pilot, np.concatenate([[0.0], np.cumsum(parts + parts.mean() / 100)])


class Panels(NamedTuple):
    """A row for each panel."""

    segment: Indices
    source_up: Flags
    relay_up: Flags
    capacity: Floats  # at the left end, the middle and the right end
    mass: Floats  # of each quarter


@per_scenario
def _segments(scenario: Scenario) -> list[Segment]:
    """The outage states that can occur."""
    law, relay_rate = law_of(scenario), scenario.relay_rate
    possible, threshold = law.outage_states(relay_rate) > 0, outage_threshold(relay_rate)
    found = []
    for source_up, relay_up in itertools.product((False, True), repeat=2):
        share, relay = law.branches()[source_up]
        low, high = (float(np.log1p(snr) / LN2) for snr in relay.span(_TAIL))
        if relay_up:
            low = max(low, relay_rate)
            high = high if high > low else low + min(low, high) / 10
        else:
            high = min(high, relay_rate * (1 - 1e-6))
            low = low if 0 < low < high else high * 1e-9
        if possible[int(source_up), int(relay_up)]:
            atoms, chances = _atoms(relay)
            own = (atoms >= threshold) == relay_up
            ranges = (threshold, low, high, atoms[own], chances[own])
            found.append(Segment(source_up, relay_up, share, relay, *ranges))
    return found if scenario.mode == "fixed" else [segment.tabulated() for segment in found]


def _atoms(relay: Distribution) -> tuple[Floats, Floats]:
    if not isinstance(relay, Empirical):
        return np.zeros(0), np.zeros(0)
    stride = max(1, int(len(relay.samples) * _LEAST_ATOM))
    values = np.unique(relay.samples[::stride])
    chances = relay.below(np.nextafter(values, np.inf)) - relay.below(values)
    return values[chances >= _LEAST_ATOM], chances[chances >= _LEAST_ATOM]


@per_scenario
def _panels(scenario: Scenario, count: int) -> Panels:
    """Cut the outage states into panels.

    In fixed mode each gets `count` of them, however rare it is. Otherwise the two that share an
    O_S share that number. A count of 0 leaves one point, for a policy that ignores r(i).
    """
    states, evenly = _segments(scenario), scenario.mode == "fixed"
    efforts = [segment.effort() for segment in states] if count else []
    parts = []
    for index, segment in enumerate(states):
        edges = np.array([segment.low, segment.high])
        if count:
            pilot, effort = efforts[index]
            peers = zip(states, efforts, strict=True)
            total = sum(x[-1] for peer, (_, x) in peers if peer.source_up == segment.source_up)
            own = count if evenly or total == 0 else max(2, round(count * effort[-1] / total))
            inner = np.interp(np.linspace(0, effort[-1], own + 1)[1:-1], effort, pilot)
            edges = np.union1d(edges, inner)
        mass = segment.quarters(edges[:-1], edges[1:])
        capacity = np.linspace(edges[:-1], edges[1:], 3, axis=1)
        points, chances = np.log1p(segment.atoms) / LN2, segment.share * segment.chances
        if not count:
            points, chances = edges.mean(keepdims=True), np.array([mass.sum() + chances.sum()])
            mass = np.zeros_like(mass)
        kept = mass.any(axis=1)
        capacity = np.vstack([capacity[kept], np.outer(points, np.ones(3))])
        mass = np.vstack([mass[kept], np.outer(chances, np.full(4, 0.25))])
        labels = (index, segment.source_up, segment.relay_up)
        parts.append((*(np.full(len(mass), label) for label in labels), capacity, mass))
    return Panels(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class QueueModel:
    """`params` has the buffer of the grid, which stands in for an unlimited one."""

    scenario: Scenario
    params: SlotParameters
    grid: Grid
    segments: list[Segment]
    panels: Panels
    highest_rate: float

    @property
    def on_lattice(self) -> bool:
        return self.scenario.mode == "fixed"

    @functools.cached_property
    def pricing(self) -> Pricing:
        return pricing_of(self.scenario)

    @property
    def states(self) -> int:
        return len(self.grid.levels)

    @property
    def saturated(self) -> int:
        """A state from which, in a stand-in buffer, one slot reaches neither end."""
        return int(np.searchsorted(self.grid.levels, self.params.buffer_size / 2))

    @property
    def top_quarter(self) -> Flags:
        return self.grid.levels > 0.75 * self.params.buffer_size

    @functools.cached_property
    def reach(self) -> tuple[int, int]:
        """How many states down and up one slot can move the queue."""
        levels, index = self.grid.levels, np.arange(self.states)
        down = index - np.searchsorted(levels, levels - self.highest_rate) + 1
        up = np.searchsorted(levels, levels + self.params.source_rate) - index
        return int(down.max()), int(up.max())

    @property
    def moves(self) -> int:
        return self.states * min(self.states, sum(self.reach))

    def start(self, queue: float | str) -> Floats:
        """The distribution of the first state, for a value of `initial_queue`."""
        levels, shares = self.grid.levels, np.zeros(self.states)
        if not isinstance(queue, str):
            low, high, share = locate(self.grid, queue)
            np.add.at(shares, [low, high], [1 - share, share])
        elif self.on_lattice:
            shares[:: round(self.params.source_rate / levels[1])] = 1
        else:
            shares[1:] = np.gradient(levels)[1:]
        return shares / shares.sum()

    def discount(self, throughput: float) -> float:
        """A rate far below any at which a queue with this throughput moves."""
        return 1e-12 * (max(throughput / self.params.source_rate, 1e-280) if throughput else 1.0)

    def with_panels(self, count: int) -> "QueueModel":
        return dataclasses.replace(self, panels=_panels(self.scenario, count))

    def split(self, middles: Flags) -> "QueueModel":
        """With the cells around these middles cut in two. It keeps every state."""
        grid, edges = self.grid, ~self.grid.middles | middles
        finer = _halved(grid.levels[edges], grid.jumps[edges], grid.snap)
        return dataclasses.replace(self, grid=finer)


def highest_rate(scenario: Scenario) -> float:
    """The most bits that the relay sends in one slot."""
    if scenario.mode == "fixed":
        return scenario.relay_rate
    capacity = max(segment.high for segment in _segments(scenario))
    boost = scenario.peak_power / scenario.relay_snr if scenario.mode == "power" else 1.0
    return math.log1p(math.expm1(capacity * LN2) * boost) / LN2


def stand_in_size(scenario: Scenario, packets: int = 64) -> float:
    """The first buffer size to try in place of an unlimited one, a whole number of packets."""
    return scenario.source_rate * max(
        packets, math.ceil(4 * highest_rate(scenario) / scenario.source_rate)
    )


def queue_model(
    scenario: Scenario, size: float, *, blind: bool = False, rough: bool = False
) -> QueueModel:
    """The model with a buffer of `size` bits.

    `blind` suits a fixed-rate policy that ignores r(i), and `rough` a grid with few cells.
    """
    if scenario.mode == "fixed":
        grid = _lattice(scenario, size)
        count = min(max(_FIXED_QUERIES // (8 * len(grid.levels)), 4), 128)
        count *= scenario.observe_snr and not blind
    else:
        in_all, most = _ROUGH_CELLS if rough else _FIRST_CELLS
        per_packet = min(in_all * scenario.source_rate / size, most)
        grid = _cells(scenario, size, 2 ** max(0, round(math.log2(per_packet))))
        count = _PANELS
    params = slot_parameters(scenario)._replace(buffer_size=size)
    channel = _segments(scenario), _panels(scenario, count), highest_rate(scenario)
    model = QueueModel(scenario, params, grid, *channel)
    if not model.on_lattice and model.moves > MAX_BAND:
        raise _too_large(
            f"a buffer of {size:g} bits needs {model.moves:,} moves: shrink buffer_size"
        )
    return model
