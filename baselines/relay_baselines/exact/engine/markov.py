"""Long-run behaviour of a Markov chain, which may be periodic or reducible."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from relay_baselines.exact.engine.errors import NotExact
from relay_gym.support import Flags, Floats, Indices
from relay_gym.support.compiler import lazily_compiled


class Band(NamedTuple):
    """`entries[i, down + j - i]` is the probability of a move from state i to another state j.

    The chance of staying is left out: taking it from 1 would lose the digits of rare moves.
    """

    entries: Floats
    down: int

    @property
    def to_first(self) -> Floats:
        """For each state, the probability of a move to state 0."""
        near = np.arange(min(self.down + 1, len(self.entries)))
        return np.pad(self.entries[near, self.down - near], (0, len(self.entries) - len(near)))


class LongRun(NamedTuple):
    occupancy: Floats  # the expected share of time in each state
    classes: list[Indices]  # the closed classes in which the chain may end up
    reachable: Flags


def long_run(band: Band, start: Floats) -> LongRun:
    rows, columns = np.nonzero(band.entries)
    count = len(start)
    targets = rows + columns - band.down
    moves = sparse.csr_array((band.entries[rows, columns], (rows, targets)), shape=(count, count))
    return settled(moves, start, lambda states: _stationary(band, states))


def settled(moves: Any, start: Floats, stationary: Callable[[Indices], Floats]) -> LongRun:
    """For a sparse matrix of moves. `stationary` gives the distribution over a closed class."""
    hops = csgraph.dijkstra(moves, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    reachable = np.isfinite(hops)
    _, labels = csgraph.connected_components(moves, connection="strong")
    origins = np.repeat(labels, np.diff(moves.indptr))
    leaky = np.isin(labels, origins[origins != labels[moves.indices]])
    del origins

    recurrent = np.flatnonzero(reachable & ~leaky)
    recurrent = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(recurrent, np.flatnonzero(np.diff(labels[recurrent])) + 1)
    entry = _entry(moves, start, reachable & leaky) if len(classes) > 1 else None
    occupancy = np.zeros(len(start))
    for states in classes:
        chance = 1.0 if entry is None else entry[states].sum()
        occupancy[states] = chance * (stationary(states) if len(states) > 1 else 1.0)
    return LongRun(occupancy, classes, reachable)


def _entry(moves: Any, start: Floats, transient: Flags) -> Floats:
    """The distribution of the first recurrent state."""
    entry = np.where(transient, 0.0, start)
    if transient.any():
        leaving = moves[transient]
        generator = sparse.diags_array(leaving.sum(axis=1)) - leaving[:, transient]
        try:
            visits = splu(sparse.csc_array(generator.T)).solve(start[transient])
        except RuntimeError:
            visits = np.zeros(transient.sum())
        entry += np.where(transient, 0.0, visits @ leaving)
    if not abs(entry.sum() - 1) < 1e-8:
        raise NotExact.because("the queue can end up in several places, too slowly to tell where")
    return entry / entry.sum()


def _stationary(band: Band, states: Indices) -> Floats:
    """The stationary distribution of a closed class."""
    rank = np.zeros(len(band.entries), np.int64)
    rank[states] = np.arange(len(states))
    rows, columns = np.nonzero(band.entries[states])
    steps = rank[states[rows] + columns - band.down] - rows
    down = -steps.min()
    entries = np.zeros((len(states), down + steps.max() + 1))
    entries[rows, down + steps] = band.entries[states[rows], columns]
    return reduced(Band(entries, down))


def reduced(band: Band) -> Floats:
    """The stationary distribution of a chain that is one closed class. It uses up the band."""
    return np.asarray(_reduce_states(*band))


@lazily_compiled
def _reduce_states(entries: Any, down: int) -> Any:
    """The Grassmann–Taksar–Heyman algorithm, which scipy lacks.

    It never subtracts, so a probability of 1e-60 is as accurate as one of a half.
    """
    count, up = len(entries), entries.shape[1] - down - 1
    for k in range(count - 1, 0, -1):
        first = max(0, k - down)
        lower = entries[k, down + first - k : down]
        leaving = max(lower.sum(), 1e-200)
        for i in range(max(0, k - up), k):
            entries[i, down + k - i] /= leaving
            through = entries[i, down + k - i]
            if through > 0.0:
                row = entries[i, down + first - i : down + k - i]
                for j in range(len(row)):
                    row[j] += through * lower[j]
    shares = np.zeros(count)
    shares[0] = 1.0
    first = 0
    for k in range(1, count):
        for i in range(max(0, k - up), k):
            shares[k] += shares[i] * entries[i, down + k - i]
        if shares[k] > 1e50:
            while shares[first] == 0.0:
                first += 1
            shares[first : k + 1] /= shares[k]
    return shares / shares.sum()


def mean_change(band: Band, values: Floats) -> Floats:
    """For each state, the expected change of `values` in one slot."""
    width = band.entries.shape[1]
    padded = np.pad(values, (band.down, width - band.down - 1))
    steps = np.lib.stride_tricks.sliding_window_view(padded, width) - values[:, None]
    return np.asarray(np.einsum("ij,ij->i", band.entries, steps))


class Equations:
    """g + discount·V = r + mean_change(V) for any rewards r, with V = 0 in one state, the anchor.

    The minute `discount` keeps them regular when the chain has several closed classes. They lose no
    digits if the chain often visits the `anchor`, which is a guess, and is moved where it does not.
    """

    def __init__(self, band: Band, discount: float, anchor: int = 0) -> None:
        self._down, self._up = band.down, band.entries.shape[1] - band.down - 1
        leaving = band.entries.sum(axis=1)
        for _ in range(3):
            # Rows of the band are columns in LAPACK's layout, so this factors the transpose.
            layout = np.zeros((len(leaving), 2 * self._up + self._down + 1))
            np.negative(band.entries, out=layout[:, self._up :])
            diagonal = layout[:, self._up + self._down]
            diagonal[:] = leaving + np.maximum(discount, 1e-15 * leaving)
            diagonal[anchor] *= 2  # V is 0 there, so any weight on it leaves the equations true
            self._factors = lapack.dgbtrf(layout.T, self._up, self._down, overwrite_ab=True)[:2]
            self.anchor = anchor
            visits = self.visits(np.eye(1, len(leaving), anchor)[0])
            if visits.max() < 1e3 * visits[anchor]:
                break
            anchor = int(visits.argmax())

    def _solve(self, right: Floats, trans: int) -> Floats:
        factors, pivots = self._factors
        return np.asarray(lapack.dgbtrs(factors, self._up, self._down, right, pivots, trans)[0])

    def visits(self, start: Floats) -> Floats:
        """The discounted time in each state, until the chain has settled at the anchor."""
        return np.abs(self._solve(start, 0))

    def solve(self, rewards: Floats) -> tuple[float, Floats]:
        """The gain g and the values V."""
        time = self._solve(np.ones(len(rewards)), 1)
        gain = float(self._solve(rewards, 1)[self.anchor] / time[self.anchor])
        values = self._solve(rewards - gain, 1)
        rest = values[self.anchor] / time[self.anchor]
        return gain + float(rest), values - rest * time
