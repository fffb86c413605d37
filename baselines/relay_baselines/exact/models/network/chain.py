"""The Markov chain of the queues under a policy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from relay_baselines.exact.engine.markov import LongRun, settled
from relay_baselines.exact.models.network.equations import stationary
from relay_baselines.exact.models.network.listing import FLOWS, Listing
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled


class Chain(NamedTuple):
    moves: Any  # a sparse matrix with sorted rows, without the chance of staying
    figures: Floats  # for each state: the mean `FLOWS` of a slot, then the packets held

    def long_run(self, start: Floats) -> tuple[LongRun, float]:
        """Also the relative error of the means."""
        errors = [0.0]
        self.moves.data = self.moves.data.copy()  # which frees the rest of the memory of `use`

        def of_class(states: Indices) -> Floats:
            shares, error = stationary(self.moves, states, self.figures)
            errors.append(error)
            return shares

        return settled(self.moves, start, of_class), max(errors)


def chain_of(listing: Listing, use: Floats) -> Chain:
    """`use` has the probability of each column of the listing. The chain takes its memory."""
    count, data = len(use), use.reshape(-1)
    indices, ends = np.empty(use.size, np.int32), np.zeros(count + 1, np.int32)
    flows = np.zeros((count, FLOWS.shape[1] + 1))
    flows[:, -1] = listing.held
    _pack(listing.after, listing.event, FLOWS, data, indices, ends, flows)
    moves = sparse.csr_array((count, count))
    # The constructor would copy arrays that are much shorter than their memory.
    moves.data, moves.indices, moves.indptr = data[: ends[-1]], indices[: ends[-1]], ends
    return Chain(moves, flows)


@lazily_compiled
def _pack(after: Any, event: Any, table: Any, data: Any, to: Any, ends: Any, flows: Any) -> None:
    width, end = after.shape[1], 0
    for state in range(len(after)):
        first = end
        for column in range(width):
            odds, target = data[state * width + column], after[state, column]
            if odds <= 0.0:
                continue
            for kind in range(table.shape[1]):
                flows[state, kind] += odds * table[event[state, column], kind]
            if target == state:
                continue
            at = end
            while at > first and to[at - 1] > target:
                at -= 1
            if at > first and to[at - 1] == target:
                data[at - 1] += odds
                continue
            for later in range(end, at, -1):
                data[later], to[later] = data[later - 1], to[later - 1]
            data[at], to[at], end = odds, target, end + 1
        ends[state + 1] = end
