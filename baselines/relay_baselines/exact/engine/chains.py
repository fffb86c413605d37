"""From the reachable states to a transition table, to a policy's Markov chain, to its long run.

A chain may be periodic, and may have transient states and several closed classes.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from relay_baselines.exact.engine.linear import Band, eliminated, stationary
from relay_baselines.exact.engine.model import NotExact
from relay_gym.support import Flags, Floats, Indices
from relay_gym.support.compiler import lazily_compiled

StateT = TypeVar("StateT")


class TransitionTable(NamedTuple):
    """A row for each state, and a column for each *branch*: an action, with how chance falls."""

    after: NDArray[np.integer]  # the next state
    event: NDArray[np.integer]  # the row of `measures` that the step gives
    measures: Floats

    def chain(self, probabilities: Floats, *of_states: Floats) -> "Chain":
        """That of a policy under which each branch has these `probabilities`.

        The chain takes over their memory. `of_states` are further figures, of the states alone.
        """
        count, data, kinds = len(probabilities), probabilities.reshape(-1), self.measures.shape[1]
        indices, ends = np.empty(len(data), np.int32), np.zeros(count + 1, np.int32)
        figures = np.zeros((count, kinds + len(of_states)))
        for column, figure in enumerate(of_states, kinds):
            figures[:, column] = figure
        _pack(self, data, indices, ends, figures)
        moves = csr_array((count, count))
        # The constructor would copy arrays that are much shorter than their memory.
        moves.data, moves.indices, moves.indptr = data[: ends[-1]], indices[: ends[-1]], ends
        return Chain(moves, figures)


def reachable_table(
    starts: Iterable[StateT],
    branches: Callable[[StateT], Iterable[tuple[StateT, tuple[float, ...]]]],
    most: int,
    key: Callable[[StateT], Hashable] = lambda state: state,
) -> tuple[list[StateT], TransitionTable] | None:
    """Search outward from the `starts`, which come first. None if over `most` states turn up.

    `branches` gives the next state and the measures of each branch. States with the same `key` are
    one. A state with fewer branches than others is padded with some that stay, and measure 0.
    """
    states: list[StateT] = []
    numbers: dict[Hashable, int] = {}
    events: dict[tuple[float, ...], int] = {}

    def number(state: StateT) -> int:
        if (found := numbers.setdefault(key(state), len(states))) == len(states):
            states.append(state)
        return found

    for state in starts:
        number(state)
    rows = []
    for state in states:  # which grows meanwhile
        if len(states) > most:
            return None
        found = branches(state)
        rows.append([(number(to), events.setdefault(seen, len(events))) for to, seen in found])
    width = max(map(len, rows))
    padded = [row + [(own, len(events))] * (width - len(row)) for own, row in enumerate(rows)]
    after, event = np.moveaxis(np.array(padded, np.int32), 2, 0).copy()
    measures = np.pad(np.array(list(events), np.float64), ((0, 1), (0, 0)))
    return states, TransitionTable(after, event, measures)


@lazily_compiled
def _pack(
    table: TransitionTable, data: Floats, to: Indices, ends: Indices, figures: Floats
) -> None:
    after, event, measures = table
    width, end = after.shape[1], 0
    for state in range(len(after)):
        first = end
        for column in range(width):
            probability, target = data[state * width + column], after[state, column]
            if probability <= 0.0:
                continue
            for kind in range(measures.shape[1]):
                figures[state, kind] += probability * measures[event[state, column], kind]
            if target == state:
                continue
            at = end
            while at > first and to[at - 1] > target:
                at -= 1
            if at > first and to[at - 1] == target:
                data[at - 1] += probability
                continue
            for later in range(end, at, -1):
                data[later], to[later] = data[later - 1], to[later - 1]
            data[at], to[at], end = probability, target, end + 1
        ends[state + 1] = end


class LongRun(NamedTuple):
    occupancy: Floats  # the expected share of time in each state
    classes: list[Indices]  # the closed classes in which the chain may end up
    reachable: Flags


class Chain(NamedTuple):
    moves: csr_array  # with sorted rows, and without the probability of staying
    figures: Floats  # for each state: the mean measures of a step

    def mean_change(self, values: Floats) -> Floats:
        """For each state, the expected change of `values` in one step."""
        return np.asarray(self.moves @ values - self.moves.sum(axis=1) * values)

    def long_run(self, start: Floats, subject: str = "the chain") -> tuple[LongRun, float]:
        """As `long_run`, and also the relative error of the means of the figures."""
        errors = [0.0]
        self.moves.data = self.moves.data.copy()  # which frees the rest of the memory it took over

        def of_class(states: Indices) -> Floats:
            shares, error = stationary(self.moves, states, self.figures)
            errors.append(error)
            return shares

        return _settled(self.moves, start, of_class, subject), max(errors)


def long_run(band: Band, start: Floats, subject: str = "the chain") -> LongRun:
    """From the distribution `start`. `subject` is what a refusal calls the chain's state."""
    rows, columns = np.nonzero(band.entries)
    count = len(start)
    targets = rows + columns - band.down
    moves = csr_array((band.entries[rows, columns], (rows, targets)), shape=(count, count))
    return _settled(moves, start, lambda states: eliminated(*band.among(states)), subject)


def _settled(
    moves: csr_array, start: Floats, of_class: Callable[[Indices], Floats], subject: str
) -> LongRun:
    """`of_class` gives the stationary distribution of a closed class."""
    hops = csgraph.dijkstra(moves, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    reachable = np.isfinite(hops)
    _, labels = csgraph.connected_components(moves, connection="strong")
    origins = np.repeat(labels, np.diff(moves.indptr))
    leaky = np.isin(labels, origins[origins != labels[moves.indices]])
    del origins

    recurrent = np.flatnonzero(reachable & ~leaky)
    recurrent = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(recurrent, np.flatnonzero(np.diff(labels[recurrent])) + 1)
    entry = _entry(moves, start, reachable & leaky, subject) if len(classes) > 1 else None
    occupancy = np.zeros(len(start))
    for states in classes:
        chance = 1.0 if entry is None else entry[states].sum()
        occupancy[states] = chance * (of_class(states) if len(states) > 1 else 1.0)
    return LongRun(occupancy, classes, reachable)


def time_in_passing(moves: csr_array, start: Floats, transient: Flags) -> Floats:
    """The expected number of slots in each transient state. All are 0 if they cannot be found."""
    time = np.zeros(len(start))
    if transient.any():
        leaving = moves[transient]
        generator = sparse.diags_array(leaving.sum(axis=1)) - leaving[:, transient]
        with contextlib.suppress(RuntimeError):
            time[transient] = splu(sparse.csc_array(generator.T)).solve(start[transient])
    return time


def _entry(moves: csr_array, start: Floats, transient: Flags, subject: str) -> Floats:
    """The distribution of the first recurrent state."""
    entry = np.where(transient, 0.0, start + time_in_passing(moves, start, transient) @ moves)
    if not abs(entry.sum() - 1) < 1e-8:
        raise NotExact.because(f"{subject} can end up in several places, too slowly to tell where")
    return entry / entry.sum()
