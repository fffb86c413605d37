"""All that `solve`, `evaluate` and `regret` know of a problem's states, and of its optimum."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.baseline import Baseline
from relay_gym import Metrics
from relay_gym.dynamics.outcome import Slots
from relay_gym.kinds import problem_of
from relay_gym.metrics import ROUNDING, Means
from relay_gym.problem import Problem
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Floats, Indices
from relay_gym.support.narrowing import narrowed

#: The relative error that an objective, or the level of a limit, may have on a grid.
GRID_ACCURACY = 1e-3
_NONE: Any = None  # until `solve` hands a solution out


class NotExact(ValueError):
    """This policy or scenario has no exact result. `relay_gym.simulate` can still score it."""

    @classmethod
    def because(cls, reason: str) -> "NotExact":
        return cls(f"{reason}; relay_gym.simulate scores any policy in any scenario")


class Bound(NamedTuple):
    """An objective that no policy betters within the limits, and what that rests on."""

    value: float
    proved: bool
    method: str


class Explanation(Protocol):
    """What answers the methods of a `Solution` that have these names."""

    def advantages(self, observations: ArrayLike) -> Floats: ...

    def table(self) -> str: ...


@dataclass(frozen=True)
class Solution:
    """The optimum of a problem, as `solve` returns it.

    Attributes:
        policy: The `exact` baseline. It keeps the limits in the real env, and is randomised where
            it must be.
        metrics: What that policy achieves.
        upper_bound: The `bound` of a problem that maximises.
        delay_price, power_price: A scenario's `prices`. On a grid they are good to about 2%.
        proved: Whether the bound is proved, up to rounding, or rests on a grid.
        method: Where the bound comes from.
    """

    policy: Baseline
    metrics: Metrics
    upper_bound: float
    delay_price: float
    power_price: float
    proved: bool
    method: str
    _explanation: Explanation = field(default=_NONE, kw_only=True, repr=False, compare=False)

    def advantages(self, observations: ArrayLike) -> Floats:
        """What each action loses against the best one: Q* less the greatest Q* of its state.

        The rewards are less the costs at the optimal `prices`. An action after which the optimal
        long-run mean is out of reach for good has the advantage −∞.

        Args:
            observations: A batch of shape (n, width), which gives (n, actions); or one
                observation. Hidden fields must be shown, as in an env with `hidden=()`.

        Raises:
            NotExact: A `Scenario` lacks a fixed rate, independent slots or a finite buffer.
        """
        found = self._explanation.advantages(np.atleast_2d(observations))
        return found[0] if np.ndim(observations) == 1 else found

    def table(self) -> str:
        """The optimal policy as a few lines of rules, each of which holds in every state.

        Equally good actions are joined by "or". Without a limit they are those that lose less than
        the solver resolves, about 10⁻⁹ of the optimum. Under a limit, or where an outage is too
        rare for that accuracy, they are those that do just the same. Where naming them all would
        take too many rules, one is named. No masked action is offered. The text says so where
        the policy has no short rule.

        Raises:
            NotExact: As for `advantages`.
        """
        return self._explanation.table()

    @property
    def bound(self) -> float:
        """No policy that keeps the limits has a better objective."""
        return self.upper_bound

    @property
    def prices(self) -> dict[str, float]:
        """The Lagrange multiplier of each limit, by the limit's name."""
        limits = problem_of(self.policy.scenario).limits
        return {name: getattr(self, f"{name}_price") for name in limits}

    @property
    def sees_more(self) -> bool:
        """Whether the policy looks at what the observation hides, so that it is only a bound."""
        return self.policy.sees_more

    def bounded(self, bound: Bound) -> Self:
        return replace(self, upper_bound=bound.value, proved=bound.proved)


if TYPE_CHECKING:
    _Narrowed = Solution
else:
    _Narrowed = narrowed(
        Solution, "upper_bound delay_price power_price", "bound prices", "read bound and prices"
    )


@dataclass(frozen=True)
class SystemSolution(_Narrowed):
    """The optimum of a `System`, which may minimise, and names its own limits."""

    bound: float = field(kw_only=True)
    prices: dict[str, float] = field(kw_only=True)

    if not TYPE_CHECKING:

        @property
        def upper_bound(self) -> float:
            if not self.policy.scenario.maximize:
                raise AttributeError("a system that minimises has no upper_bound: read bound")
            return self.bound

    def bounded(self, bound: Bound) -> Self:
        return replace(self, bound=bound.value, proved=bound.proved)


#: A cost that is linear in the outcome of a slot, for arrays of mean outcomes.
SlotCost = Callable[[Means], Floats]


