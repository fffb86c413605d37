"""What every problem has: spaces, measures, an objective, limits and an identity.

A problem is a constrained Markov decision process under the average-reward criterion (Altman,
1999). Each slot gives some named *measures*. The *objective* is the long-run mean of one of them,
and each *limit* bounds the long-run mean of another, or a ratio of two means.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

from gymnasium import spaces

from relay_gym.support import Amount, checks

_NOT_GIVEN: Any = ...


class Objective(NamedTuple):
    """The `measure` whose long-run mean counts, and the `name` and `unit` of that mean."""

    name: str
    measure: str
    maximized: bool = True
    unit: str = "per slot"

    @property
    def sign(self) -> float:
        """A slot's reward is this times the measure."""
        return 1.0 if self.maximized else -1.0

    def gap(self, own: float, best: float) -> float:
        """How much worse `own` is than `best`."""
        return best - own if self.maximized else own - best

    def share(self, own: float, best: float) -> float | None:
        """1 at the optimum, and less for a worse policy. None where a share has no meaning."""
        if best == 0 or own * best < 0:
            return None
        larger_in_size_is_better = self.sign * best > 0
        if larger_in_size_is_better:
            return own / best
        return best / own if own else math.inf


class Level(NamedTuple):
    """What a limit bounds, and the ends of its interval. Without sampling, all three are equal."""

    low: float
    mean: float
    high: float


@dataclass(frozen=True)
class Limit:
    """A bound on a long-run mean, or on the ratio of two.

    A slot's *cost* is the measure less the bound (times the `per` measure), negated for `at_least`.
    Its mean is at most 0 where the limit holds.

    Args:
        measure: The name of the measure whose mean is bounded.
        at_most, at_least: Give one, so that a range takes two limits. With None, nothing is
            bounded, and the figure is only reported.
        per: The measure whose mean divides that of `measure`.
        unit: The amount of the measure that costs 1.
    """

    measure: str
    _: KW_ONLY
    at_most: float | None = _NOT_GIVEN
    at_least: float | None = _NOT_GIVEN
    per: str | None = None
    unit: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.measure, str) or not isinstance(self.per, str | None):
            raise ValueError(f"a limit takes the names of measures, unlike {self!r}")
        sides = {"at_most": self.at_most, "at_least": self.at_least}
        given = {side: x for side, x in sides.items() if x is not _NOT_GIVEN}
        bounds = {side: checks.REAL(side, x) for side, x in given.items() if x is not None}
        if not given or len(bounds) == 2:
            raise ValueError(
                f"a limit on {self.measure} needs either at_most or at_least: for both make two "
                "limits, and for neither leave it out"
            )
        vars(self).update(dict.fromkeys(sides) | bounds)
        checks.POSITIVE("unit", self.unit)

    @property
    def has_bound(self) -> bool:
        return (self.at_most, self.at_least) != (None, None)

    @property
    def from_above(self) -> bool:
        return self.at_least is None

    @property
    def bound(self) -> float:
        return cast(float, self.at_most if self.from_above else self.at_least)

    @property
    def sign(self) -> float:
        return 1.0 if self.from_above else -1.0

    def level(self, means: Mapping[str, float]) -> float:
        """The mean or the ratio that is bounded."""
        mean = means[self.measure]
        return mean if self.per is None else ratio(mean, means[self.per])

    def cost(self, measures: Mapping[str, Amount]) -> Amount:
        """What the limit's price multiplies. Its mean is at most 0 where the limit holds."""
        allowed = self.bound if self.per is None else self.bound * measures[self.per]
        return self.sign * (measures[self.measure] - allowed) / self.unit

    def excess(self, level: float) -> float:
        """The share of the bound by which a level passes it. It is negative within the limit."""
        if self.bound == 0:
            return self.sign * ratio(level, 0.0)
        return self.sign * (level / abs(self.bound) - math.copysign(1.0, self.bound))

    def keeps(self, level: Level, allowed: float = 0.0) -> bool | None:
        """Whether the excess is at most `allowed`. None if the interval's ends disagree."""
        low, high = (self.excess(end) <= allowed for end in (level.low, level.high))
        return bool(low) if low == high else None  # callers ask `is False`, which numpy's is not


def ratio(mean: float, per: float) -> float:
    """A ratio of means, such as Little's law. Nothing per nothing is 0: no bit, no delay."""
    if per > 0:
        return mean / per
    return math.copysign(math.inf, mean) if mean else 0.0


class Problem(ABC):
    """All that scoring, recording, jobs, reports and the command line know of a system.

    `relay_gym.kinds.problem_of` makes one from whatever a user gives. Problems are immutable, and
    equal if their `scenario`s are.
    """

    #: The user's own description, which results hand back.
    scenario: Hashable
    #: The names of what each slot measures, in its info and in `Metrics.means`.
    measures: tuple[str, ...]
    objective: Objective

    @property
    @abstractmethod
    def observation_space(self) -> spaces.Box: ...

    @property
    @abstractmethod
    def action_space(self) -> spaces.Discrete | spaces.Box: ...

    @property
    @abstractmethod
    def limits(self) -> Mapping[str, Limit]:
        """By name. A slot's info has the cost of each as NAME_cost."""

    @property
    def reported(self) -> Mapping[str, Limit]:
        """The `limits`, and those that have no bound."""
        return self.limits

    @property
    @abstractmethod
    def prices(self) -> Mapping[str, float]:
        """The Lagrange multiplier of each limit in the reward."""

    @abstractmethod
    def priced(self, prices: Mapping[str, float]) -> Self:
        """The same problem with these multipliers in its reward."""

    @abstractmethod
    def unpriced(self) -> Self:
        """The problem alone, without all that shapes only the reward."""

    @abstractmethod
    def fields(self) -> dict[str, object]:
        """Every parameter that `replace`, `--set` and `--sweep` can change, with its value."""

    @abstractmethod
    def changes(self) -> dict[str, object]:
        """The `fields` that differ from their defaults."""

    @abstractmethod
    def replace(self, **fields: object) -> Self: ...

    @abstractmethod
    def to_json(self) -> str:
        """The form in which agents and jobs store the problem."""

    @abstractmethod
    def references(self) -> list[str]:
        """The "module:name" of each piece of the user's code that the problem runs."""

    @abstractmethod
    def data_files(self) -> dict[str, Path]:
        """The files that the problem reads, by the field that names each."""

    @abstractmethod
    def identity(self) -> str:
        """Stands for that code and those files, and is equal in every process.

        Stored results hold for a problem only while its fields and its identity stay the same.
        """


def check_fields(problem: Problem, names: Iterable[str]) -> None:
    """Refuse a name that is no field of the problem, and suggest the nearest."""
    known = problem.fields()
    for name in names:
        if name not in known:
            hint = checks.hint(name.lower(), known, 0.6)
            raise ValueError(f"unknown scenario field {name!r}: {hint}")
