"""The laws of chance that a system's conditions and draws follow."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relay_gym.support import checks

# Probabilities in float32 add up to 1 no better than this. They are then scaled to do so.
_ROUNDING = 1e-6
_PROBABILITY = checks.between(0, 1)


class Outcomes(NamedTuple):
    """All values of a law, even those of probability 0. A value's position is its *level*.

    A law with memory has `transitions` between its levels, and starts from its `probabilities`.
    """

    values: tuple[Hashable, ...]
    probabilities: tuple[float, ...]
    transitions: tuple[tuple[float, ...], ...] | None = None


class Law(ABC):
    """A distribution on finitely many values. It is cheap to make, as `step` may in each slot."""

    @abstractmethod
    def outcomes(self) -> Outcomes: ...


@dataclass(frozen=True)
class Chance(Law):
    """1 with some probability, and else 0.

    Args:
        p: The probability of 1.
    """

    p: float

    def __post_init__(self) -> None:
        if type(self.p) is not float or not 0 <= self.p <= 1:
            p = int(self.p) if isinstance(self.p, bool) else self.p
            object.__setattr__(self, "p", _PROBABILITY("a chance", p))

    def outcomes(self) -> Outcomes:
        return Outcomes((0, 1), (1 - self.p, self.p))


@dataclass(frozen=True)
class Levels(Law):
    """An index into a sequence of probabilities, or a key of a dict of them.

    Args:
        probabilities: They sum to 1. Keys may be tuples, for values that depend on each other.
    """

    probabilities: Any

    def __post_init__(self) -> None:
        given = self.probabilities
        keyed = isinstance(given, Mapping)
        probabilities = _distribution("Levels", given.values() if keyed else given)
        values = tuple(given if keyed else range(len(probabilities)))
        object.__setattr__(self, "probabilities", dict(zip(values, probabilities, strict=True)))

    def outcomes(self) -> Outcomes:
        return Outcomes(tuple(self.probabilities), tuple(self.probabilities.values()))


@dataclass(frozen=True)
class Markov(Law):
    """A condition with memory: a level, drawn from the row of its last level.

    Args:
        transitions: A square matrix of probabilities. The condition starts from its stationary
            distribution, of which there must be only one.
    """

    transitions: Any

    def __post_init__(self) -> None:
        given = self.transitions if isinstance(self.transitions, Iterable) else ()
        rows = tuple(_distribution(f"row {at} of Markov", row) for at, row in enumerate(given))
        if {len(row) for row in rows} != {len(rows)}:
            raise ValueError(f"Markov needs a square matrix, not {self.transitions!r}")
        object.__setattr__(self, "transitions", rows)

    def outcomes(self) -> Outcomes:
        levels = tuple(range(len(self.transitions)))
        return Outcomes(levels, _stationary(self.transitions), self.transitions)


def _distribution(name: str, given: Any) -> tuple[float, ...]:
    try:
        probabilities = [float(each) for each in given]
    except (TypeError, ValueError):
        raise ValueError(f"{name} needs a probability for each value, not {given!r}") from None
    if not all(each >= 0 for each in probabilities):
        raise ValueError(f"the chances of {name} must be at least 0, not {probabilities}")
    if not abs((total := math.fsum(probabilities)) - 1) <= _ROUNDING:
        raise ValueError(f"the chances of {name} add up to {total:.9g}, and must add up to 1")
    return tuple(each / total for each in probabilities)


@functools.lru_cache(maxsize=64)
def _stationary(transitions: tuple[tuple[float, ...], ...]) -> tuple[float, ...]:
    """By squaring the lazy chain, which never subtracts, so a rare level keeps its digits."""
    power = (np.array(transitions) + np.eye(len(transitions))) / 2
    for _ in range(200):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    if np.ptp(power, axis=0).max() > 1e-9:
        raise ValueError(
            "the chain of Markov has several stationary distributions, since some levels never "
            "lead to each other: keep such a level in state()"
        )
    return tuple(power[0].tolist())
