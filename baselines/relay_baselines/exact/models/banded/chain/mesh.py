"""A quadrature over the channel of one slot.

Each outage state (O_S, O_R) covers a range of the capacity log2(1 + r), which is cut into *panels*.
A policy is asked at the ends and the middle of each. A capacity that has a probability of its own,
as in a channel with a few levels, is a panel of no width.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relay_gym import SlotLaw
from relay_gym.channels.laws import Distribution, Empirical, outage_threshold
from relay_gym.support import LN2, Flags, Floats, Indices

_TAIL = 1e-10
_LEAST_ATOM = 1 / 256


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


def segments(law: SlotLaw, relay_rate: float) -> list[Segment]:
    """The outage states that can occur."""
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
    return found


def _atoms(relay: Distribution) -> tuple[Floats, Floats]:
    if not isinstance(relay, Empirical):
        return np.zeros(0), np.zeros(0)
    stride = max(1, int(len(relay.samples) * _LEAST_ATOM))
    values = np.unique(relay.samples[::stride])
    chances = relay.below(np.nextafter(values, np.inf)) - relay.below(values)
    return values[chances >= _LEAST_ATOM], chances[chances >= _LEAST_ATOM]


def cut(states: list[Segment], count: int, *, evenly: bool) -> Panels:
    """Cut the outage states into panels.

    With `evenly`, each gets `count` of them, however rare it is. Otherwise the two that share an
    O_S share that number. A count of 0 leaves one point, for a policy that ignores r(i).
    """
    efforts = [segment.effort() for segment in states] if count else []
    parts = []
    for index, segment in enumerate(states):
        edges = np.array([segment.low, segment.high])
        if count:
            pilot, effort = efforts[index]
            peers = zip(states, efforts, strict=True)
            total: Any = sum(x[-1] for peer, (_, x) in peers if peer.source_up == segment.source_up)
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
