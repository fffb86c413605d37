"""How hard a system is to learn, and whether its optimum can be attained at all, from its table.

The measures are of the Markov decision process whose states include the conditions and any hidden
fields. Under limits, its rewards are less the costs at their optimal prices.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from relay_baselines.exact.models.table.model import OnTable
from relay_baselines.exact.models.table.process import Process
from relay_gym import System
from relay_gym.support import Floats, progress

# The diameter takes a solve for each post-decision state, and each solve looks at every choice.
_MOST_TARGETS, _MOST_WORK = 1000, 10**9
# So slight a discount changes no digit that is shown, and gives a value to a policy that circles.
_DISCOUNT = 1e-12
# In units of the accuracy of the optimal values: a tie is below the first, a gap above the second.
_TIE, _GAP = 10, 1000


@dataclass(frozen=True)
class Hardness:
    """What the regret bounds of average-reward learning depend on (Jaksch et al., 2010).

    Attributes:
        diameter: The most slots that it takes on average to go from one state to another, by the
            quickest policy for that pair. None if it is infinite, or too costly to compute.
        bias_span: The greatest optimal bias less the least.
        least_gap: The least by which an action that is not optimal falls short of the best one.
            None if that is too small to be told from a tie.
    """

    states: int
    diameter: float | None
    bias_span: float
    least_gap: float | None


def hardness_of(system: System) -> Hardness:
    model = OnTable(system)
    process, values = model.process, model.optimum.values
    of_rows = process.action_values(values.rewards, values.values)
    bias = process.best(of_rows, values.barred)
    gaps = (bias - of_rows[cases] for cases in process.case)
    least = min(float(each[each > _TIE * values.tie].min(initial=math.inf)) for each in gaps)
    affordable = process.states <= _MOST_TARGETS
    affordable &= process.states**2 * process.case.size <= _MOST_WORK
    return Hardness(
        states=bias.size,
        diameter=_diameter(process) if affordable else None,
        bias_span=float(np.ptp(bias)),
        least_gap=least if _GAP * values.tie < least < math.inf else None,
    )


def _diameter(process: Process) -> float | None:
    """A state is some conditions c in a post-decision state s, and no policy controls c.

    So the quickest way to (c, s) is to get to s, and to come back to s until c falls there.
    """
    backward = process.chain_moves(np.ones((*process.case.shape, process.states))).T
    chances, longest = process.chances, 0.0
    for target, hops in enumerate(csgraph.shortest_path(backward, unweighted=True)):
        if np.isinf(hops).any():
            return None
        arriving = _slots_to(process, target, hops)
        returning = chances * arriving[:, target]
        waiting = (returning.sum() - returning) / chances  # for each c, from s until c falls there
        # The farthest state counts for every c, but where it is (c, s) itself.
        farthest = np.full(len(chances), arriving.max())
        conditions, state = np.unravel_index(arriving.argmax(), arriving.shape)
        if state == target:
            arriving[conditions, state] = 0.0
            farthest[conditions] = arriving.max()
        longest = max(longest, float((farthest + waiting).max()))
        progress.pulse(target / process.states)
    return longest


def _slots_to(process: Process, target: int, guess: Floats) -> Floats:
    """From each state, the least mean number of slots until one ends in the post-decision `target`.

    This is policy iteration for a stochastic shortest path, from a `guess` of that number.
    """
    goes_on = np.arange(process.states) != target
    onward, times = sparse.diags_array(goes_on * (1 - _DISCOUNT)), guess
    identity = sparse.eye_array(process.states)
    while True:
        actions = process.greedy(process.of_rows(process.moves @ -times))
        moves = process.mixing(process.use(actions)) @ process.moves
        times = spsolve(sparse.csc_array(identity - onward @ moves), 1.0 * goes_on)
        least = 1 - process.best(process.of_rows(process.moves @ -times))
        if (process.chances @ least >= times * (1 - 1e-9)).all():
            return np.asarray(least)


def follows_from_history(system: System) -> bool:
    """Whether the observations and actions so far always tell the hidden fields.

    Then a policy with memory can attain the optimum of full sight. The proof is by induction: no
    two first states look alike, and from a known state, no action leads to two that look alike.
    """
    dynamics = OnTable(system).dynamics
    table = dynamics.table
    if len(np.unique(dynamics.of_conditions, axis=0)) < len(table.chances):
        return False  # a condition is drawn unseen
    looks = np.unique(dynamics.of_states, axis=0, return_inverse=True)[1].ravel()
    rows = np.arange(len(table.ends) - 1).repeat(np.diff(table.ends))
    first = np.flatnonzero(table.start)  # as the branches of one more row
    rows, after = np.append(rows, np.full(len(first), -1)), np.r_[table.after, first]
    outcomes, sights = (np.unique([rows, each], axis=1) for each in (after, looks[after]))
    return outcomes.shape == sights.shape
