"""All that `solve`, `evaluate` and `regret` know of a scenario's states."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.finite.solution import Bound, Solution
from relay_gym import Metrics, Scenario
from relay_gym.support import Floats


class Course(NamedTuple):
    """Where a policy goes, and what its choices there are worth. Many rows may share a state."""

    metrics: Metrics
    states: NDArray[np.int64]
    visits: Floats  # the share of slots
    #: The visits times the optimal action value, at the optimal prices: of its choice, of the best.
    taken: Floats
    best: Floats
    #: A state in the user's terms: a named tuple, whose `str` is a phrase.
    describe: Callable[[int], Any]


class FiniteModel(ABC):
    """A scenario without prices as a finite problem. Each method raises `NotExact` if it must."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        return True

    @abstractmethod
    def check(self) -> None:
        """Raise what `solution` would, without solving."""

    @abstractmethod
    def solution(self) -> Solution:
        """The optimum. It is asked for often, so remember it with `per_scenario`."""

    @abstractmethod
    def loose_bound(self) -> Bound:
        """A bound that holds where there is no `solution`."""

    @abstractmethod
    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        """The long-run means of a policy, with their `error`, however large that is."""

    @abstractmethod
    def course(self, policy: Any, deterministic: bool | None) -> Course: ...
