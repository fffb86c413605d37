"""All that `solve`, `evaluate` and `regret` know of a scenario's states, and of its optimum."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from relay_baselines.baseline import Baseline
from relay_baselines.exact.engine.errors import GRID_ACCURACY, NotExact, require_independent_slots
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.outcome import Slots
from relay_gym.kinds import problem_of
from relay_gym.metrics import Means, error_text
from relay_gym.policies.rules import RulePolicy
from relay_gym.support import Floats, Indices

THEOREM = "the paper's optimum for an unlimited buffer and delay"


class Bound(NamedTuple):
    """A throughput that no policy exceeds within the limits, and what that rests on."""

    value: float
    proved: bool
    method: str


@dataclass(frozen=True)
class Solution:
    """The optimum of a scenario.

    Attributes:
        policy: Keeps the limits in the real env. It is randomised where it must be.
        metrics: What that policy achieves.
        upper_bound: No policy that keeps the limits has a higher throughput.
        delay_price, power_price: The Lagrange prices at which the policy maximises the reward.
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
        """Whether the policy looks at SNRs that the scenario hides, so that it is only a bound."""
        return self.policy.sees_more


def short_of(solution: Solution, scenario: Scenario, promised: float) -> str | None:
    """The `shortfall` of a solution on a grid, which promises that share of its bound."""
    metrics, bound = solution.metrics, solution.upper_bound
    near = promised * bound <= metrics.throughput <= bound or bound < 1e-200
    kept = metrics.keeps_limits(scenario)
    if near and kept and metrics.error <= GRID_ACCURACY:
        return None
    return (
        f"the grid is too coarse here: the best policy found makes {metrics.throughput:.6g} "
        f"({error_text(min(metrics.error, 1.0))}){'' if kept else ' and passes a limit'}, and "
        f"the bound is {bound:.6g}"
    )


def exact_baseline(policy: RulePolicy) -> Baseline:
    return Baseline(
        "exact", "Exact optimum", policy.scenario, policy.rule, policy.parameters, seed=0
    )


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
    describe: Callable[[int], Any]
    #: The visits times what its choice adds to all future costs, beside the optimum's choice:
    #: if the optimum acts from then on, and if the policy does. It is needed under limits.
    effects: Callable[[SlotCost], list[Floats]] | None = None


class StepRegret(ABC):
    """The optimal value of the best choice in a slot, less that of the choice that was made.

    Both are in bits, at the optimal prices. The mean over a policy's own slots is how far its
    priced throughput falls short of the mean of `gains`, whatever memory or randomness it has.
    """

    @abstractmethod
    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        """The cost of one slot, as the single env reports it."""

    @abstractmethod
    def of_slots(self, slots: Slots) -> Floats: ...

    @abstractmethod
    def gains(self, states: Floats) -> Floats:
        """The priced throughput that the values promise. It is one number if they are exact."""

    @abstractmethod
    def stranded(self, slots: Slots) -> Floats:
        """What a slot adds to the value of a queue that grows for ever, which is never paid out."""

    @abstractmethod
    def states(self, slots: Slots) -> Indices:
        """A number for the state in which each choice was made."""

    @abstractmethod
    def describe(self, state: int, unbounded: bool) -> Any:
        """As in `Occupancy`."""


class FiniteModel(ABC):
    """A scenario without prices as a finite problem. Each method raises `NotExact` if it must."""

    #: In words: why its scores may have an error, and that the error cannot be made small.
    approximation = "on a grid"
    too_rough = "no grid of the queue scores this policy"

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        return True

    def check_channel(self) -> None:
        """Raise if the fading, or what is known of it, allows no exact score at any limit."""
        require_independent_slots(self.scenario)

    @abstractmethod
    def check(self) -> None:
        """Raise what `solution` would, without solving."""

    @abstractmethod
    def solution(self) -> Solution:
        """The optimum. It is asked for often, so remember it with `per_scenario`."""

    def shortfall(self) -> str | None:
        """A warning, if the `solution` is further from its bound than is promised."""
        return None

    def solved(self) -> Any:
        """What another process can `adopt` to be spared a long solve, or None."""
        return None

    def adopt(self, solved: Any) -> None:
        raise NotImplementedError

    @abstractmethod
    def loose_bound(self) -> Bound:
        """A bound that holds where there is no `solution`."""

    @abstractmethod
    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        """The long-run means of a policy, with their `error`, however large that is."""

    @abstractmethod
    def occupancy(self, policy: Any, deterministic: bool | None) -> Occupancy: ...

    def step_regret(self) -> StepRegret:
        raise NotExact.because("the optimum's values are not known in this scenario")
