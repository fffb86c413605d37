"""A model whose state has two factors: what carries over, and the conditions that fall anew."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from relay_gym.support import Flags, Floats, Indices, Observations


class Factors(NamedTuple):
    """A *row* is a case in a post-decision state, as in `relay_gym.declared.table.Table`.

    Attributes:
        of_states, of_conditions: An observation is the sum of a row of each.
        start, chances: The probabilities of the first post-decision state, and of the conditions.
        case: For all conditions and actions. Its row in the state s is case × states + s.
        moves, rewards, costs: Of each row. The costs go by the names of the limits.
    """

    of_states: Observations
    of_conditions: Observations
    start: Floats
    chances: Floats
    case: Indices
    moves: csr_array
    rewards: Floats
    costs: dict[str, Floats]

    def observations(self) -> Observations:
        """Of all states. The conditions change fastest."""
        both = self.of_states[:, None] + self.of_conditions
        return np.asarray(both.reshape(len(self.start) * len(self.chances), -1))

    def rows(self) -> Indices:
        """For all states in that order, the row of each action."""
        count = len(self.start)
        return (np.arange(count)[:, None, None] + count * self.case).reshape(-1, self.case.shape[1])


class Words(NamedTuple):
    """What to call things in a rule.

    Attributes:
        actions: For all conditions, the name of each action.
        numbers: The name of each number of an observation, or "" if no rule needs it.
        conditions: A phrase for each, where there is a better one than a list of their values.
    """

    actions: list[list[str]]
    numbers: list[str]
    conditions: list[str] | None = None


class OpenModel(ABC):
    """Its observations hide nothing."""

    observation_names: tuple[str, ...]

    @abstractmethod
    def size(self, most_states: float) -> tuple[float, float, int]:
        """At once: the numbers of post-decision states, of conditions and of actions.

        The first may be too high. It is looked at more closely if the product of the first two
        passes `most_states`.
        """

    @abstractmethod
    def factors(self) -> Factors: ...

    @abstractmethod
    def words(self) -> Words: ...

    @abstractmethod
    def advantages(self, observations: ArrayLike) -> Floats:
        """For a batch of observations, Q* less its greatest entry."""

    def allowed(self) -> Flags | bool:
        """For all states and actions, whether a rule may offer that action."""
        return True

    @abstractmethod
    def tie(self) -> float | None:
        """The loss below which two actions are equally good. None if that cannot be told."""


def tie_within(accuracy: float, at_stake: float) -> float | None:
    """Values that are good to `accuracy` tell nothing of a figure that is not far larger."""
    return accuracy if accuracy <= 1e-4 * at_stake else None
