"""The distribution of a piecewise constant function of one or two independent SNRs.

Along one SNR, bisection finds where the value changes, and the CDF weighs the pieces. Such slices
are integrated over the other SNR by adaptive Clenshaw–Curtis quadrature, in panels that end where
the slices' sequence of values changes. Then the SNRs swap roles, and both answers must agree.
"""

import bisect
import functools
import math
from collections.abc import Callable, Iterable
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from relay_gym.channels.laws import Continuous
from relay_gym.support import Floats

Function = Callable[..., Any]
Masses = dict[Any, float]

_ACCURACY = 1e-9
UNDERFLOW = 1e-290
_SLIVER = 1 + 1e-11  # a narrower piece is a tie, or the function's own rounding
_TOUCHING = 1 + 1e-14
_MOST_PIECES = 256
_MOST_SLICES = 20_000
_GOLDEN = (math.sqrt(5) - 1) / 2

_NODES = (1 - np.cos(np.linspace(0, math.pi, 17))) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 16))
_WEIGHTS = 1 / (1 - np.arange(0, 17, 2) ** 2) @ _TO_CHEBYSHEV[::2]


class Axis:
    """An SNR's distribution, and where to look at it."""

    def __init__(self, law: Continuous, mean: float) -> None:
        wide = mean * np.geomspace(1e-40, 2000, 2000)
        self.law, self.mean = law, mean
        self.low = float(wide[max(int(np.argmax(law.below(wide) > 1e-300)) - 1, 0)])
        self.high = float(wide[np.argmax(law.above(wide) < 1e-300)])
        # Thresholds lie near 1 or near the mean, so few points are spent far below both.
        knee = max(self.low, min(mean, 1) / 1000)
        self._logs = np.log([self.low, knee, self.high])

    def grid(self, count: int, shift: float = 0.5) -> list[float]:
        inside = np.exp(np.interp((np.arange(count) + shift) / count, (0, 1 / 8, 1), self._logs))
        return [self.low, *inside[inside > self.low * _SLIVER].tolist(), self.high]


class Slice(NamedTuple):
    """The function along one SNR: its values in order, and where each but the first starts."""

    values: list[Any]
    edges: list[float]
    middles: list[float]  # of the pieces between two edges


def integrate(function: Function, *axes: Axis | None) -> Masses:
    """The probability of each value of `function`. An axis of None is an SNR that is always 0."""
    match axes:
        case ():
            return {_plain(function()): 1.0}
        case (None, *others):
            return integrate(functools.partial(function, 0.0), *others)
        case (first, None):
            return integrate(lambda x: function(x, 0.0), first)
        case (Axis() as axis,):
            line = _scan(lambda _, x: function(x), 0.0, axis.grid(50_000))
            return _summed(line.values, _weigh(axis, [line])[0])
    outer, inner = filter(None, axes)
    turns = [(function, outer, inner), (lambda y, x: function(x, y), inner, outer)]
    walls: set[float] = set()
    sightings: list[tuple[float, float]] = []
    last: Masses = {}
    for turn in turns * 2:
        sweep = _Sweep(*turn)
        found = sweep.integrate(walls, sightings)
        pairs = {value: (last.get(value, 0.0), found.get(value, 0.0)) for value in last | found}
        apart = [v for v, (p, q) in pairs.items() if not abs(p - q) <= _ACCURACY * q + UNDERFLOW]
        if not apart:
            return found
        last, walls, sightings = found, sweep.walls(), sweep.sightings()
    raise _refusal(f"the two orders of integration give {apart[0]} the chances {pairs[apart[0]]}")


def _refusal(cause: str) -> ValueError:
    return ValueError(f"cannot integrate this Region: {cause}. Give its probabilities to Levels")


def _plain(value: Any) -> Any:
    items = value if isinstance(value, tuple) else (value,)
    if not items or not all(isinstance(item, int | np.integer | np.bool_) for item in items):
        raise ValueError(
            f"a Region's function must return a flag, an int or a tuple of those, not {value!r}"
        )
    return tuple(map(int, items)) if isinstance(value, tuple) else int(value)


def _scan(function: Function, x: float, points: list[float]) -> Slice:
    """The slice at `x`, with each change between two of the rising `points` found to one ulp."""
    low = points[0]
    value = function(x, low)
    values, edges = [_plain(value)], list[float]()
    changes = 0
    for point in points:
        ahead = function(x, point)
        while ahead != value:
            high, beyond = point, ahead
            while low < (middle := (low + high) / 2) < high:
                if (seen := function(x, middle)) == value:
                    low = middle
                else:
                    high, beyond = middle, seen
            if edges and high < edges[-1] * _SLIVER:
                del values[-1], edges[-1]
            plain = _plain(beyond)
            if high < points[0] * _SLIVER:
                values = [plain]
            elif plain != values[-1]:
                values.append(plain)
                edges.append(high)
            low, value, changes = high, beyond, changes + 1
            if changes > _MOST_PIECES:
                raise _refusal(f"too many values, with over {_MOST_PIECES} changes along one SNR")
        low = point
    return Slice(values, edges, [(a + b) / 2 for a, b in pairwise(edges)])


def _weigh(axis: Axis, slices: list[Slice]) -> Floats:
    """The probabilities of the pieces of slices that have the same values, a row for each."""
    edges = np.array([[0, *each.edges, math.inf] for each in slices])
    return axis.law.between(edges[:, :-1], edges[:, 1:])


def _summed(values: Iterable[Any], masses: Floats) -> Masses:
    total: Masses = {}
    for value, mass in zip(values, masses.tolist(), strict=True):
        total[value] = total.get(value, 0.0) + mass
    return total


