"""Policy iteration for the average reward (Puterman, section 8.6), over a model's operators."""

import math
from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from relay_baselines.exact.engine.linear import values_of
from relay_gym.support import Floats, progress

_SWEEPS, _DAMPING = 4, 0.7


class GreedyStep(Protocol):
    """The greedy policy for some values h, in whatever form its model needs."""

    @property
    def span(self) -> float:
        """How far the bound on the gain still is from what the policy is sure to gain."""


class SparseStep(GreedyStep, Protocol):
    @property
    def gains(self) -> Floats:
        """T h − h, in each state."""

    @property
    def gain(self) -> float:
        """The one of the `gains` that stands for all."""


Step = TypeVar("Step", bound=GreedyStep)
Sparse = TypeVar("Sparse", bound=SparseStep)


class PolicyIteration(ABC, Generic[Step]):
    """One run. A model gives the two operators and its stopping rule."""

    most_rounds = 400
    #: It gives up after more rounds than this in which the span fails to shrink by the factor.
    patience, shrinkage = math.inf, 0.98
    #: Whether the result is the step of the narrowest span, or else the last one.
    keeps_narrowest = True

    @abstractmethod
    def improve(self, values: Floats) -> Step:
        """Policy improvement. It may take some steps of value iteration first."""

    @abstractmethod
    def evaluate(self, step: Step) -> Floats:
        """Policy evaluation: the values of the step's policy, or a good way toward them."""

    @abstractmethod
    def has_converged(self, step: Step) -> bool:
        """After this step. It may read the `best` step so far, and the `spans` of all."""

    def run(self, values: Floats) -> Step:
        self.best = step = self.improve(values)
        self.spans, waited = [step.span], 0
        for _ in range(self.most_rounds):
            if self.has_converged(step) or waited > self.patience:
                break
            step = self.improve(self.evaluate(step))
            self.spans.append(step.span)
            waited = 0 if step.span < self.shrinkage * self.best.span else waited + 1
            if step.span < self.best.span or not self.keeps_narrowest:
                self.best = step
        return self.best


class SparseIteration(PolicyIteration[Sparse]):
    """For a model whose policies have sparse chains, which may be large, periodic or reducible.

    Value iteration runs for as long as it narrows the span quickly. Each evaluation in between is
    only as exact as the span calls for.

    Args:
        warm: Whether the first values come from a similar problem.
        pace: No state is left with a greater probability.
        least_range: About how far the values of two states may differ, before any are known.
    """

    patience = 25
    tolerance = 1e-9  # of the span, over its `scale`

    def __init__(self, warm: bool, pace: float = 1.0, least_range: float = 1.0) -> None:
        self._pace, self._least_range = pace, least_range
        self._discount, self._accuracy = (1e-3 if warm else 0.03) * pace, 1e-3

    @abstractmethod
    def greedy(self, values: Floats) -> Sparse: ...

    @abstractmethod
    def moves(self, step: Sparse) -> csr_array:
        """Those of the `Chain` of the step's policy."""

    @abstractmethod
    def scale(self, step: Sparse) -> float:
        """A positive size of the gain."""

    def improve(self, values: Floats) -> Sparse:
        """The sweeps are damped, since a chain may be periodic, or nearly so."""
        spans: list[float] = []
        while True:
            self._values = values = values - values.max()
            step = self.greedy(values)
            spans.append(step.span)
            slow = len(spans) > _SWEEPS and spans[-1] > spans[-1 - _SWEEPS] / 3
            if self._is_within(step, self.tolerance) or slow:
                return step
            values = values + _DAMPING / self._pace * (step.gains - step.gain)

    def evaluate(self, step: Sparse) -> Floats:
        """Solve for what the values still miss.

        A discount keeps that correction short while the policy is poor. The discount and the
        solver's tolerance fall only when they bind.
        """
        span, missed = step.span, step.gains - step.gain
        least = span / (np.ptp(self._values) + self._least_range)  # or a trap gets endless values
        discount = max(self._discount, least)
        correction, left = values_of(self.moves(step), missed, discount, self._accuracy)
        self._accuracy *= 0.03 if left > 0.05 * span else 3 if left < span / 1e3 else 1
        self._accuracy = min(max(self._accuracy, 1e-12), 1e-3)
        if self._discount * np.ptp(correction) > 0.01 * span:
            self._discount = max(self._discount / 8, 1e-18 * self._pace)
        return self._values + correction

    def has_converged(self, step: Sparse) -> bool:
        stalled = step.span > min(self.spans[:-1], default=math.inf) / 2
        return self._is_within(self.best, self.tolerance * (10 if stalled else 1))

    def _is_within(self, step: Sparse, tolerance: float) -> bool:
        scale = self.scale(step)
        progress.pulse(math.log(max(step.span / scale, self.tolerance)) / math.log(self.tolerance))
        return not step.span > tolerance * scale