class Occupancy(NamedTuple):
    """Where a policy goes, and what its choices there are worth. Many rows may share a state."""

    metrics: Metrics
    states: Indices
    visits: Floats  # the share of slots
    #: The visits times the optimal action value, at the optimal prices: of its choice, of the best.
    taken: Floats
    best: Floats
    #: A state in the user's terms: a named tuple, whose `str` is a phrase.
    describe: Callable[[int], Hashable]
    #: The visits times what its choice adds to all future costs, beside the optimum's choice:
    #: if the optimum acts from then on, and if the policy does. It is needed under limits,
    #: and gives no arrays where the two cannot be compared.
    effects: Callable[[SlotCost], list[Floats]] | None = None


class StepRegret(ABC):
    """The optimal value of the best choice in a slot, less that of the choice that was made.

    Both are rewards, at the optimal prices. The mean over a policy's own slots is how far its
    priced reward falls short of the mean of `gains`, whatever memory or randomness it has.
    """

    def __getstate__(self) -> dict[str, object]:
        """Compiled code does not pickle. Keep it in a `cached_property`, which is left out."""
        kind, cached = type(self), functools.cached_property
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, 0), cached)}

    @abstractmethod
    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        """The regret of one slot, as the single env reports it."""

    @abstractmethod
    def of_slots(self, slots: Slots) -> Floats: ...

    @abstractmethod
    def gains(self, states: Floats) -> Floats:
        """The priced reward that the values promise. It is one number if they are exact."""

    def stranded(self, slots: Slots) -> Floats:
        """What a slot adds to the value of a state that grows for ever, which is never paid out."""
        return np.zeros(len(slots.before))

    @abstractmethod
    def states(self, slots: Slots) -> Indices:
        """A number for the state in which each choice was made."""

    @abstractmethod
    def describe(self, state: int, unbounded: bool) -> Hashable:
        """As in `Occupancy`."""


class FiniteModel(ABC):
    """A problem without prices as a finite MDP. Each method raises `NotExact` if it must."""

    #: In words: why its scores may have an error, and that the error cannot be made small.
    approximation = "on a grid"
    too_rough = "no grid scores this policy"
    #: In words: what the optimum sees where it `sees_more`.
    hidden = "what is hidden"

    def __init__(self, problem: object) -> None:
        self.problem: Problem = problem_of(problem)
        self.scenario: Any = self.problem.scenario

    @classmethod
    @abstractmethod
    def covers(cls, scenario: object) -> bool:
        """Whether this is the model that answers for a problem's `scenario`, if only to refuse."""

    def check_channel(self) -> None:
        """Raise if the randomness, or what is known of it, allows no exact score at any limit."""
        return None

    @abstractmethod
    def check(self) -> None:
        """Raise what `solution` would, without solving."""

    @abstractmethod
    def solution(self) -> Solution:
        """The optimum. It is asked for often, so remember it with `per_scenario`."""

    def shortfall(self) -> str | None:
        """A warning, if the `solution` is further from its bound than is promised."""
        return None

    def solved(self) -> object:
        """What another process can `adopt` to be spared a long solve, or None."""
        return None

    def adopt(self, solved: object) -> None:
        raise NotImplementedError

    @abstractmethod
    def loose_bound(self) -> Bound:
        """A bound that holds where there is no `solution`."""

    @abstractmethod
    def outcome(self, policy: ReadPolicy) -> Metrics:
        """The long-run means of a policy, with their `error`, however large that is."""

    @abstractmethod
    def occupancy(self, policy: ReadPolicy) -> Occupancy: ...

    def step_regret(self) -> StepRegret:
        raise NotExact.because("the optimum's values are not known in this scenario")

    # The answers below hold for any model whose probabilities are known exactly.

    def bound(self) -> Bound:
        try:
            solution = self.solution()
        except NotExact:
            return self.loose_bound()
        return Bound(solution.bound, solution.proved, solution.method)

    def limit_tolerance(self) -> float:
        """The share by which an exact score may pass a limit and still count as keeping it."""
        return ROUNDING

    def with_model_error(self, metrics: Metrics) -> Metrics:
        """The metrics, with an `error` that includes that of the model's probabilities."""
        return metrics

    def cause_of_error(self) -> str:
        return self.approximation

    def gap(self, own: Metrics, best: Metrics) -> float:
        return self.problem.objective.gap(own.objective, best.objective)

    def share(self, own: Metrics, best: Metrics) -> float | None:
        return self.problem.objective.share(own.objective, best.objective)

    def least_slots(self) -> int:
        """A shorter run of a simulation shows how it started, and not the long run."""
        return 1

    def cost_of_a_mistake(self) -> float:
        """The regret of a slot with a wrong choice, for mistakes too rare to be sampled."""
        raise NotExact.because("what a rare mistake costs is not known in this problem")

    def at_gap(self, own: Metrics, best: Metrics, gap: float, ends: tuple[float, float]) -> Metrics:
        """Simulated metrics, with the objective that a better estimate of the gap implies."""
        raise NotImplementedError
