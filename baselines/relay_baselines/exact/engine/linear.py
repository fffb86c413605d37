"""The linear equations of a Markov chain: its values, and its stationary distribution.

They are solved by elimination where the chain's matrix is a narrow band, and else by iteration.
A matrix of `moves` leaves out the probability of staying: taking that from 1 would lose the digits
of rare moves.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab
from threadpoolctl import ThreadpoolController

from relay_gym.support import Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled

_MOST_PRODUCTS, _MOST_ENTRIES = 1e9, 3e7  # of a band's elimination
_WITHOUT_COMPILING = 40_000  # which takes seconds, and a first small system should not wait
_MOST_SWEEPS = 500
_AGREEMENT = 1e-8

_MOST_STEPS = 250, 750, 1000, 2000  # of each try

#: The three arrays of a sparse matrix, and a diagonal.
_Rows = tuple[Indices, Indices, Floats, Floats]


class Band(NamedTuple):
    """`entries[i, down + j - i]` is the probability of a move from state i to another state j."""

    entries: Floats
    down: int

    @classmethod
    def of(cls, count: int, origins: Indices, targets: Indices, probabilities: Floats) -> "Band":
        """From a list of the moves among `count` states. Those that are alike add up."""
        steps = targets - origins
        down = -int(steps.min(initial=0))
        width = down + int(steps.max(initial=0)) + 1
        entries = np.bincount(origins * width + (down + steps), probabilities, count * width)
        return cls(entries.reshape(count, width).astype(np.float64, copy=False), down)

    def among(self, states: Indices) -> "Band":
        """The moves within a closed class."""
        rank = np.zeros(len(self.entries), np.int64)
        rank[states] = np.arange(len(states))
        rows, columns = np.nonzero(self.entries[states])
        origins = states[rows]
        targets = rank[origins + columns - self.down]
        return Band.of(len(states), rows, targets, self.entries[origins, columns])

    def mean_change(self, values: Floats) -> Floats:
        """For each state, the expected change of `values` in one step."""
        width = self.entries.shape[1]
        padded = np.pad(values, (self.down, width - self.down - 1))
        steps = np.lib.stride_tricks.sliding_window_view(padded, width) - values[:, None]
        return np.asarray(np.einsum("ij,ij->i", self.entries, steps))

    @property
    def to_first(self) -> Floats:
        """For each state, the probability of a move to state 0."""
        near = np.arange(min(self.down + 1, len(self.entries)))
        return np.pad(self.entries[near, self.down - near], (0, len(self.entries) - len(near)))


@lazily_compiled
def eliminated(entries: Floats, down: int) -> Floats:
    """The stationary distribution of a `Band` that is one closed class. It uses up the band.

    This is the Grassmann–Taksar–Heyman algorithm, which scipy lacks. It never subtracts, so a
    probability of 1e-60 is as accurate as one of a half.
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


def _band_of(moves: csr_array, effort: int = 1) -> Band | None:
    count, (rows,) = moves.shape[0], np.nonzero(np.diff(moves.indptr))
    down = np.max(rows - moves.indices[moves.indptr[rows]], initial=0).item()
    up = np.max(moves.indices[moves.indptr[rows + 1] - 1] - rows, initial=0).item()
    if count * down * up > effort * _MOST_PRODUCTS or count * (down + up) > _MOST_ENTRIES:
        return None
    listed = moves.tocoo()
    return Band.of(count, listed.row, listed.col, listed.data)


def values_of(
    moves: csr_array, rewards: Floats, discount: float, tolerance: float
) -> tuple[Floats, float]:
    """The V of g + discount·V = rewards + E{change of V}, and the range of what it leaves over."""
    diagonal = _leaving(moves) + discount
    if (band := _band_of(moves)) is not None:
        values = Equations(band, discount).solve(rewards)[1]
    else:
        spread = np.full(len(rewards), 1 / len(rewards))
        values = _preconditioned(moves, diagonal, spread, rewards, tolerance)
    return values, float(np.ptp(rewards + moves @ values - diagonal * values))


def stationary(moves: csr_array, states: Indices, figures: Floats) -> tuple[Floats, float]:
    """The distribution over a closed class, and the relative error of the means of `figures`.

    An iteration cannot see a passage that is rare enough. So it starts twice, from the whole class
    and mostly from one state, and the error is how far the two disagree.
    """
    inside: Indices | slice = states
    if 2 * len(states) < moves.shape[0] or moves.shape[0] < 10**5 or _band_of(moves) is not None:
        moves, figures, inside = moves[states][:, states], figures[states], slice(None)
        if (band := _band_of(moves)) is not None:
            is_tiny = band.entries.size * band.entries.shape[1] <= _WITHOUT_COMPILING
            return (inspect.unwrap(eliminated) if is_tiny else eliminated)(*band), 0.0
    leaving, arriving = _leaving(moves), moves.T.tocsr()
    leaving[leaving == 0] = 1.0  # outside the class
    guess = np.zeros(len(leaving))
    guess[inside] = 1 / len(states)
    first = _settled_from(guess, arriving, leaving, figures)
    guess *= np.random.default_rng(0).random(len(guess))
    guess[first.argmax()] += 0.5
    second = _settled_from(guess, arriving, leaving, figures)
    error = _disagreement(first @ figures, second @ figures)
    if error > _AGREEMENT and inside is not states and (band := _band_of(moves, 30)) is not None:
        return eliminated(*band), 0.0
    return np.asarray(second[inside]), error if error > _AGREEMENT else 0.0


