"""The best deterministic policy for one reward, with a proved bound on the gain from the start."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from relay_baselines.exact.engine.iteration import SparseIteration
from relay_baselines.exact.engine.linear import values_of
from relay_baselines.exact.models.table.components import Components, Prospects, prospects_of
from relay_baselines.exact.models.table.process import Process
from relay_gym.support import Flags, Floats, Indices

_ROUNDING = 64 * np.finfo(float).eps
_LEAST_SCALE = 1e-4  # of a usual reward: a smaller gain is found to no more digits than this one
_SAMPLE = 10_000
_RESTARTS, _NO_DISCOUNT = 4, 1e-13


class Step(NamedTuple):
    """`gains` are T h − h less the gain, and 0 where that is only rounding. So `gain` is 0."""

    values: Floats
    gains: Floats
    gain: float
    span: float
    unrounded: Floats  # T h − h itself
    level: float  # the size of the gain


def _usual(rewards: Floats) -> float:
    """A small one among the sizes that are not 0, so that no huge penalty sets the accuracy."""
    sizes = np.abs(rewards[rewards != 0])
    return float(np.quantile(sizes[:: len(sizes) // _SAMPLE + 1], 0.1)) if len(sizes) else 0.0


class _Iteration(SparseIteration[Step]):
    """With `anchors`, a state for each state, it solves unconnected parts side by side."""

    tolerance, patience = 1e-10, 10

    def __init__(
        self,
        process: Process,
        rewards: Floats,
        usual: float,
        warm: bool,
        barred: Flags | None = None,
        anchors: Indices | None = None,
        size: float = 0.0,
    ) -> None:
        super().__init__(warm, least_range=usual)
        self._process, self._rewards, self._barred = process, rewards, barred
        self._anchors, self._size = anchors, max(size, _LEAST_SCALE * usual)

    def greedy(self, values: Floats) -> Step:
        process, anchors = self._process, self._anchors
        best = process.best(process.action_values(self._rewards, values), self._barred)
        unrounded = process.chances @ best - values
        gain = unrounded[values.argmax() if anchors is None else anchors]
        missed = unrounded - gain
        missed[np.abs(missed) < _ROUNDING * (process.chances @ np.abs(best) + np.abs(values))] = 0.0
        return Step(values, missed, 0.0, np.ptp(missed), unrounded, np.abs(gain).min())

    def _actions(self, step: Step) -> Indices:
        of_rows = self._process.action_values(self._rewards, step.values)
        return self._process.greedy(of_rows, self._barred)

    def moves(self, step: Step) -> csr_array:
        return self._process.chain_moves(self._actions(step))

    def evaluate(self, step: Step) -> Floats:
        if self.keeps_narrowest:
            return self._centred(super().evaluate(step))
        return self._values_of(self._actions(step), step.values)

    def _values_of(self, actions: Indices, near: Floats) -> Floats:
        """Those of a policy, with next to no discount."""
        process = self._process
        worth = process.action_values(self._rewards, near)
        missed = self._from_anchor((process.use(actions) * worth).sum(axis=0) - near, near)
        correction = values_of(process.chain_moves(actions), missed, _NO_DISCOUNT, 1e-6)[0]
        return self._centred(near + correction)

    def _from_anchor(self, figures: Floats, values: Floats) -> Floats:
        return np.asarray(
            figures - figures[values.argmax() if self._anchors is None else self._anchors]
        )

    def _centred(self, values: Floats) -> Floats:
        return self._from_anchor(values, values)

    def scale(self, step: Step) -> float:
        return max(step.level, self._size)

    def solved(self, values: Floats) -> Step:
        """The discount of the engine's evaluations can leave a trap: states that give up on a far
        reward, of which each round frees only one. Then they are all sent toward that reward, and
        plain policy iteration goes on from there. Its gain never falls, though its span may rise.
        """
        best = step = self.run(values)
        self.keeps_narrowest = False
        for _ in range(_RESTARTS):
            if not best.span > 10 * self.tolerance * self.scale(best):
                break
            step = self.run(self._values_of(self._homing(step), step.values))
            best = min(best, step, key=lambda each: each.span)
            self.patience *= 2
        return best

    def _homing(self, step: Step) -> Indices:
        """The greedy actions where the step gains much, and elsewhere those that lead there."""
        process, count = self._process, self._process.states
        part = np.zeros(count, np.int64) if self._anchors is None else self._anchors
        most, least = np.full((2, count), -np.inf)
        np.maximum.at(most, part, step.gains)
        np.maximum.at(least, part, -step.gains)
        gains_much = step.gains >= (most[part] - least[part]) / 2
        is_open = np.ones((*process.case.shape, count)) if self._barred is None else ~self._barred
        backward, homes = process.chain_moves(1.0 * is_open).T, np.flatnonzero(gains_much)
        hops = csgraph.dijkstra(backward, indices=homes, unweighted=True, min_only=True)
        nearness = process.of_rows(process.moves @ -hops.clip(max=count))
        stays = gains_much | np.isinf(hops)
        return np.where(stays, self._actions(step), process.greedy(nearness, self._barred))


class Values(NamedTuple):
    """The solution of the Bellman equations for some `rewards` of the rows.

    Attributes:
        rewards: With several end components, less the optimal gain of their state.
        gain, bound: What the values promise from the start, and what no policy passes.
        tie: The difference of two action values that the solution's accuracy cannot tell from 0.
    """

    rewards: Floats
    values: Floats
    prospects: Prospects | None
    gain: float
    bound: float
    tie: float

    @property
    def barred(self) -> Flags | None:
        return None if self.prospects is None else self.prospects.barred


def optimal_values(
    process: Process, components: Components, rewards: Floats, near: Floats | None
) -> Values:
    """`near` are the values of a similar reward, if any."""
    prospects, barred, level = None, None, 0.0
    usual = _usual(process.best(rewards)) or _usual(rewards) or 1.0
    if components.lasting.sum() > 1:
        prospects = prospects_of(
            process, components, *_staying(process, components, rewards, usual)
        )
        rewards, barred = rewards - prospects.gains, prospects.barred
        level = float(process.start @ prospects.gains)
    iteration = _Iteration(process, rewards, usual, near is not None, barred, size=abs(level))
    step = iteration.solved(np.zeros(process.states) if near is None else near)

    # The values times 1 − η give a bound too. It has room for their rounding in the far states of
    # a long queue, where they are huge and the rewards poor.
    at_once = process.chances @ process.best(rewards, barred)
    bound = min(((1 - x) * step.unrounded + x * at_once).max() for x in (0, 1e-11, 1e-9, 1e-7))
    gain = level + step.unrounded[step.values.argmax()]
    tie = iteration.tolerance * iteration.scale(step)
    return Values(rewards, step.values, prospects, float(gain), float(level + bound), tie)


def _staying(
    process: Process, components: Components, rewards: Floats, usual: float
) -> tuple[Floats, float]:
    """The optimal gain within each end component, and how far two that are equal may differ."""
    label, lasting, inside = components
    firsts = np.unique(label, return_index=True)[1]
    barred = ~inside[process.case] & lasting[label]
    iteration = _Iteration(process, rewards * lasting[label], usual, False, barred, firsts[label])
    iteration.tolerance /= 30
    gains = iteration.solved(np.zeros(process.states)).unrounded * lasting[label]
    # The true gain of a component lies between the least and the greatest of its states.
    return gains[firsts], 2 * np.abs(gains - gains[firsts[label]]).max() + _ROUNDING * usual
