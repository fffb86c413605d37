"""The long run of a policy that is given on the grid."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.engine.markov import Band, LongRun, long_run
from relay_baselines.exact.models.correlated.equations import Chain
from relay_baselines.exact.models.correlated.links import Grid
from relay_baselines.exact.models.correlated.moves import Moves
from relay_gym.metrics import Means
from relay_gym.support import Flags, Floats, Indices

_TOLERANCE, _NOISE, _ROUNDING = 1e-10, 1e-9, 1e-13


class Run(NamedTuple):
    means: Means
    density: Floats  # by stage and on the grid, over the weights of the nodes
    reachable: Flags  # by stage
    doubt: float  # the relative error of the means that is not the grid's


def run_by_level(moves: Moves, grid: Grid, odds: Floats, *options: Any) -> Run:
    """`run_of` for the odds by the level that the policy sees."""
    if moves.outdated:
        first = (odds * grid.weights).sum(axis=(1, 2)), ((1 - odds) * grid.weights).sum(axis=(1, 2))
        moves = moves._replace(start=2 * moves.start * np.column_stack(first[::-1]).ravel())
        odds = np.take_along_axis(odds, grid.spread(moves.asked_at), axis=0)
    return run_of(moves, grid, odds, *options)


def choices_made(moves: Moves, grid: Grid, density: Floats) -> Floats:
    """The share of the choices that are made at each level and node."""
    shares, nodes = density * grid.weights, np.arange(density[0].size).reshape(grid.shape)
    places = grid.spread(moves.asked_at) * nodes.size + nodes
    total = np.bincount(places.ravel(), shares.ravel(), len(moves.levels) * nodes.size)
    return np.asarray(total.reshape(-1, *grid.shape), np.float64)


def run_of(
    moves: Moves,
    grid: Grid,
    odds: Floats,
    guess: Floats | None = None,
    tolerance: float = _TOLERANCE,
) -> Run:
    """For the odds of the relay by stage. `guess` is the density of a similar policy.

    An iteration cannot see a passage of the queue that is rare enough, and an elimination on the
    stages alone can. The `doubt` is how far the two disagree.
    """
    possible = _of_stages(moves, _flows(grid, odds, np.ones(odds.shape)))
    if len(possible.classes) > 1 and grid.correlation:
        raise NotExact.because("the queue can end up in several places")
    density = np.zeros(odds.shape)
    for stages in possible.classes:
        found = _in_class(
            moves, grid, odds, stages, guess, tolerance if grid.correlation else _ROUNDING
        )
        density[stages] = found * possible.occupancy[stages].sum()
    figures = np.tensordot(_flows(grid, odds, density), moves.figures, 4)

    flows = _flows(grid, odds, density + _NOISE)
    flows *= (_of_stages(moves, flows).occupancy / flows.sum(axis=(1, 2, 3)))[:, None, None, None]
    means, other = Means(*figures.tolist()), Means(*np.tensordot(flows, moves.figures, 4).tolist())
    return Run(means, density, possible.reachable, disagreement(means, other))


def disagreement(one: Means, other: Means) -> float:
    """The greatest relative difference in the throughput, the delay and the power."""
    scores = [
        np.array([x.delivered, x.queue / max(x.delivered + x.discarded, 1e-100), x.power]) + 1e-100
        for x in (one, other)
    ]
    return float((np.abs(scores[0] - scores[1]) / np.minimum(*scores)).max())


def _in_class(
    moves: Moves, grid: Grid, odds: Floats, stages: Indices, guess: Floats | None, tolerance: float
) -> Floats:
    rank = np.zeros(len(odds), np.int64)  # a move out of the class is never made
    rank[stages] = np.arange(len(stages))
    chain = Chain(grid, rank[moves.after[stages]], odds[stages])
    density = chain.density(tolerance, None if guess is None else guess[stages])
    density = chain.moved(True, np.maximum(density, 0.0))
    return np.asarray(density / (density * grid.weights).sum())


def _flows(grid: Grid, odds: Floats, density: Floats) -> Floats:
    """The share of slots for each entry of the tables of `Moves`."""
    shares = density * grid.weights
    return np.stack([grid.by_link_state(shares * x) for x in (1 - odds, odds)], axis=-1).clip(0)


def _of_stages(moves: Moves, flows: Floats) -> LongRun:
    rows = np.broadcast_to(np.arange(len(flows))[:, None, None, None], flows.shape)
    steps = moves.after - rows
    down = max(-int(steps.min()), 0)
    entries = np.zeros((len(flows), down + max(steps.max(), 0) + 1))
    np.add.at(entries, (rows, steps + down), flows)
    entries /= entries.sum(axis=1, keepdims=True)
    entries[:, down] = 0.0
    return long_run(Band(entries, down), moves.start)
