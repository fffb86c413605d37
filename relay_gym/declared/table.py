"""A system's transition table: for each state, action and case of the conditions, its branches."""

import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_gym.declared.branches import Branches, Piece, TooLarge
from relay_gym.declared.layout import Layout
from relay_gym.support import Floats, Indices, progress

Small = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Table:
    """A *state* here is a post-decision state: the cells that carry over, before conditions fall.

    The conditions are kept apart from the states, since an action seldom reads more than a few. A
    *case* is an action with the levels of the conditions that it may read. The branches of case k
    in state s are those from `ends[row]` to `ends[row + 1]`, where row = k × states + s.

    Attributes:
        codes: Of the states that can be reached, rising.
        start: The probability of each state in the first slot.
        conditions, chances: A row of levels for each way in which the conditions may fall, and its
            probability.
        case: For each of those rows and each action.
        after, probability, event: Of each branch: its next state, and its row of `measures`.
        names: Of the columns of `measures`.
    """

    codes: Indices
    start: Floats
    conditions: Indices
    chances: Floats
    case: Indices
    ends: Small
    after: Small
    probability: Floats
    event: Small
    measures: Floats
    names: tuple[str, ...]

    @staticmethod
    def codes_of(layout: Layout, levels: Indices) -> Indices:
        return _coded(levels[:, layout.kept], layout.sizes(layout.kept))

    def levels(self, layout: Layout, states: Any, conditions: Any = 0) -> Indices:
        """The row of levels of each of these states, under the conditions of that number."""
        codes = np.atleast_1d(self.codes[states])
        levels = np.empty((len(codes), len(layout.cells)), np.int64)
        levels[:, layout.drawn] = self.conditions[conditions]
        for at in reversed(layout.kept):
            codes, levels[:, at] = np.divmod(codes, len(layout.cells[at].values))
        return levels

    def branches(self, state: int, conditions: int, action: int) -> slice:
        row = self.case[conditions, action] * len(self.codes) + state
        return slice(self.ends[row], self.ends[row + 1])

    @functools.cached_property
    def digest(self) -> str:
        """Equal in every process, and on machines that round the last digits otherwise."""
        digest = hashlib.sha256(repr(self.names).encode())
        for whole in (self.codes, self.conditions, self.case, self.ends, self.after):
            digest.update(np.ascontiguousarray(whole).data)
        for numbers in (
            self.start,
            self.chances,
            self.probability,
            *self.measures.T[:, self.event],
        ):
            fractions, exponents = np.frexp(numbers * math.pi)  # which is seldom a near tie
            digest.update((np.round(fractions, 10) + 0.0).data)
            digest.update(exponents.data)
        return digest.hexdigest()


class Finder:
    """Finds the states and the conditions of a table that look like some rows of levels."""

    def __init__(self, layout: Layout, table: Table) -> None:
        self._layout, self._kept = layout, []
        self._shown = np.array([not cell.hidden for cell in layout.cells])
        every = table.levels(layout, slice(None))[:, layout.kept], table.conditions
        for cells, levels in zip((layout.kept, layout.drawn), every, strict=True):
            self._kept.append((cells, *np.unique(self._coded(cells, levels), return_index=True)))

    def _coded(self, cells: list[int], levels: Indices) -> Indices:
        return _coded(levels * self._shown[cells], self._layout.sizes(cells))

    def __call__(self, levels: Indices) -> list[Indices]:
        found = []
        for cells, known, numbers in self._kept:
            codes = self._coded(cells, levels[:, cells])
            places = np.searchsorted(known, codes).clip(max=len(known) - 1)
            if (strange := known[places] != codes).any():
                state = self._layout.named(levels[strange.argmax()].tolist())
                raise ValueError(f"{self._layout.name} never reaches {state} with these fields")
            found.append(numbers[places])
        return found


def _coded(levels: Indices, sizes: Sequence[int]) -> Indices:
    codes = np.zeros(len(levels), np.int64)
    for column, size in zip(levels.T, sizes, strict=True):
        codes = codes * size + column
    return codes


def joint(layout: Layout, cells: Sequence[int]) -> tuple[Indices, Floats]:
    """A row for each way in which these independent conditions may fall, and its probability."""
    levels, chances = np.zeros((1, 0), np.int64), np.ones(1)
    for law in (layout.cells[at].law for at in cells):
        assert law is not None
        possible = np.flatnonzero(law.probabilities)
        own = np.tile(possible, len(levels))
        levels = np.column_stack([levels.repeat(len(possible), axis=0), own])
        chances = chances.repeat(len(possible)) * np.take(law.probabilities, own)
    return levels, chances


def moved_on(layout: Layout, codes: Indices, most: int) -> tuple[Indices, Indices, Floats]:
    """The next levels of the conditions with memory: each move's origin, code and probability."""
    origins, chances, stride = np.arange(len(codes)), np.ones(len(codes)), 1
    for cell in (layout.cells[at] for at in reversed(layout.kept)):
        if cell.law is not None:
            matrix, now = np.array(cell.law.transitions), codes // stride % len(cell.values)
            if np.count_nonzero(matrix, axis=1)[now].sum() > most:
                raise TooLarge(f"its conditions with memory make over {most:,} branches")
            rows, later = np.nonzero((matrix > 0)[now])
            origins, chances = origins[rows], chances[rows] * matrix[now[rows], later]
            codes = codes[rows] + (later - now[rows]) * stride
        stride *= len(cell.values)
    return origins, codes, chances


