"""The states by which a regret is split."""

import math
from typing import NamedTuple

import numpy as np

from relay_gym import Scenario
from relay_gym.support import Flags, Floats, Indices

_DIGITS = 10**8  # of a bit: queues on a lattice are told apart to that


class State(NamedTuple):
    """The queue in bits, infinite if it grows without bound, and which links are up.

    Where the queue is continuous, a state stands for the half packet of lengths up to `queue`.
    """

    queue: float
    source_up: bool
    relay_up: bool

    def __str__(self) -> str:
        source, relay = ("up" if up else "down" for up in (self.source_up, self.relay_up))
        return f"queue {self.queue:g}, source link {source}, relay link {relay}"


def state_numbers(scenario: Scenario, queues: Floats, source_up: Flags, relay_up: Flags) -> Indices:
    if scenario.mode != "fixed":
        width = scenario.source_rate / 2
        queues = width * np.ceil(np.round(queues / width, 6))
    return 4 * np.rint(queues * _DIGITS).astype(np.int64) + 2 * source_up + relay_up


def state_of(number: int, unbounded: bool) -> State:
    queue = math.inf if unbounded else number // 4 / _DIGITS
    return State(queue, bool(number & 2), bool(number & 1))
