"""How a ranking picks a link of a network. It compiles, and serves every rule and the optimum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_gym.dynamics.base import Choice
from relay_gym.dynamics.network.slot import NetworkParameters, snr_of
from relay_gym.dynamics.one_relay.slot import SlotParameters
from relay_gym.dynamics.outcome import Fading
from relay_gym.policies.rules import COIN_SIDES
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled

#: What is chosen where no link has a priority: every rule sends when it can, so this one cannot.
SILENCE = 1

_State = Sequence[float] | Floats
#: The turn, the state's place among the `Policies` or -1, and which of those policies is followed.
_Where = tuple[int, int, int]


class Policies(NamedTuple):
    """One or two deterministic policies, as the priorities of the links in each state."""

    codes: Indices
    priorities: NDArray[np.int8]  # indexed by policy, state and link
    probabilities: Floats  # with which the first policy is followed in each state


NO_POLICIES = Policies(np.empty(0, np.int64), np.empty((0, 0, 0), np.int8), np.empty(0))


class Ranking(NamedTuple):
    """The link of the highest priority is chosen, and one without a positive priority never.

    A link is *available* if its relay has room, or data. It is *usable* if it is also up.
    """

    #: By turn and hop: the priority of an available link whose relay holds 0, 1, 2 or 3 packets,
    #: which goes on in a straight line, and last that of a link that is not available.
    table: Floats
    needs_up: bool
    #: Ties go to the strongest link, the source's SNRs times this. At 0 they are broken at random.
    weight: float
    room: float
    policies: Policies = NO_POLICIES  # in the states that they list, these replace the table


class _OneRelay(NamedTuple):
    relays: int
    deadline: int
    threshold: float


_Params = NetworkParameters | _OneRelay


def _place(own: Ranking, params: _Params, state: _State) -> int:
    if len(own.policies.codes) == 0:
        return -1
    return place_of(own.policies.codes, state, params.relays, params.deadline, own.room)


def _followed(own: Ranking, place: int, policy: int) -> float:
    """The probability of following this one of the `Policies`."""
    first = own.policies.probabilities[place] if place >= 0 else 1.0
    return 1 - first if policy else first


def _priority(own: Ranking, state: _State, where: _Where, link: int) -> float:
    turn, place, policy = where
    if place >= 0:
        return float(own.policies.priorities[policy, place, link])
    hop, held = link & 1, state[link >> 1]
    if not (held > 0.0 if hop else held < own.room):
        return float(own.table[turn, hop, 4])
    slope = own.table[turn, hop, 3] - own.table[turn, hop, 2]
    return float(own.table[turn, hop, int(min(held, 3.0))] + max(held - 3.0, 0.0) * slope)


def _standing(
    own: Ranking, params: _Params, state: _State, fading: Fading, where: _Where, link: int
) -> tuple[float, float]:
    priority, snr = _priority(own, state, where, link), snr_of(fading, link)
    if priority <= 0.0 or (own.needs_up and snr < params.threshold):
        return 0.0, 0.0
    return priority, snr * (own.weight if link & 1 == 0 or own.weight == 0.0 else 1.0)


def _leaders(
    own: Ranking, params: _Params, state: _State, fading: Fading, where: _Where
) -> tuple[int, int]:
    """The links that rank first, as the bits of a number, and how many they are."""
    best, links, count = (0.0, 0.0), 1 << SILENCE, 1
    for link in range(2 * params.relays):
        standing = _standing(own, params, state, fading, where, link)
        if standing > best:
            best, links, count = standing, 1 << link, 1
        elif standing == best and standing[0] > 0.0:
            links, count = links | 1 << link, count + 1
    return links, count


def choose(
    params: _Params, own: Ranking, state: _State, fading: Fading, slot: int, coin: int
) -> Choice:
    """One coin picks the policy and breaks ties, since policies have none."""
    place, uniform = _place(own, params, state), coin / COIN_SIDES
    policy = 1 if place >= 0 and uniform >= own.policies.probabilities[place] else 0
    links, count = _leaders(own, params, state, fading, (slot % len(own.table), place, policy))
    skipped = int(uniform * count)
    for link in range(2 * params.relays):
        skipped -= links >> link & 1
        if skipped < 0:
            break
    return float(link), 0.0


def choose_for_one_relay(
    params: SlotParameters, own: Ranking, state: _State, fading: Fading, slot: int, coin: int
) -> Choice:
    """`choose` in the paper's system, which counts its queue in bits."""
    network, packets = _OneRelay(1, 0, params.relay_threshold), state[0] / params.source_rate
    return choose(network, own, (np.rint(packets),), ((fading[0],), (fading[1],)), slot, coin)


@lazily_compiled
def link_probabilities(
    params: _Params, own: Ranking, states: Floats, fading: Floats, slots: Indices
) -> Floats:
    """For a batch of slots, the probability that `choose` gives each link."""
    probabilities = np.zeros((len(states), 2 * params.relays))
    for row in range(len(states)):
        state = states[row]
        place = _place(own, params, state)
        for policy in range(1 + (_followed(own, place, 0) < 1.0)):
            where = slots[row] % len(own.table), place, policy
            links, count = _leaders(own, params, state, fading[row], where)
            followed = _followed(own, place, policy)
            for link in range(probabilities.shape[1]):
                probabilities[row, link] += (links >> link & 1) * followed / count
    return probabilities


@lazily_compiled
def priorities_in(
    params: _Params, own: Ranking, states: Floats, policy: int
) -> tuple[Floats, Floats]:
    """Of each link in each state under one policy, and the probability of that policy."""
    priorities, probabilities = np.zeros((len(states), 2 * params.relays)), np.zeros(len(states))
    for row in range(len(states)):
        state = states[row]
        place = _place(own, params, state)
        probabilities[row] = _followed(own, place, policy)
        for link in range(priorities.shape[1]):
            priorities[row, link] = _priority(own, state, (0, place, policy), link)
    return priorities, probabilities


def code_of(state: _State, relays: int, deadline: int, room: float) -> int:
    """A whole number for a state, by which a table finds it.

    Its digits are the queues or, under a deadline, 1 + the holder of each age. The code is -1 if
    a relay holds more than `room`.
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


def place_of(codes: Indices, state: _State, relays: int, deadline: int, room: float) -> int:
    """Where a state stands among the sorted codes of all states, or -1."""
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
