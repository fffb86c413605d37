"""A quadrature over the channel of one slot.

Each outage state (O_S, O_R) covers a range of the capacity log2(1 + r), which is cut into panels.
A panel's probability is shared between its two ends so that its mean capacity is kept.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from relay_gym import SlotLaw
from relay_gym.channels.laws import Distribution, outage_threshold
from relay_gym.slot import LN2
from relay_gym.spaces import Floats

_TAIL = 1e-10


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

    def cumulative(self, capacity: Floats) -> Floats:
        """A distribution function up to a constant, taken from the tail that keeps its digits."""
        ends = (self.threshold, np.inf) if self.relay_up else (0.0, self.threshold)
        snr = np.expm1(capacity * LN2)
        snr = np.where(capacity <= self.low, ends[0], np.where(capacity >= self.high, ends[1], snr))
        tail = -self.relay.above(snr) if self.relay_up else self.relay.below(snr)
        return np.asarray(self.share * tail)

    def end_weights(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """The weights of the left and right ends of some panels."""
        start, middle, end = self.cumulative(np.stack([left, (left + right) / 2, right]))
        lower, upper = middle - start, end - middle
        return (5 * lower + upper) / 6, (lower + 5 * upper) / 6

    def effort(self) -> tuple[Floats, Floats]:
        """A fine row of capacities, and the integral of density^(1/3) up to each.

        Panels that hold equal parts of that integral give the least error of second order.
        """
        pilot = np.linspace(self.low, self.high, 1025)
        parts = np.cbrt(np.diff(self.cumulative(pilot)) * np.diff(pilot) ** 2)
        return pilot, np.concatenate([[0.0], np.cumsum(parts + parts.mean() / 100)])


@dataclass(frozen=True)
class Panels:
    """The panels of one outage state: their edges, and the weight of each edge."""

    segment: Segment
    capacity: Floats
    weight: Floats


def segments(law: SlotLaw, relay_rate: float) -> list[Segment]:
    """The outage states that can occur."""
    possible = law.outage_states(relay_rate) > 0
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
            threshold = outage_threshold(relay_rate)
            found.append(Segment(source_up, relay_up, share, relay, threshold, low, high))
    return found


def cut(states: list[Segment], panels: int, *, evenly: bool) -> list[Panels]:
    """Cut the outage states into panels.

    With `evenly`, each gets `panels` of them, however rare it is. Otherwise the two that share an
    O_S share that number. No panels at all leaves one point, for a policy that ignores r(i).
    """
    efforts = [segment.effort() for segment in states]
    result = []
    for segment, (pilot, effort) in zip(states, efforts, strict=True):
        total: Any = sum(
            other[-1]
            for peer, (_, other) in zip(states, efforts, strict=True)
            if peer.source_up == segment.source_up
        )
        count = panels if evenly or total == 0 else max(2, round(panels * effort[-1] / total))
        edges = np.interp(np.linspace(0, effort[-1], max(count, 1) + 1), effort, pilot)
        edges[[0, -1]] = segment.low, segment.high
        part = _between(segment, edges)
        if panels == 0:
            part = Panels(segment, edges.mean(keepdims=True), part.weight.sum(keepdims=True))
        result.append(part)
    return result


def with_edges(panels: Panels, edges: Floats) -> Panels:
    """The panels, cut again at those of `edges` that lie inside them."""
    segment = panels.segment
    inside = edges[(edges > segment.low) & (edges < segment.high)]
    return _between(segment, np.union1d(panels.capacity, inside))


def _between(segment: Segment, edges: Floats) -> Panels:
    left, right = segment.end_weights(edges[:-1], edges[1:])
    return Panels(segment, edges, np.append(left, 0.0) + np.append(0.0, right))
