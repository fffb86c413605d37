"""The tables in which post-decision values are learned, and where a state falls in them.

A table has one or two axes, such as a queue and a link's capacity, and is read by linear
interpolation between knots. The value of a state is the sum over all tables.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from relay_agents.training.relays.traits import Scales
from relay_gym import Scenario
from relay_gym.channels.identity import has_independent_slots
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.network import slot
from relay_gym.scenario.rules import network_field
from relay_gym.support import Floats, Indices, Observations

# Fitting costs the cube of this. Tables that would pass it are left out, the least useful first.
_MOST_CELLS = 1600
# With more relays, each is paired with the sum of all queues, and not with each other one.
_MOST_PAIRED = 4
# Two knots that are closer than this share of their axis's unit stand on either side of a jump.
_JUMP = 2e-3
# The knots of a link's capacity, as steps from its rate. A step is its typical change in a slot.
_AROUND_THE_RATE = np.array([-4, -2, -1, -0.4, 0.4, 1, 2, 4, 8])


class Cells(NamedTuple):
    """For each state, a row of the cells that it touches, and a row of their weights."""

    at: Indices
    weights: Floats

    def read(self, values: Floats) -> Floats:
        """The value of each state, from a value, or a row of values, for each cell."""
        return np.asarray(np.einsum("sc,sc...->s...", self.weights, values[self.at]))


# From the rows of the observations that show the queues, and of those that show the fading.
_Coordinate = Callable[[Observations, Observations], Observations]


@dataclass(frozen=True, eq=False)
class _Axis:
    knots: Floats
    unit: float
    of: _Coordinate
    on_knots: bool = False  # whether no value lies between two

    def locate(self, queues: Observations, fading: Observations) -> Cells:
        place = np.interp(self.of(queues, fading), self.knots, np.arange(len(self.knots)))[:, None]
        if self.on_knots:
            return Cells(np.rint(place).astype(np.intp), np.ones_like(place))
        below = np.minimum(place.astype(np.intp), len(self.knots) - 2)
        return Cells(np.hstack([below, below + 1]), np.hstack([below + 1 - place, place - below]))

    def roughness(self) -> Floats:
        """A quadratic form that charges bends, and far less slopes. A jump is no bend."""
        gaps = np.diff(self.knots) / self.unit
        slopes = np.diff(np.eye(len(self.knots)), axis=0) / np.maximum(gaps, 0.25)[:, None]
        bends = np.diff(slopes[gaps > _JUMP], axis=0)
        return np.asarray(bends.T @ bends + 0.1 * slopes.T @ slopes)


_Table = tuple[_Axis, ...]


class Tables:
    """The tables that suit a scenario. Its channel is in them only if it has memory."""

    def __init__(self, scenario: Scenario, scales: Scales) -> None:
        self._rows = dynamics_of(scenario).rows
        self._tables: list[_Table] = []
        for group in _groups(scenario, scales):
            if not self._tables or sum(map(_size, [*self._tables, *group])) <= _MOST_CELLS:
                self._tables += group
        *self._starts, self.size = itertools.accumulate(map(_size, self._tables), initial=0)

    def locate(self, queues: Observations, fading: Observations) -> Cells:
        """The states made of the queues in some observations, and the fading in others."""
        rows = self._rows(queues), self._rows(fading)
        along = {axis: axis.locate(*rows) for axis in {*itertools.chain(*self._tables)}}
        parts = []
        for (first, *others), start in zip(self._tables, self._starts, strict=True):
            at, weights = along[first]
            for axis in others:
                at = np.hstack([at * len(axis.knots) + each[:, None] for each in along[axis].at.T])
                weights = np.hstack([weights * each[:, None] for each in along[axis].weights.T])
            parts.append((at + start, weights))
        return Cells(*(np.hstack(column) for column in zip(*parts, strict=True)))

    def roughness(self) -> Floats:
        blocks = []
        for table in self._tables:
            block = np.zeros((1, 1))
            for along in (axis.roughness() for axis in table):
                block = np.kron(block, np.eye(len(along))) + np.kron(np.eye(len(block)), along)
            blocks.append(block)
        # Tables overlap, so that many sets of entries give the same values. This picks the least.
        return np.asarray(block_diag(*blocks) + 1e-3 * np.eye(self.size))


def _size(table: _Table) -> int:
    return math.prod(len(axis.knots) for axis in table)


def _groups(scenario: Scenario, scales: Scales) -> Iterator[list[_Table]]:
    """Sets of tables, the most useful first."""
    relays, remembers = range(scenario.relays), not has_independent_slots(scenario)
    if not network_field(scenario):
        queues = [_Axis(_queue_knots(scenario, scales), scales.packet, _of_queue(0))]
        if not remembers:
            yield [(queues[0],)]
    else:
        packet = scenario.source_rate
        room = min(slot.network_parameters(scenario).room, scenario.deadline or math.inf)
        room = min(room, math.ceil(3 * scales.queue / packet))
        queues = [_counted(room, packet, _of_queue(relay)) for relay in relays]
        paired = 1 < scenario.relays <= _MOST_PAIRED
        most = min(room * scenario.relays, scenario.deadline or math.inf) * packet
        total = _Axis(np.linspace(0, most, 5), packet, lambda x, _: x[..., slot.QUEUE].sum(axis=1))
        yield [*itertools.combinations(queues, 2)] if paired else [(x, total) for x in queues]
        if scenario.deadline:
            ages = [
                _counted(scenario.deadline, 1, _of_oldest(x, scenario.deadline)) for x in relays
            ]
            yield [*zip(queues, ages, strict=True)]
            yield [*itertools.combinations(ages, 2)] if paired else []
    if remembers:
        links = [_links(scenario, scales, x) for x in relays]
        yield [(queues[x], link) for x in relays for link in links[x]]
        # No choice moves the links. But what they are worth together would else be credited to
        # the queue, which hints at them.
        yield links


def _of_queue(relay: int) -> _Coordinate:
    return lambda rows, _: rows[:, relay, slot.QUEUE]


def _of_oldest(relay: int, deadline: int) -> _Coordinate:
    return lambda rows, _: (rows[:, relay, -deadline:] * np.arange(1, deadline + 1)).max(axis=1)


def _counted(most: float, unit: float, of: _Coordinate) -> _Axis:
    counts = np.unique(np.round(np.linspace(0, max(most, 1), 9)))
    return _Axis(counts * unit, unit, of, on_knots=len(counts) > most)


def _links(scenario: Scenario, scales: Scales, relay: int) -> _Table:
    """The capacity of each of a relay's two links, or its flag where that is all one sees."""

    def flag(column: int) -> _Axis:
        return _Axis(np.arange(2.0), 1, lambda _, rows: rows[:, relay, column], on_knots=True)

    def capacity(column: int, mean: float, spread: float, rate: float | None) -> _Axis:
        knots = mean + spread * np.linspace(-2, 2, 7)
        if rate is not None:  # what counts is how soon the link will cross it
            spread *= min(1.0, 2 * math.sqrt(1 - scenario.correlation**2))
            knots = rate + spread * _AROUND_THE_RATE
        return _Axis(knots, spread, lambda _, rows: rows[:, relay, column])

    relay_rate = scenario.relay_rate if scenario.mode == "fixed" else None
    source = slot.SOURCE_CAPACITY, scales.source_mean, scales.source_spread, scenario.source_rate
    onward = slot.RELAY_CAPACITY, scales.capacity_mean, scales.capacity_spread, relay_rate
    return (
        capacity(*source) if scenario.observe_source_snr else flag(slot.SOURCE_UP),
        capacity(*onward) if scenario.observe_snr else flag(slot.RELAY_UP),
    )


def _queue_knots(scenario: Scenario, scales: Scales) -> Floats:
    """Close together at both ends of the buffer, where the values bend most."""
    packet, top = scenario.source_rate, min(scenario.buffer_size or math.inf, 3 * scales.queue)
    if scenario.mode == "fixed":
        step = max(scales.packet / 2, packet / 16)
    else:
        step = min(max(scales.packet / 4, packet / 16), top / 24)
    marks = [0.0]
    while marks[-1] < top:
        marks.append(marks[-1] + step * max(1, round(marks[-1] / step / 8)))
    knots = np.array(marks)
    if top != scenario.buffer_size:
        return knots
    knots = np.append(knots[knots < top / 2], top - knots[knots <= top / 2])
    # The values jump where one packet less would fit.
    jumps = top - packet * np.arange(1, min(4, top / packet + 1e-6))
    knots = knots[np.abs(knots[:, None] - jumps).min(axis=1, initial=math.inf) > step / 4]
    sides = jumps[:, None] + _JUMP * scales.packet * np.array([0.01, 0.5])
    return np.unique(np.concatenate([[0.0], knots, sides.ravel()]))
