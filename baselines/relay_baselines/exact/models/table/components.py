"""Where a run can stay for good, and the best way to get there (Puterman, chapter 9).

An *end component* is a set of states that some policy never leaves, and in which it gets from each
state to each other. Every run ends up in one. With a single maximal one the optimal gain is the
same in all states. With several, a choice may be for good, and the gain depends on the state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from relay_baselines.exact.models.table.process import Process, without_staying
from relay_gym.support import Flags, Floats, Indices, progress

_TIE = 1e-12  # of the gains that a state's own is the mean of


class Components(NamedTuple):
    """The maximal end components. A state outside them all has a `label` of its own."""

    label: Indices  # of each state
    lasting: Flags  # for each label, whether it is an end component
    inside: Flags  # for each row, whether it is sure to stay in its end component


def components_of(process: Process) -> Components:
    """Drop the rows that may leave their strongly connected set, until none does."""
    moves, count = process.moves, process.states
    lengths, origins = np.diff(moves.indptr), _origins(process)
    inside = np.ones(moves.shape[0], bool)
    while True:
        kept = inside.repeat(lengths)
        graph = csr_array((kept[kept], (origins[kept], moves.indices[kept])), (count, count))
        labels, label = csgraph.connected_components(graph, connection="strong")
        stays = np.logical_and.reduceat(label[origins] == label[moves.indices], moves.indptr[:-1])
        now = (inside & stays).reshape(-1, count)
        now &= now[process.case].any(axis=0).all(axis=0)  # it must, however the conditions fall
        if (now.ravel() == inside).all():
            return Components(label, np.bincount(label, now.any(axis=0), labels) > 0, now)
        inside = now.ravel()
        progress.pulse()


def _origins(process: Process) -> Indices:
    """The state of each branch."""
    states = np.resize(np.arange(process.states, dtype=np.int32), process.moves.shape[0])
    return states.repeat(np.diff(process.moves.indptr))


class Prospects(NamedTuple):
    """The optimal gain from each state, and what each choice gives up of it for good."""

    gains: Floats
    forgone: Floats
    barred: Flags  # the choices that give up more than rounding


def prospects_of(
    process: Process, components: Components, staying: Floats, noise: float
) -> Prospects:
    """`staying` has the gain that each end component can earn within itself, to within `noise`.

    This is policy iteration with each end component as one state, which either stays or takes its
    best way out. No policy can then circle for ever, so all its equations are regular.
    """
    (label, lasting, _), moves = components, process.moves
    origin, target = label[_origins(process)], label[moves.indices]
    to_labels = csr_array((moves.data, target, moves.indptr), (moves.shape[0], len(lasting)))
    from_states = csr_array((np.ones(len(label)), (label, np.arange(len(label)))))

    def mean(of_branches: np.ndarray) -> Floats:
        return process.of_rows(np.add.reduceat(moves.data * of_branches, moves.indptr[:-1]))

    # An end component can try a way out again and again, however seldom that succeeds.
    leaving = np.where(lasting[label], np.maximum(mean(origin != target), 1e-300), 1.0)
    gains = np.where(lasting, staying, staying[lasting].min())
    for round_ in range(len(label) + 100):
        change = mean(gains[target] - gains[origin])
        use = process.use(process.greedy(change)) * ~lasting[label]
        worth = np.where(leaving > 1e-300, change / leaving, -np.inf)
        case, worth = worth.argmax(axis=0), worth.max(axis=0)
        order = np.lexsort([-worth, label])
        exits = order[np.unique(label[order], return_index=True)[1]]  # of each label, the best
        leaves = lasting & (gains + worth[exits] > staying + _TIE * np.abs(staying))
        use[case[exits[leaves]], exits[leaves]] = 1.0

        onward = without_staying(from_states @ process.mixing(use) @ to_labels)
        stays = lasting & ~leaves
        onward = sparse.diags_array(1 / np.where(stays, 1.0, onward.sum(axis=1))) @ onward
        equations = sparse.csc_array(sparse.eye_array(len(gains)) - onward)
        ends = np.where(stays, staying, 0)
        before, (gains, sizes) = gains, splu(equations).solve(np.array([ends, np.abs(ends)]).T).T
        progress.pulse()
        if round_ and (gains - before <= _TIE * sizes).all():
            break

    change = mean(gains[target] - gains[origin])
    forgone = process.best(change) - change[process.case]
    tie = 4 * _TIE * sizes[label] + noise
    barred = (process.best(change / leaving) - (change / leaving)[process.case]) > tie
    return Prospects(gains[label], forgone, barred)
