"""A whole number for each state of a network, by which a table finds it."""

from typing import Any

import numpy as np

from relay_gym.support import Floats, Indices


def code_of(state: Any, relays: int, deadline: int, room: float) -> int:
    """Its digits are the queues or, under a deadline, 1 + the holder of each age. This compiles.

    It is -1 if a relay holds more than `room`.
    """
    code = 0
    for relay in range(relays - 1, -1, -1):
        if state[relay] > room:
            return -1
        if deadline:
            ages, digit = int(state[relays + relay]), relay + 1
            while ages:
                code += digit * (ages & 1)
                ages, digit = ages >> 1, digit * (relays + 1)
        else:
            code = code * int(room + 1) + int(state[relay])
    return code


def place_of(codes: Any, state: Any, relays: int, deadline: int, room: float) -> int:
    """Where a state stands among the sorted codes of all states, or -1. This compiles."""
    code = code_of(state, relays, deadline, room)
    if code < 0 or codes[-1] == len(codes) - 1:
        return code
    low, high = 0, len(codes) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if codes[middle] < code else (low, middle)
    return low


def digits_of(codes: Indices, base: int, count: int) -> Indices:
    return codes[:, None] // base ** np.arange(count) % base


def states_of(codes: Indices, relays: int, deadline: int, room: float) -> Floats:
    """The inverse of `code_of`."""
    if not deadline:
        return digits_of(codes, int(room) + 1, relays).astype(np.float64)
    holders, states = digits_of(codes, relays + 1, deadline), np.empty((len(codes), 2 * relays))
    for relay in range(relays):
        holds = holders == relay + 1
        states[:, relay] = holds.sum(axis=1)
        states[:, relays + relay] = holds @ 2.0 ** np.arange(deadline)
    return states
