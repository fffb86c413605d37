"""The operators of a table.

A *row* is a case in a state, and figures of rows have the shape (cases, states). A *choice* is an
action under some conditions in a state, and figures of choices have (actions, conditions, states).
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from relay_baselines.exact.engine.chains import Chain, LongRun
from relay_gym.declared.table import Table
from relay_gym.support import Flags, Floats, Indices

_ROUNDING = 1e-12  # of a sum of terms with both signs


class Behaviour(NamedTuple):
    """A policy's chain and its long run from the start, with the `error` of the `means`."""

    chain: Chain
    run: LongRun
    means: Floats
    error: float


class Process:
    """`means` has the mean measures of each row, flattened, and `moves` its next states."""

    def __init__(self, table: Table) -> None:
        self.start, self.chances, self.case = table.start, table.chances, table.case.T
        self.states, rows = len(table.codes), len(table.ends) - 1
        self.moves = csr_array((table.probability, table.after, table.ends), (rows, self.states))
        events = csr_array(
            (table.probability, table.event, table.ends), (rows, len(table.measures))
        )
        self.means: Floats = events @ table.measures
        self._sizes = events @ np.abs(table.measures) if table.measures.min() < 0 else self.means
        self._into_cases = self._shares_of_cases()

    def _shares_of_cases(self) -> csr_array:
        places = self.case.ravel(), np.arange(self.case.size)
        return csr_array((np.tile(self.chances, len(self.case)), places))

    def acting_as(self, actions: Indices) -> "Process":
        """The process in which each choice does what the given action does there."""
        other, cases = copy.copy(self), self.case[actions, np.arange(len(self.chances))[:, None]]
        rows = (cases * self.states + np.arange(self.states)).ravel()
        other.moves, other.means, other._sizes = (
            self.moves[rows],
            self.means[rows],
            self._sizes[rows],
        )
        other.case = np.arange(self.case.size).reshape(self.case.shape)
        other._into_cases = other._shares_of_cases()
        return other

    def of_rows(self, flat: Floats) -> Floats:
        return flat.reshape(-1, self.states)

    def action_values(self, rewards: Floats, values: Floats) -> Floats:
        """Of each row."""
        found = self.of_rows(self.moves @ values)
        found += rewards
        return found

    def best(self, of_rows: Floats, barred: Flags | None = None) -> Floats:
        """Under all conditions in each state, the greatest figure of an action not `barred`."""
        best = np.full((len(self.chances), self.states), -np.inf)
        for action, cases in enumerate(self.case):
            open_ = True if barred is None else ~barred[action]
            np.maximum(best, of_rows[cases], out=best, where=open_)
        return best

    def greedy(self, of_rows: Floats, barred: Flags | None = None) -> Indices:
        """The first action that is `best`."""
        least = self.best(of_rows, barred)
        actions = np.zeros(least.shape, np.min_scalar_type(len(self.case)))
        for action in reversed(range(len(self.case))):
            is_best = of_rows[self.case[action]] >= least
            actions[is_best if barred is None else is_best & ~barred[action]] = action
        return actions

    def use(self, policy: np.ndarray) -> Floats:
        """The probability of each row, given its state: for actions, or for those of choices."""
        if policy.ndim == 3:
            return np.asarray(self._into_cases @ policy.reshape(-1, self.states))
        count = len(self.chances)
        parts = (self._into_cases[:, a * count : (a + 1) * count] for a in range(len(self.case)))
        return np.asarray(sum(part @ (policy == action) for action, part in enumerate(parts)))

    def mixing(self, use: Floats) -> csr_array:
        """From figures of rows, flattened, to their means in each state."""
        states, cases = np.nonzero(use.T)
        rows = (cases * self.states + states).astype(np.int32)
        ends = np.searchsorted(states, np.arange(self.states + 1)).astype(np.int32)
        return csr_array((use[cases, states], rows, ends), (self.states, use.size))

    def chain_moves(self, policy: np.ndarray) -> csr_array:
        return without_staying(self.mixing(self.use(policy)) @ self.moves)

    def behaviour(self, policy: np.ndarray) -> Behaviour:
        mixing = self.mixing(self.use(policy))
        moves, sizes = without_staying(mixing @ self.moves), mixing @ self._sizes
        run, error = Chain(moves, sizes).long_run(self.start, "the system")
        chain = Chain(moves, mixing @ self.means)
        means = without_rounding(run.occupancy @ chain.figures, run.occupancy @ sizes)
        return Behaviour(chain, run, means, error)


def are_alike(moves: csr_array, means: Floats, rows: Indices, others: Indices) -> Flags:
    """For each pair of rows, whether they have the same means and moves, but for rounding."""
    pairs, places = np.unique(rows * len(means) + others, return_inverse=True)
    one, other = np.divmod(pairs, len(means))
    differences = abs(moves[one] - moves[other]) > _ROUNDING * moves[one]
    same_means = np.isclose(means[one], means[other], _ROUNDING, 0).all(axis=1)
    return np.asarray(same_means & (differences.sum(axis=1) == 0))[places]


def without_staying(moves: csr_array) -> csr_array:
    """As the engine takes them."""
    origins = np.arange(moves.shape[0], dtype=np.int32).repeat(np.diff(moves.indptr))
    moves.data[origins == moves.indices] = 0.0
    moves.eliminate_zeros()
    moves.sort_indices()
    return moves


def without_rounding(sums: Floats, sizes: Floats | float) -> Floats:
    """0 where terms of these sizes cancel, so that a limit can be met with equality."""
    return np.where(np.abs(sums) <= _ROUNDING * sizes, 0.0, sums)
