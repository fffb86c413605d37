"""Every state of the queues, and where each link leads from it. Link states are never listed."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.engine.chains import Chain, TransitionTable
from relay_baselines.exact.relay_model import only_bounded
from relay_baselines.protocols.ranking import digits_of, place_of, states_of
from relay_gym import Scenario
from relay_gym.dynamics.network.slot import NetworkParameters, network_parameters, transfer
from relay_gym.metrics import Means
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled

MOST_STATES, _MOST_MOVES = 2_200_000, 45_000_000
BATCH = 1 << 15  # states at a time, where each needs a row of its own

#: An *event* has a bit for each thing that a slot can do to a packet, in the order of `Outcome`.
DELIVERED, ARRIVED, OVERFLOWED, EXPIRED = 1, 2, 4, 8
_BITS = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(np.float64)
#: For each event: those four, and the share of the slot that it wastes.
FLOWS = np.column_stack([_BITS, 1 - _BITS @ (1, 1, 0, -1)])


class Shape(NamedTuple):
    relays: int
    deadline: int
    room: float


class Transitions(NamedTuple):
    """`after` and `event` have a row for each state, a column for each link, and a last one for a
    slot in which the chosen link is down."""

    shape: Shape
    codes: Indices
    after: NDArray[np.int32]
    event: NDArray[np.uint8]
    held: Floats  # packets, in all relays

    def states(self, places: Indices | Sequence[int] | slice) -> Floats:
        return states_of(self.codes[places], *self.shape)

    def places(self, states: Floats) -> Indices:
        return np.asarray(_places(self.codes, states, *self.shape))

    def chain(self, use: Floats) -> Chain:
        """`use` has the probability of each column. The figures are `FLOWS`, then the packets."""
        return TransitionTable(self.after, self.event, FLOWS).chain(use, self.held)


@lazily_compiled
def _places(codes: Indices, states: Floats, relays: int, deadline: int, room: float) -> Indices:
    places = np.empty(len(states), np.int64)
    for row in range(len(states)):
        places[row] = place_of(codes, states[row], relays, deadline, room)
    return places


class State(NamedTuple):
    """The bits in each relay and, under a deadline, the delays that its packets would have now."""

    queues: tuple[float, ...]
    ages: tuple[tuple[int, ...], ...] = ()

    @property
    def queue(self) -> float:
        return sum(self.queues)

    def __str__(self) -> str:
        queues = ", ".join(f"{queue:g}" for queue in self.queues)
        ages = " | ".join(" ".join(map(str, each)) or "-" for each in self.ages)
        return f"queue{'s' * (len(self.queues) > 1)} {queues}" + f" with ages {ages}" * bool(ages)


def described(state: list[float], relays: int, rate: float) -> State:
    masks = map(int, state[relays:])
    ages = (tuple(a + 1 for a in range(mask.bit_length()) if mask >> a & 1) for mask in masks)
    return State(tuple(held * rate for held in state[:relays]), tuple(ages))


def shape_of(scenario: Scenario) -> Shape:
    """With room for one packet more than the deadline, a relay is never full."""
    params = network_parameters(scenario)
    room = min(params.room, params.deadline + 1.0) if params.deadline else params.room
    return Shape(params.relays, params.deadline, room)


def count_states(shape: Shape) -> float:
    """Under a deadline, the ways to deal the ages out to relays that each take at most `room`."""
    relays, deadline, room = shape
    if not deadline:
        return math.prod([room + 1] * relays)
    ways = [1.0] * (deadline + 1)  # by the number of ages, for the relays so far
    for _ in range(relays):
        ways = [
            sum(math.comb(ages, own) * ways[ages - own] for own in range(min(ages, int(room)) + 1))
            for ages in range(deadline + 1)
        ]
    return ways[-1]


def require_listable(scenario: Scenario) -> None:
    shape = shape_of(scenario)
    count, most = count_states(shape), min(MOST_STATES, _MOST_MOVES // (2 * shape.relays + 1))
    if shape.room == math.inf:
        reason = "a network with unlimited buffers has endless states: give a finite buffer_size"
    elif count > most:
        smaller = "deadline" if shape.deadline else "buffer_size"
        reason = (
            f"the problem is too large, with {count:.3g} states of the queues where {most:,} can "
            f"be listed: give fewer relays or a smaller {smaller}"
        )
    elif (shape.relays + 1) ** shape.deadline >= 2**63:
        reason = "the problem is too large, since its states cannot be numbered: shorten deadline"
    else:
        return
    raise only_bounded(reason)


def transitions_of(scenario: Scenario) -> Transitions:
    require_listable(scenario)
    return _transitions(shape_of(scenario))


@functools.lru_cache(maxsize=1)
def _transitions(shape: Shape) -> Transitions:
    codes = _all_codes(shape)
    size = len(codes), 2 * shape.relays + 1
    tables = np.empty(size, np.int32), np.empty(size, np.uint8), np.empty(len(codes))
    found = Transitions(shape, codes, *tables)
    unused = False, False, False, 1.0, 1.0, 1.0, 1.0
    params = NetworkParameters(shape.relays, shape.deadline, *unused, float(shape.room))
    for first in range(0, len(codes), BATCH):
        rows = slice(first, first + BATCH)
        states = found.states(rows)
        found.held[rows] = states[:, : shape.relays].sum(axis=1)
        _follow_links(params, codes, states, found.after[rows], found.event[rows])
    return found


def _all_codes(shape: Shape) -> Indices:
    relays, deadline, room = shape
    if not deadline:
        return np.arange(int(count_states(shape)))
    codes, held = np.zeros(1, np.int64), np.zeros((1, relays + 1), np.int8)
    for _ in range(deadline):  # from the oldest age, whose digit is the highest
        held[:, 0] = 0
        rows, holder = np.nonzero(held < room)
        codes, held = codes[rows] * (relays + 1) + holder, held[rows]
        held[np.arange(len(rows)), holder] += 1
    return codes


@lazily_compiled
def _follow_links(
    params: NetworkParameters, codes: Indices, states: Floats, after: Indices, event: Indices
) -> None:
    state, links = np.empty(states.shape[1]), 2 * params.relays
    for row in range(len(states)):
        for link in range(links + 1):
            for column in range(len(state)):
                state[column] = states[row, column]
            outcome = transfer(params, state, link % links, 1.0 * (link < links))
            event[row, link] = event_of(outcome)
            after[row, link] = place_of(codes, state, params.relays, params.deadline, params.room)


def event_of(outcome: Any) -> Any:
    """Of one `Outcome`, or of arrays of them. This compiles."""
    moved = DELIVERED * (outcome[0] > 0) + ARRIVED * (outcome[1] > 0)
    return moved + OVERFLOWED * (outcome[2] > 0) + EXPIRED * (outcome[3] > 0)


def start_of(table: Transitions, scenario: Scenario) -> Floats:
    """The distribution of the first state, as the env draws it."""
    (relays, deadline, room), codes = table.shape, table.codes
    if not isinstance(scenario.initial_queue, str):
        state = [round(scenario.initial_queue / scenario.source_rate)] * relays + [0] * relays
        return np.eye(1, len(codes), place_of(codes, state, *table.shape))[0]
    probabilities = np.ones(len(codes))
    held = np.zeros((len(codes), relays + 1), np.int8)
    for age in range(deadline):  # an age that is drawn for a full relay goes to none
        holder = digits_of(codes // (relays + 1) ** age, relays + 1, 1)[:, 0]
        probabilities *= 1 + (holder == 0) * (held[:, 1:] >= room).sum(axis=1)
        held[np.arange(len(codes)), holder] += 1
    return probabilities / probabilities.sum()


def means_of(scenario: Scenario, figures: Floats) -> Means:
    """In bits, from the mean `FLOWS` and the mean number of packets."""
    delivered, arrived, overflowed, expired, wasted, held = figures.tolist()
    if wasted < 0.5:  # then it has more digits than they
        delivered = (1 - wasted) / 2
        arrived = delivered + expired
    power = (arrived + overflowed) * scenario.source_snr + delivered * scenario.relay_snr
    bits = (scenario.source_rate * x for x in (delivered, arrived, overflowed, expired, held))
    return Means._make((*bits, power, wasted))