def _disagreement(one: Floats, other: Floats) -> float:
    return float((np.abs(one - other) / np.maximum(np.minimum(one, other), 1e-250)).max())


def _settled_from(guess: Floats, arriving: csr_array, leaving: Floats, figures: Floats) -> Floats:
    """The closing sweeps never subtract, so they give the rare states their digits."""
    source = guess * leaving
    shares = np.maximum(_preconditioned(arriving, leaving, source, source, 1e-13), 0.0)
    shares = shares if shares.any() else guess.copy()
    means = shares @ figures / shares.sum()
    for _ in range(_MOST_SWEEPS):
        _sweep(arriving.indptr, arriving.indices, arriving.data, leaving, shares)
        shares /= shares.sum()
        before, means = means, shares @ figures
        progress.pulse()
        if _disagreement(before, means) < 1e-12:
            break
    return np.asarray(shares)


def _leaving(moves: csr_array) -> Floats:
    return np.asarray(moves @ np.ones(moves.shape[0]))


def _preconditioned(
    matrix: csr_array, diagonal: Floats, spread: Floats, right: Floats, tolerance: float
) -> Floats:
    """Solve (diagonal − matrix)·x + spread·sum(x) = right. The last term lifts a null vector.

    Symmetric Gauss–Seidel preconditions it, in Eisenstat's form, which costs no extra product.
    """
    rows, size = (matrix.indptr, matrix.indices, matrix.data, diagonal), len(right)
    scale, scratch = np.abs(right).max() or 1.0, np.empty(size)

    def apply(vector: Floats) -> Floats:
        progress.pulse()
        x = _backward(rows, vector)
        return np.asarray(_forward(rows, vector, x, spread, x.sum(), scratch))

    target = _forward(rows, np.zeros(size), np.zeros(size), right, 1 / scale, scratch)
    return np.asarray(scale * _backward(rows, iterated(apply, target, tolerance)))


@lazily_compiled
def _forward(
    rows: _Rows, vector: Floats, x: Floats, spread: Floats, times: float, y: Floats
) -> Floats:
    """Add to x the y of (diagonal − lower triangle)·y = diagonal·(vector − x) + times·spread."""
    ends, columns, data, diagonal = rows
    for row in range(len(x)):
        total, at = times * spread[row], np.uint32(ends[row])
        while at < ends[row + 1] and columns[at] < row:
            total += data[at] * y[np.uint32(columns[at])]
            at += np.uint32(1)
        y[row] = vector[row] - x[row] + total * (1 / diagonal[row])
        x[row] += y[row]
    return x


@lazily_compiled
def _backward(rows: _Rows, vector: Floats) -> Floats:
    """The x of (diagonal − upper triangle)·x = diagonal·vector."""
    (ends, columns, data, diagonal), x = rows, np.empty(len(vector))
    for row in range(len(x) - 1, -1, -1):
        total, at = 0.0, ends[row + 1] - 1
        while at >= ends[row] and columns[np.uint32(at)] > row:
            total += data[np.uint32(at)] * x[np.uint32(columns[np.uint32(at)])]
            at -= 1
        x[row] = vector[row] + total * (1 / diagonal[row])
    return x


@lazily_compiled
def _sweep(ends: Indices, columns: Indices, data: Floats, diagonal: Floats, x: Floats) -> None:
    for row in range(len(x)):
        total = 0.0
        for at in range(ends[row], ends[row + 1]):
            total += data[at] * x[columns[at]]
        x[row] = total / diagonal[row]


def one_thread() -> AbstractContextManager[object]:
    """A context. Over small products, threads only wait for each other on a busy machine."""
    return _libraries().limit(limits=1, user_api="blas")


_libraries = functools.cache(ThreadpoolController)


def iterated(
    apply: Callable[[Floats], Floats], right: Floats, tolerance: float, size: float | None = None
) -> Floats:
    """The x of apply(x) = right, to `tolerance` times `size`, by default the norm of `right`."""
    operator = LinearOperator((len(right), len(right)), apply, dtype=np.float64)
    found = np.zeros(len(right))
    with np.errstate(all="ignore"), one_thread():
        aim = tolerance * (size or np.linalg.norm(right))
        for steps in _MOST_STEPS:  # the method can stall, break down, or lose track of its residual
            rest = right - apply(found) if found.any() else right
            if (left := np.linalg.norm(rest)) <= 3 * aim:
                break
            step = bicgstab(operator, rest / left, rtol=aim / left, maxiter=steps)[0]
            found = found + left * np.nan_to_num(step, posinf=0, neginf=0)
    return found
