"""Find all ways in which a slot can go, by running `step` again for each.

A run follows a *script* of outcomes for its draws and for the conditions that it reads. Past the
script's end it takes the first outcome, and leaves a longer script for each of the others. A run
that ends is a *branch*. A state is known by its *code*: its kept levels as the digits of a number.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from relay_gym.declared.layout import Layout
from relay_gym.declared.many import Disagreement, Many
from relay_gym.declared.slots import Measures, Slots
from relay_gym.support import Floats, Indices

MOST_DRAWS, MOST_OF_A_SLOT = 1000, 2**16
_FEWEST_TOGETHER = 12  # fewer states are quicker one by one
_MOST_WAITING = 2**16

Script = tuple[int, ...]
#: The conditions that a run has read, each as its cell and its level.
Reads = tuple[tuple[int, int], ...]


class TooLarge(Exception):
    """A system is past the size that is listed. The message says in what."""


class Misled(Exception):
    """The code tells `Many` from plain numbers, so each state must be run alone."""


class Run:
    """One run of `step` from these `levels`, whose entries may be `Many` with these `parts`."""

    def __init__(
        self, layout: Layout, levels: list[Any], script: Script, parts: Sized = ()
    ) -> None:
        self._layout, self.levels, self.script, self._parts = layout, levels, script, parts
        self._at, self.probability = 0, 1.0
        self.reads: dict[int, int] = {}
        self.forks: list[Script] = []
        self.after: list[Any]
        self.measures: Measures

    def draw(self, probabilities: Sequence[float]) -> int:
        level = self._follow(probabilities)
        self.probability *= probabilities[level]
        return level

    def read(self, at: int) -> int:
        if at in self.reads:
            return self.reads[at]
        law: Any = self._layout.cells[at].law
        if law.transitions is not None:
            return int(self.levels[at])
        level = self.reads[at] = self._follow(law.probabilities)
        return level

    def _follow(self, probabilities: Sequence[float]) -> int:
        if self._parts:  # a bare `except` has gone on, along a path that some states do not take
            raise Disagreement
        if self._at == len(self.script):
            if self._at == MOST_DRAWS:
                raise TooLarge(
                    f"a slot may draw over {MOST_DRAWS:,} times (in place of a loop that only "
                    "chance ends, draw its count from Levels)"
                )
            first, *others = (level for level, p in enumerate(probabilities) if p)
            self.forks += [(*self.script, level) for level in others]
            self.script += (first,)
        self._at += 1
        return self.script[self._at - 1]

    @property
    def result(self) -> tuple[object, ...]:
        return self._at, self.script, self.probability, self.reads, self.after


class Piece(NamedTuple):
    """Branches of one action that have read the same. Each array has an entry for each."""

    action: int
    reads: Reads
    before: Indices  # the codes
    after: Indices
    probability: Floats  # of the draws
    event: np.ndarray  # the row of the measures


class Branches:
    """Collects the branches of the states that it is given.

    Attributes:
        events: Blocks of rows of measures, each with the names of its columns.
        count, runs: Of the branches, and of the calls of `step`.
        reached: Blocks of the codes after the branches, until a caller empties this list.
        faulty: The codes of the states in which `step` fails. Without a list, such a fault raises.
    """

    method = "step"  # that an error names

    def __init__(self, layout: Layout, most: int, together: bool = True) -> None:
        self._layout, self._slots, self._most = layout, Slots(layout), most
        self._together = together
        sizes = layout.sizes(layout.kept)
        strides = [math.prod(sizes[at + 1 :]) for at in range(len(sizes))]
        self._digits = list(zip(layout.kept, strides, sizes, strict=True))
        self.pieces: list[Piece] = []
        self.events: list[tuple[tuple[str, ...], Floats]] = []
        self.reached: list[Any] = []
        self.faulty: list[int] | None = None
        self.count = self.runs = self._rows = 0
        self.most_runs = math.inf
        self._waiting: defaultdict[Any, list[tuple[Any, ...]]] = defaultdict(list)
        self._packed = 0

    def add(self, codes: Indices) -> None:
        self._allowed = self.count + MOST_OF_A_SLOT * len(codes) * len(self._layout.actions)
        for action in range(len(self._layout.actions)):
            pending = [(codes, ())]
            while pending:
                pending += self._explore(action, *pending.pop())

    def _explore(self, action: int, codes: Indices, script: Script) -> list[tuple[Indices, Any]]:
        """Follow one script in these states. Returns the states and the scripts that are left."""
        if len(codes) >= _FEWEST_TOGETHER and self._together:
            parts: list[np.ndarray] = []
            levels = self._levels(codes, lambda x: Many(x.astype(np.float64), True, parts))
            run = Run(self._layout, levels, script, parts)
            with contextlib.suppress(Exception, Disagreement), np.errstate(all="ignore"):
                self._play(run, action)
            left = [(codes, fork) for fork in run.forks]
            if parts:
                order = np.argsort(parts[0], kind="stable")
                edges = np.flatnonzero(parts[0][order][1:] != parts[0][order][:-1]) + 1
                return left + [(some, run.script) for some in np.split(codes[order], edges)]
            if hasattr(run, "after"):
                self._keep_together(run, action, codes)
                return left
        # Alone, each state shows its own error, or has none.
        for code in codes.tolist():
            self._keep_alone(code, action, script)
        return []

    def _levels(self, codes: Any, made: Any = int) -> list[Any]:
        levels = [0] * len(self._layout.cells)
        for at, stride, size in self._digits:
            levels[at] = made(codes // stride % size)
        return levels

    def _play(self, run: Run, action: int) -> Run:
        self.runs += 1
        run.after, run.measures = self._slots.step(run.levels, action, run.draw, run.read)
        return run

    def runs_of(
        self, code: int, action: int, script: Script = (), reads: dict[int, int] | None = None
    ) -> Iterator[Run]:
        """The branches of one state that begin with this script, given these `reads`."""
        levels, scripts = self._levels(code), [script]
        while scripts:
            run = Run(self._layout, levels, scripts.pop())
            run.reads.update(reads or ())
            scripts += self.played(run, action).forks
            yield run

    def played(self, run: Run, action: int) -> Run:
        try:
            return self._play(run, action)
        except TooLarge:
            raise
        except Exception as error:
            raise self.fault(error, run, action) from error

    def fault(self, error: Exception, run: Run, action: int) -> ValueError:
        """Of the conditions, it names those that the run has read."""
        layout, levels = self._layout, dict(enumerate(run.levels)) | run.reads
        cells = [(layout.cells[at], levels[at]) for at in sorted([*layout.kept, *run.reads])]
        where = ", ".join(f"{cell.name}={cell.values[level]!r}" for cell, level in cells)
        return self._slots.fault(
            error, f"{layout.name}.{self.method}", where or "any state", action
        )

    def _keep_alone(self, code: int, action: int, script: Script) -> None:
        try:
            for run in self.runs_of(code, action, script):
                after = sum([run.after[at] * stride for at, stride, _ in self._digits])
                kind = action, tuple(run.reads.items()), tuple(run.measures)
                self._waiting[kind].append((code, after, run.probability, *run.measures.values()))
                self.reached.append((after,))
                self._counted(1)
        except ValueError:
            if self.faulty is None:
                raise
            self.faulty.append(code)
        if self.count > self._packed + _MOST_WAITING:
            self.pack()

    def _keep_together(self, run: Run, action: int, codes: Indices) -> None:
        """The first and the last of the states must go the same way when they run alone."""

        def of_each(value: Any) -> Floats:
            own = np.asarray(getattr(value, "of_each_state", value))
            return own if own.size == len(codes) else np.full(len(codes), own)

        levels, measures = list(map(of_each, run.after)), list(map(of_each, run.measures.values()))
        for row in (0, -1):
            alone = Run(self._layout, self._levels(int(codes[row])), run.script)
            with contextlib.suppress(Exception):
                self._play(alone, action)
            expected = *run.result[:-1], [each[row] for each in levels]
            if not (
                hasattr(alone, "after")
                and alone.result == expected
                and list(alone.measures) == list(run.measures)
                and all(map(math.isclose, alone.measures.values(), (x[row] for x in measures)))
            ):
                raise Misled
        after = np.zeros(len(codes), np.int64)
        for at, stride, _ in self._digits:
            after += levels[at].astype(np.int64) * stride
        kind = action, tuple(run.reads.items()), tuple(run.measures)
        self._keep(kind, codes, after, of_each(run.probability), measures)
        self.reached.append(after)
        self._counted(len(codes))

    def _counted(self, branches: int) -> None:
        self.count += branches
        if self.count > self._allowed:
            raise TooLarge(f"a slot can go in over {MOST_OF_A_SLOT:,} ways")
        if self.count > self._most:
            raise TooLarge(f"it has over {self._most:,} branches")
        if self.runs > self.most_runs:
            raise TooLarge(f"a search from the start does not end in {self.most_runs:,} slots")

    def pack(self) -> None:
        """Turn the branches of single states into `pieces`."""
        for kind, rows in self._waiting.items():
            before, after, *numbers = zip(*rows, strict=True)
            probability, *measures = np.array(numbers, np.float64)
            self._keep(kind, np.array(before), np.array(after), probability.copy(), measures)
        self._waiting.clear()
        self._packed = self.count

    def _keep(
        self, kind: Any, before: Indices, after: Indices, chance: Floats, measures: list[Floats]
    ) -> None:
        """Branches with the same measures share an event."""
        action, reads, names = kind
        event, first = np.zeros(len(before), np.int64), np.zeros(1, np.int64)
        for column in measures:
            if column.min() < column.max():
                values, places = np.unique(column, return_inverse=True)
                _, first, event = np.unique(event * len(values) + places, True, True)
        rows = np.array([column[first] for column in measures]).reshape(len(names), len(first)).T
        self.events.append((names, rows))
        event = (self._rows + event).astype(np.int32)
        self.pieces.append(Piece(action, reads, before, after, chance, event))
        self._rows += len(rows)