class _Sweep:
    """One order of integration: slices along `inner`, at points x of `outer`."""

    def __init__(self, function: Function, outer: Axis, inner: Axis) -> None:
        self.function, self.outer, self.inner = function, outer, inner
        self.xs: list[float] = []
        self.slices: dict[float, Slice] = {}
        self.panels: dict[tuple[float, float], tuple[list[Any], Masses, Masses]] = {}

    def integrate(self, walls: set[float], sightings: list[tuple[float, float]]) -> Masses:
        cuts = {*self.outer.grid(12), *walls, *(math.nextafter(wall, 0) for wall in walls)}
        # Many coarse slices and a fine one find the pieces, which later slices only follow.
        for x in sorted({*cuts, *self.outer.grid(48)}):
            self._look(x, self._grid(300))
        self._look(self.outer.mean, self._grid(30_000))
        for x, y in sightings:
            self._look(x, [*self._grid(16), y])
        while True:
            ends = sorted(cuts := cuts | self._corners())
            spans = [(a, b) for a, b in pairwise(ends) if b > a * _TOUCHING]
            panels = {span: panel for span in spans if (panel := self._panel(*span))}
            if len(panels) < len(spans):
                continue
            first = self.slices[ends[0]]
            lowest = _weigh(self.inner, [first])[0] * self.outer.law.below(ends[0])
            total = _summed(first.values, lowest)
            for masses, _ in panels.values():
                total |= {value: total.get(value, 0.0) + mass for value, mass in masses.items()}
            allowed = {v: _ACCURACY * mass / 20 + UNDERFLOW / 100 for v, mass in total.items()}
            rough = [s for s, (_, off) in panels.items() if any(off[v] > allowed[v] for v in off)]
            if not rough:
                return total
            cuts |= {math.sqrt(a * b) for a, b in rough}

    def walls(self) -> set[float]:
        """The edges that do not move with x. The other order's integrand jumps there."""
        pairs = ((a, b) for a, b in pairwise(self.xs) if b > a * 1.001)
        return {y for a, b in pairs for y in self.slices[a].edges if y in self.slices[b].edges}

    def sightings(self) -> list[tuple[float, float]]:
        """A point (y, x) in each piece of each kind of slice, for the other order to start from."""
        runs = (list(run) for _, run in groupby(self.xs, lambda x: self.slices[x].values))
        xs = [run[len(run) // 2] for run in runs]
        return [(y, x) for x in xs for y in self.slices[x].middles]

    def _grid(self, count: int) -> list[float]:
        """Each slice shifts its grid, so that together they see a band that each would miss."""
        return self.inner.grid(count, len(self.xs) * _GOLDEN % 1)

    def _look(self, x: float, points: Iterable[float] = ()) -> bool:
        """Scans the slice at `x`, at `points` and its neighbours' leads. Did it gain a piece?"""
        at, known = bisect.bisect_left(self.xs, x), self.slices.get(x)
        low, high = self.inner.low, self.inner.high
        leads = self._leads(x, self.xs[max(at - 2, 0) : at + 2 + bool(known)])
        inside = sorted(y for y in leads.union(points) if low < y < high)
        self.slices[x] = _scan(self.function, x, [low, *inside, high])
        if not known:
            self.xs.insert(at, x)
        if len(self.xs) > _MOST_SLICES:
            raise _refusal(f"its borders are too rough for an accuracy of {_ACCURACY:g}")
        return known is not None and len(self.slices[x].values) > len(known.values)

    def _leads(self, x: float, near: list[float]) -> set[float]:
        """Where the slices `near` have their edges and pieces, and where those head at `x`."""
        leads = {x}  # comparisons of the two SNRs make bands along the diagonal
        for each in near:
            _, edges, middles = self.slices[each]
            leads.update(edges, middles, [math.nextafter(edge, 0) for edge in edges])
        for a, b in pairwise(near):
            if self.slices[a].values == self.slices[b].values:
                pairs = zip(self.slices[a].middles, self.slices[b].middles, strict=True)
                leads.update([p + (q - p) * (x - a) / (b - a) for p, q in pairs])
        return leads

    def _corners(self) -> set[float]:
        """Both sides of each x where the sequence of values changes.

        Bisection also follows a band into slices whose own grid has missed it.
        """
        at = 0
        while at < len(self.xs) - 1:
            a, b = self.xs[at : at + 2]
            if self.slices[a].values == self.slices[b].values:
                at += 1
            elif self._look(a) or self._look(b):
                at = max(at - 1, 0)
            elif b > a * _TOUCHING:
                self._look(math.sqrt(a * b))
            else:
                at += 1
        pairs = pairwise(self.xs)
        return {
            x for a, b in pairs if self.slices[a].values != self.slices[b].values for x in (a, b)
        }

    def _panel(self, a: float, b: float) -> tuple[Masses, Masses] | None:
        """Each value's probability with x from `a` to `b`, and its error. None at a new corner."""
        values = self.slices[a].values
        if (a, b) not in self.panels or self.panels[a, b][0] != values:
            width = math.log1p((b - a) / a)
            xs = [a, *(a * np.exp(width * _NODES[1:-1])).tolist(), b]
            for x in xs:
                if x not in self.slices:
                    self._look(x, self._grid(16))
            slices = [self.slices[x] for x in xs]
            if any(each.values != values for each in slices):
                return None
            heights = (
                _weigh(self.inner, slices) * (width * self.outer.law.density(xs) * xs)[:, None]
            )
            errors = np.abs(_TO_CHEBYSHEV[-3:] @ heights).max(axis=0)
            self.panels[a, b] = values, _summed(values, _WEIGHTS @ heights), _summed(values, errors)
        return self.panels[a, b][1:]
