"""The distribution of a policy's action."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_gym.support import Floats, Observations


class Choices(NamedTuple):
    """For each observation: the probability of the relay, and the distribution of its power."""

    relay: Floats
    powers: Floats  # (observations, alternatives)
    shares: Floats  # the same shape; each row sums to 1


Reader = Callable[[Observations], Choices]


def certain_power(relay: Floats, power: Floats) -> Choices:
    return Choices(relay, power[:, None], np.ones((len(relay), 1)))


def checked_odds(probabilities: Any, space: Any) -> Floats:
    rows = np.asarray(probabilities, np.float64)
    if not isinstance(space, spaces.Discrete) or rows.ndim != 2 or rows.shape[1] != space.n:
        raise ValueError(
            f"action probabilities need a discrete space and a column for each action: got shape "
            f"{rows.shape} for {space}"
        )
    if not (rows.min() >= 0 and np.abs(rows.sum(axis=1) - 1).max() < 1e-4):
        raise ValueError("action probabilities must be at least 0, and sum to 1 in each row")
    return rows


def mixed_choices(sending: Floats, total: Floats, powers: Floats) -> Choices:
    """From the odds of each way in which the relay may send, out of a `total`, and their powers."""
    relay = sending.sum(axis=1)
    return Choices(relay / total, powers, sending / np.maximum(relay, 1e-300)[:, None])
