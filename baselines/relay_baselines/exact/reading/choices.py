"""The distribution of a policy's action."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_gym.support import Floats, Observations
from relay_gym.systems.one_relay.spaces import RelayActions


class Choices(NamedTuple):
    """For each observation: the probability of the relay, and the distribution of its power."""

    relay: Floats
    powers: Floats  # (observations, alternatives)
    shares: Floats  # the same shape; each row sums to 1


Reader = Callable[[Observations], Choices]


def certain_power(relay: Floats, power: Floats) -> Choices:
    return Choices(relay, power[:, None], np.ones((len(relay), 1)))


def discrete_choices(actions: RelayActions, probabilities: Any) -> Choices:
    """Choices from a row of action probabilities for each observation."""
    rows = np.asarray(probabilities, np.float64)
    if not actions.discrete or rows.ndim != 2 or rows.shape[1] != len(actions.powers):
        raise ValueError(
            f"action probabilities need a discrete space and a column for each action: got shape "
            f"{rows.shape} for {actions.space}"
        )
    total = rows.sum(axis=1)
    if not (rows.min() >= 0 and np.abs(total - 1).max() < 1e-4):
        raise ValueError("action probabilities must be at least 0, and sum to 1 in each row")
    relay = rows[:, 1:].sum(axis=1)
    shares = rows[:, 1:] / np.maximum(relay, 1e-300)[:, None]
    return Choices(relay / total, np.tile(actions.powers[1:], (len(rows), 1)), shares)
