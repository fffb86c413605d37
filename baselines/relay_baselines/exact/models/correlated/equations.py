"""The linear equations of a policy's chain of stages and SNRs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from relay_baselines.exact.engine.krylov import iterated
from relay_baselines.exact.models.correlated.links import Grid, applied
from relay_gym.support import Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled

_MOST_FUNCTIONS, _MOST_UNKNOWNS = 7, 12_000  # of the coarse equations: for a link, and in all


class Chain(NamedTuple):
    grid: Grid
    after: Indices  # as in `Moves`
    odds: Floats  # of choosing the relay, by stage and on the grid

    def values(self, rewards: Floats, discount: float, tolerance: float) -> Floats:
        """The W of g + (1 + discount)·W = rewards + E{next W}, for some number g."""
        return self._solved(False, rewards, discount, tolerance)

    def density(self, tolerance: float, guess: Floats | None = None) -> Floats:
        """The long run of a closed class, over the weights of the nodes."""
        source = np.zeros(self.odds.shape)
        source[0] = 1.0
        return self._solved(True, source, 0.0, tolerance, guess)

    def moved(self, forward: bool, given: Floats) -> Floats:
        """A density one slot later, or the mean of values one slot ahead."""
        move = _push if forward else _pull
        return self.grid.next_mean(move(self.after, self.odds, *self.grid.downs, given))

    def _solved(
        self, forward: bool, right: Floats, discount: float, tolerance: float, guess: Any = None
    ) -> Floats:
        """A term of rank one lifts the null vector: the total mass, or the first stage's mean."""
        weights, correct = self.grid.weights, self._corrector(forward, discount)

        def left(x: Floats) -> Floats:
            progress.pulse()
            found = self.moved(forward, x)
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

    def _among(self, source: Floats, relay: Floats) -> Any:
        """The moves between stages, as a matrix on the products of these functions."""
        count, stages = source.shape[1], len(self.after)
        pairs = [
            (f[:, :, None] * f[:, None] * link.weights[:, None, None]).reshape(len(f), -1).T
            for f, link in zip((source, relay), self.grid[:2], strict=True)
        ]
        sides = [(slice(down), slice(down, None)) for down in self.grid.downs]
        total: Any = 0
        for source_up, relay_up, choice in np.ndindex(2, 2, 2):
            rows, columns = sides[0][source_up], sides[1][relay_up]
            odds = self.odds[:, rows, columns]
            blocks = applied(pairs[0][:, rows], odds if choice else 1 - odds, pairs[1][:, columns])
            blocks = blocks.reshape(stages, *[count] * 4).swapaxes(2, 3)
            layout = self.after[:, source_up, relay_up, choice], np.arange(stages + 1)
            total += sparse.bsr_array(
                (blocks.reshape(stages, count**2, -1), *layout), [stages * count**2] * 2
            )
        total = sparse.csr_array(total)
        total.eliminate_zeros()
        return total


@lazily_compiled
def _pull(after: Any, odds: Any, source_down: int, relay_down: int, values: Any) -> Any:
    out = np.empty_like(values)
    for stage in range(len(values)):
        for row in range(values.shape[1]):
            for relay_up in range(2):
                to = after[stage, int(row >= source_down), relay_up]
                part = slice(relay_down, values.shape[2]) if relay_up else slice(0, relay_down)
                first, second = values[to[0], row, part], values[to[1], row, part]
                share, found = odds[stage, row, part], out[stage, row, part]
                for at in range(len(found)):
                    found[at] = first[at] + share[at] * (second[at] - first[at])
    return out


@lazily_compiled
def _push(after: Any, odds: Any, source_down: int, relay_down: int, density: Any) -> Any:
    out = np.zeros_like(density)
    for stage in range(len(density)):
        for row in range(density.shape[1]):
            for relay_up in range(2):
                to = after[stage, int(row >= source_down), relay_up]
                part = slice(relay_down, density.shape[2]) if relay_up else slice(0, relay_down)
                first, second = out[to[0], row, part], out[to[1], row, part]
                share, mass = odds[stage, row, part], density[stage, row, part]
                for at in range(len(mass)):
                    first[at] += (1 - share[at]) * mass[at]
                for at in range(len(mass)):
                    second[at] += share[at] * mass[at]
    return out
