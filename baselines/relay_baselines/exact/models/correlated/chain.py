"""A policy's chain of stages and SNRs: its linear equations, and its long run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from relay_baselines.exact.engine.chains import LongRun, long_run
from relay_baselines.exact.engine.linear import Band, iterated
from relay_baselines.exact.engine.model import NotExact
from relay_baselines.exact.models.correlated.links import Grid, applied
from relay_baselines.exact.models.correlated.transitions import Transitions
from relay_gym.metrics import Means
from relay_gym.support import Flags, Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled

_MOST_FUNCTIONS, _MOST_UNKNOWNS = 7, 12_000  # of the coarse equations: for a link, and in all

_TOLERANCE, _NOISE, _ROUNDING = 1e-10, 1e-9, 1e-13


class Chain(NamedTuple):
    grid: Grid
    after: Indices  # as in `Transitions`
    policy: Floats  # its probability of choosing the relay, by stage and on the grid

    def values(self, rewards: Floats, discount: float, tolerance: float) -> Floats:
        """The W of g + (1 + discount)·W = rewards + E{next W}, for some number g."""
        return self._solved(False, rewards, discount, tolerance, None)

    def density(self, tolerance: float, guess: Floats | None) -> Floats:
        """The long run of a closed class, over the weights of the nodes."""
        source = np.zeros(self.policy.shape)
        source[0] = 1.0
        density = self._solved(True, source, 0.0, tolerance, guess)
        density = self._moved(True, np.maximum(density, 0.0))
        return np.asarray(density / (density * self.grid.weights).sum())

    def _moved(self, forward: bool, given: Floats) -> Floats:
        """A density one slot later, or the mean of values one slot ahead."""
        move = _push if forward else _pull
        return self.grid.next_mean(move(self.after, self.policy, *self.grid.downs, given))

    def _solved(
        self, forward: bool, right: Floats, discount: float, tolerance: float, guess: Floats | None
    ) -> Floats:
        """A term of rank one lifts the null vector: the total mass, or the first stage's mean."""
        weights, correct = self.grid.weights, self._corrector(forward, discount)

        def left(x: Floats) -> Floats:
            progress.pulse()
            found = self._moved(forward, x)
            np.subtract(x * (1 + discount) if discount else x, found, out=found)
            if forward:
                found[0] += np.vdot(x.sum(axis=0), weights)
            else:
                found += np.vdot(x[0], weights)
            return found

        def operator(x: Floats) -> Floats:
            return left(correct(x.reshape(right.shape))).ravel()

        rest = right if guess is None else right - left(guess)
        step = iterated(operator, rest.ravel(), tolerance, float(np.linalg.norm(right)))
        return np.asarray(correct(step.reshape(right.shape)) + (0.0 if guess is None else guess))

    def _corrector(self, forward: bool, discount: float) -> Callable[[Floats], Floats]:
        """Solves the equations among the functions of the SNRs that fade slowest."""
        links, rho, stages = self.grid[:2], self.grid.correlation, len(self.after)
        count = 1 + int(math.log(0.35) / math.log(rho**2)) if rho**2 else 1
        count = max(1, min(count, _MOST_FUNCTIONS, math.isqrt(_MOST_UNKNOWNS // stages)))
        (source_fade, source), (relay_fade, relay) = (link.slowest(count) for link in links)
        size = count * count
        moves = self._among(source, relay)
        fades = sparse.diags_array(np.tile(np.outer(source_fade, relay_fade).ravel(), stages))
        means = size * np.arange(stages), np.zeros(stages, int)
        lift = sparse.coo_array((np.ones(stages), means), moves.shape)
        lifted = lift.T - fades @ moves.T if forward else lift - fades @ moves
        whole = sparse.eye_array(stages * size) * (1 + max(discount, 1e-14)) + lifted
        factors = splu(sparse.csc_array(whole))
        onto = source.T * links[0].weights, relay.T * links[1].weights

        def correct(rest: Floats) -> Floats:
            coarse = applied(onto[0], rest, onto[1])
            change = factors.solve(coarse.ravel()).reshape(coarse.shape) - coarse
            return np.asarray(rest + applied(source, change, relay))

        return correct

    def _among(self, source: Floats, relay: Floats) -> csr_array:
        """The moves between stages, as a matrix on the products of these functions."""
        count, stages = source.shape[1], len(self.after)
        pairs = [
            (f[:, :, None] * f[:, None] * link.weights[:, None, None]).reshape(len(f), -1).T
            for f, link in zip((source, relay), self.grid[:2], strict=True)
        ]
        sides = [(slice(down), slice(down, None)) for down in self.grid.downs]
        total: sparse.sparray = 0
        for source_up, relay_up, choice in np.ndindex(2, 2, 2):
            rows, columns = sides[0][source_up], sides[1][relay_up]
            policy = self.policy[:, rows, columns]
            blocks = applied(
                pairs[0][:, rows], policy if choice else 1 - policy, pairs[1][:, columns]
            )
            blocks = blocks.reshape(stages, *[count] * 4).swapaxes(2, 3)
            layout = self.after[:, source_up, relay_up, choice], np.arange(stages + 1)
            total += sparse.bsr_array(
                (blocks.reshape(stages, count**2, -1), *layout), [stages * count**2] * 2
            )
        total = csr_array(total)
        total.eliminate_zeros()
        return total


@lazily_compiled
def _pull(
    after: Indices, policy: Floats, source_down: int, relay_down: int, values: Floats
) -> Floats:
    out = np.empty_like(values)
    for stage in range(len(values)):
        for row in range(values.shape[1]):
            for relay_up in range(2):
                to = after[stage, int(row >= source_down), relay_up]
                part = slice(relay_down, values.shape[2]) if relay_up else slice(0, relay_down)
                first, second = values[to[0], row, part], values[to[1], row, part]
                share, found = policy[stage, row, part], out[stage, row, part]
                for at in range(len(found)):
                    found[at] = first[at] + share[at] * (second[at] - first[at])
    return out


@lazily_compiled
def _push(
    after: Indices, policy: Floats, source_down: int, relay_down: int, density: Floats
) -> Floats:
    out = np.zeros_like(density)
    for stage in range(len(density)):
        for row in range(density.shape[1]):
            for relay_up in range(2):
                to = after[stage, int(row >= source_down), relay_up]
                part = slice(relay_down, density.shape[2]) if relay_up else slice(0, relay_down)
                first, second = out[to[0], row, part], out[to[1], row, part]
                share, mass = policy[stage, row, part], density[stage, row, part]
                for at in range(len(mass)):
                    first[at] += (1 - share[at]) * mass[at]
                for at in range(len(mass)):
                    second[at] += share[at] * mass[at]
    return out


class Run(NamedTuple):
    means: Means
    density: Floats  # by stage and on the grid, over the weights of the nodes
    reachable: Flags  # by stage
    uncertainty: float  # the relative error of the means that is not the grid's


def run_by_level(
    table: Transitions,
    grid: Grid,
    policy: Floats,
    guess: Floats | None = None,
    tolerance: float = _TOLERANCE,
) -> Run:
    """`run_of` for the probabilities by the level that the policy sees."""
    if table.outdated:
        first = [(each * grid.weights).sum(axis=(1, 2)) for each in (1 - policy, policy)]
        table = table._replace(start=2 * table.start * np.column_stack(first).ravel())
        policy = np.take_along_axis(policy, grid.spread(table.asked_at), axis=0)
    return run_of(table, grid, policy, guess, tolerance)


def choices_made(table: Transitions, grid: Grid, density: Floats) -> Floats:
    """The share of the choices that are made at each level and node."""
    shares, nodes = density * grid.weights, np.arange(density[0].size).reshape(grid.shape)
    places = grid.spread(table.asked_at) * nodes.size + nodes
    total = np.bincount(places.ravel(), shares.ravel(), len(table.levels) * nodes.size)
    return np.asarray(total.reshape(-1, *grid.shape), np.float64)


def run_of(
    table: Transitions, grid: Grid, policy: Floats, guess: Floats | None, tolerance: float
) -> Run:
    """For the relay's probabilities by stage. `guess` is the density of a similar policy.

    An iteration cannot see a passage of the queue that is rare enough, and an elimination on the
    stages alone can. The `uncertainty` is how far the two disagree.
    """
    possible = _of_stages(table, _flows(grid, policy, np.ones(policy.shape)))
    if len(possible.classes) > 1 and grid.correlation:
        raise NotExact.because("the queue can end up in several places")
    density, tolerance = np.zeros(policy.shape), tolerance if grid.correlation else _ROUNDING
    for stages in possible.classes:
        rank = np.zeros(len(policy), np.int64)  # a move out of the class is never made
        rank[stages] = np.arange(len(stages))
        chain = Chain(grid, rank[table.after[stages]], policy[stages])
        found = chain.density(tolerance, None if guess is None else guess[stages])
        density[stages] = found * possible.occupancy[stages].sum()
    figures = np.tensordot(_flows(grid, policy, density), table.figures, 4)

    flows = _flows(grid, policy, density + _NOISE)
    flows *= (_of_stages(table, flows).occupancy / flows.sum(axis=(1, 2, 3)))[:, None, None, None]
    means, other = Means(*figures.tolist()), Means(*np.tensordot(flows, table.figures, 4).tolist())
    return Run(means, density, possible.reachable, disagreement(means, other))


def disagreement(one: Means, other: Means) -> float:
    """The greatest relative difference in the throughput, the delay and the power."""
    scores = [
        np.array([x.delivered, x.queue / max(x.delivered + x.discarded, 1e-100), x.power]) + 1e-100
        for x in (one, other)
    ]
    return float((np.abs(scores[0] - scores[1]) / np.minimum(*scores)).max())


def _flows(grid: Grid, policy: Floats, density: Floats) -> Floats:
    """The share of slots for each entry of the tables of `Transitions`."""
    shares = density * grid.weights
    return np.stack([grid.by_link_state(shares * x) for x in (1 - policy, policy)], axis=-1).clip(0)


def _of_stages(table: Transitions, flows: Floats) -> LongRun:
    rows = np.broadcast_to(np.arange(len(flows))[:, None, None, None], flows.shape)
    band = Band.of(len(flows), rows.ravel(), table.after.ravel(), flows.ravel())
    band.entries[:] /= band.entries.sum(axis=1, keepdims=True)
    band.entries[:, band.down] = 0.0
    return long_run(band, table.start, "the queue")
