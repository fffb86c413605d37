"""The linear equations of a sparse chain: solved directly in a narrow band, else by iteration."""

from typing import Any

import numpy as np

from relay_baselines.exact.engine.krylov import iterated
from relay_baselines.exact.engine.markov import Band, Equations, reduced
from relay_gym.support import Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled

_MOST_PRODUCTS, _MOST_ENTRIES = 1e9, 3e7  # of a band's elimination
_MOST_SWEEPS = 500
_AGREEMENT = 1e-8


def _band_of(moves: Any, effort: int = 1) -> Band | None:
    count, (rows,) = moves.shape[0], np.nonzero(np.diff(moves.indptr))
    down = np.max(rows - moves.indices[moves.indptr[rows]], initial=0).item()
    up = np.max(moves.indices[moves.indptr[rows + 1] - 1] - rows, initial=0).item()
    if count * down * up > effort * _MOST_PRODUCTS or count * (down + up) > _MOST_ENTRIES:
        return None
    entries, listed = np.zeros((count, down + up + 1)), moves.tocoo()
    entries[listed.row, down + listed.col - listed.row] = listed.data
    return Band(entries, down)


def values_of(
    moves: Any, rewards: Floats, discount: float, tolerance: float
) -> tuple[Floats, float]:
    """The V of g + discount·V = rewards + E{change of V}, and the range of what it leaves over."""
    diagonal = _leaving(moves) + discount
    if (band := _band_of(moves)) is not None:
        values = Equations(band, discount).solve(rewards)[1]
    else:
        spread = np.full(len(rewards), 1 / len(rewards))
        values = _iterated(moves, diagonal, spread, rewards, tolerance)
    return values, float(np.ptp(rewards + moves @ values - diagonal * values))


def stationary(moves: Any, states: Indices, figures: Floats) -> tuple[Floats, float]:
    """The distribution over a closed class, and the relative error of the means of `figures`.

    An iteration cannot see a passage that is rare enough. So it starts twice, from the whole class
    and mostly from one state, and the error is how far the two disagree.
    """
    inside: Any = states
    if 2 * len(states) < moves.shape[0] or moves.shape[0] < 10**5:
        moves, figures, inside = moves[states][:, states], figures[states], slice(None)
        if (band := _band_of(moves)) is not None:
            return reduced(band), 0.0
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
        return reduced(band), 0.0
    return np.asarray(second[inside]), error if error > _AGREEMENT else 0.0


def _disagreement(one: Floats, other: Floats) -> float:
    return float((np.abs(one - other) / np.maximum(np.minimum(one, other), 1e-250)).max())


def _settled_from(guess: Floats, arriving: Any, leaving: Floats, figures: Floats) -> Floats:
    """The closing sweeps never subtract, so they give the rare states their digits."""
    source = guess * leaving
    shares = np.maximum(_iterated(arriving, leaving, source, source, 1e-13), 0.0)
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


def _leaving(moves: Any) -> Floats:
    return np.asarray(moves @ np.ones(moves.shape[0]))


def _iterated(
    matrix: Any, diagonal: Floats, spread: Floats, right: Floats, tolerance: float
) -> Floats:
    """Solve (diagonal − matrix)·x + spread·sum(x) = right. The last term lifts a null vector.

    Symmetric Gauss–Seidel preconditions it, in Eisenstat's form, which costs no extra product.
    """
    parts, size = (matrix.indptr, matrix.indices, matrix.data, diagonal), len(right)
    scale, scratch = np.abs(right).max() or 1.0, np.empty(size)

    def apply(vector: Floats) -> Floats:
        progress.pulse()
        x = _backward(*parts, vector)
        return np.asarray(_forward(*parts, vector, x, spread, x.sum(), scratch))

    target = _forward(*parts, np.zeros(size), np.zeros(size), right, 1 / scale, scratch)
    return np.asarray(scale * _backward(*parts, iterated(apply, target, tolerance)))


@lazily_compiled
def _forward(
    ends: Any,
    columns: Any,
    data: Any,
    diagonal: Any,
    vector: Any,
    x: Any,
    spread: Any,
    times: float,
    y: Any,
) -> Any:
    """Add to x the y of (diagonal − lower triangle)·y = diagonal·(vector − x) + times·spread."""
    for row in range(len(x)):
        total, at = times * spread[row], np.uint32(ends[row])
        while at < ends[row + 1] and columns[at] < row:
            total += data[at] * y[np.uint32(columns[at])]
            at += np.uint32(1)
        y[row] = vector[row] - x[row] + total * (1 / diagonal[row])
        x[row] += y[row]
    return x


@lazily_compiled
def _backward(ends: Any, columns: Any, data: Any, diagonal: Any, vector: Any) -> Any:
    """The x of (diagonal − upper triangle)·x = diagonal·vector."""
    x = np.empty(len(vector))
    for row in range(len(x) - 1, -1, -1):
        total, at = 0.0, ends[row + 1] - 1
        while at >= ends[row] and columns[np.uint32(at)] > row:
            total += data[np.uint32(at)] * x[np.uint32(columns[np.uint32(at)])]
            at -= 1
        x[row] = vector[row] + total * (1 / diagonal[row])
    return x


@lazily_compiled
def _sweep(ends: Any, columns: Any, data: Any, diagonal: Any, x: Any) -> None:
    for row in range(len(x)):
        total = 0.0
        for at in range(ends[row], ends[row + 1]):
            total += data[at] * x[columns[at]]
        x[row] = total / diagonal[row]