class _Rows(NamedTuple):
    """The branches of some rows, in order."""

    counts: Small  # for each row
    after: Small
    probability: Floats
    event: Small


def tabulated(
    layout: Layout, found: Branches, known: Indices, starts: Indices, shares: Floats, most: int
) -> Table:
    """From the branches of the `known` states. It uses up those that were `found`."""
    conditions, chances = joint(layout, layout.drawn)
    case, parts = np.zeros((len(chances), len(layout.actions)), np.int64), list[_Rows]()
    for action in range(len(layout.actions)):
        pieces = [each for each in found.pieces if each.action == action]
        found.pieces = [each for each in found.pieces if each.action != action]
        cells = sorted({at for piece in pieces for at, _ in piece.reads})
        read = conditions[:, [layout.drawn.index(at) for at in cells]]
        _, first, own = np.unique(_coded(read, layout.sizes(cells)), True, True)
        case[:, action] = own + sum(len(each.counts) for each in parts) // len(known)
        cases = dict(zip(cells, read[first].T, strict=True))
        room = most - sum(len(each.after) for each in parts)
        parts.append(_rows_of(layout, pieces, cases, len(first), known, room))
        progress.pulse(0.9)
    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
    del parts, pieces

    start = np.zeros(len(known))
    start[np.searchsorted(known, starts)] = shares
    if found.faulty is not None:  # then states were run that the start may not lead to
        reached = _reached(rows, start)
        for code in np.intersect1d(found.faulty, known[reached]).tolist():
            for action in range(len(layout.actions)):
                list(found.runs_of(code, action))  # which raises the error of that state
            raise ValueError(f"{layout.name}.step fails now and then, so it has a hidden memory")
        rows, known, start = _among(rows, reached), known[reached], start[reached]
    ends = np.append(0, rows.counts.cumsum()).astype(np.int32)
    event, measures, names = _events(found, rows.event)
    arrays = ends, rows.after, rows.probability, event, measures
    return Table(known, start, conditions, chances, case, *arrays, names)


def _rows_of(
    layout: Layout,
    pieces: list[Piece],
    cases: dict[int, Indices],
    count: int,
    known: Indices,
    room: int,
) -> _Rows:
    """A piece goes into each of `count` cases that agrees with it. `cases` has their levels."""

    def places(codes: Indices) -> Small:
        has_all = known[-1] == len(known) - 1
        return (codes if has_all else np.searchsorted(known, codes)).astype(np.int32)

    columns: list[list[Any]] = [[np.zeros(0, np.int32)] for _ in range(4)]
    while pieces:
        _, reads, before, after, probability, event = pieces.pop()
        agrees = np.ones(count, bool)
        for at, level in reads:
            agrees &= cases[at] == level
        origins, after, chances = moved_on(layout, after, room)
        if (room := room - len(after) * (copies := int(agrees.sum()))) < 0:
            raise TooLarge("it has too many branches, counted in each case of the conditions")
        rows = np.flatnonzero(agrees)[:, None] * len(known) + np.searchsorted(
            known, before[origins]
        )
        columns[0].append(rows.astype(np.int32).ravel())
        own: list[Any] = [places(after), probability[origins] * chances, event[origins]]
        for column, each in zip(columns[1:], own, strict=True):
            column.append(np.tile(each, copies))
    rows = np.concatenate(columns.pop(0))
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, None, count * len(known))
    return _Rows(
        counts.astype(np.int32), *(np.concatenate(columns.pop(0))[order] for _ in range(3))
    )


def _reached(rows: _Rows, start: Floats) -> NDArray[np.bool_]:
    from scipy.sparse import csgraph, csr_array

    count = len(start)
    origins = np.resize(np.arange(count, dtype=np.int32), len(rows.counts)).repeat(rows.counts)
    graph = csr_array((np.ones(len(origins), bool), (origins, rows.after)), (count, count))
    hops = csgraph.dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return np.asarray(np.isfinite(hops))


def _among(rows: _Rows, states: NDArray[np.bool_]) -> _Rows:
    if states.all():
        return rows
    own, number = np.resize(states, len(rows.counts)), (states.cumsum() - 1).astype(np.int32)
    kept = own.repeat(rows.counts)
    return _Rows(
        rows.counts[own], number[rows.after[kept]], rows.probability[kept], rows.event[kept]
    )


def _events(found: Branches, event: Small) -> tuple[Small, Floats, tuple[str, ...]]:
    """Those that some branch has, with a column for each measure that one of those returns."""
    used = np.zeros(sum(len(rows) for _, rows in found.events), bool)
    used[event] = True
    owns = np.split(used, np.cumsum([len(rows) for _, rows in found.events])[:-1])
    blocks = [
        (x, rows[own]) for (x, rows), own in zip(found.events, owns, strict=True) if own.any()
    ]
    names = list(dict.fromkeys(name for some, _ in blocks for name in some))
    measures, first = np.zeros((used.sum(), len(names))), 0
    for some, rows in blocks:
        measures[first : (first := first + len(rows)), list(map(names.index, some))] = rows
    return (used.cumsum() - 1).astype(np.int32)[event], measures, tuple(names)
