"""A fixed-rate rule in a finite buffer, as a table of moves between queue lengths.

In the general loop each slot waits for the arithmetic of the one before. Here that arithmetic is
done once for each queue length, by the same `transfer`, and a slot is two look-ups.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_gym.channels.feed import Block
from relay_gym.dynamics.one_relay.slot import slot_parameters, transfer
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.dynamics.outcome import terms
from relay_gym.policies.coins import COIN_SIDES, coin
from relay_gym.scenario import Scenario
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled

_MOST_STATES = 1024  # past this, adding up the counts after each block eats the gain
_SLOTS_TO_PAY_FOR_A_STATE = 2000
_EVENTS = list(itertools.product((False, True), repeat=3))  # O_S, O_R and d_i


class Automaton(NamedTuple):
    """A *move* is the index 8·state + 4·O_S + 2·O_R + d_i, and a state is kept as 8·state."""

    thresholds: tuple[float, float]
    relay_below: Indices  # at each move with d_i = 0: the coins that pick the relay
    successor: NDArray[np.uint64]
    terms: Floats  # what each move adds to the sums
    states: NDArray[np.uint64]  # of each lane

    def play(self, coins: Any, block: Block, first_slot: int, totals: Floats) -> None:
        _play(tuple(self), coins, tuple(block), first_slot, totals)


def automaton_of(
    decide: Callable[..., Any], scenario: Scenario, queues: Floats, reference: float, slots: int
) -> Automaton | None:
    """The automaton that starts from `queues`, or None if none is small enough for `slots`."""
    params = slot_parameters(scenario)
    levels: list[float] = []
    known: dict[int, int] = {}

    def state_of(queue: float) -> int:
        key = round(queue / params.tolerance)
        if key not in known:
            known[key] = len(_EVENTS) * len(levels)
            levels.append(queue)
        return known[key]

    states = np.array([state_of(queue) for queue in queues.tolist()], np.uint64)
    successor, rows = [], []
    for queue in levels:  # which grows as new lengths turn up
        if len(levels) > min(slots // _SLOTS_TO_PAY_FOR_A_STATE, _MOST_STATES):
            return None
        for source_up, relay_up, relay in _EVENTS:
            outcome = transfer(params, queue, source_up, relay_up, 0.0, 0.0, relay, 0.0)
            successor.append(state_of(outcome[4]))
            rows.append(terms(outcome, reference))

    source, relay_link, _ = np.tile(_EVENTS, (len(levels), 1)).T
    seen = observations_of(scenario, source, relay_link, 0.0, np.repeat(levels, len(_EVENTS)))
    thresholds = params.source_threshold, params.relay_threshold
    below = np.ceil(decide(seen)[0] * COIN_SIDES).astype(np.int64)
    return Automaton(thresholds, below, np.array(successor, np.uint64), np.array(rows), states)


@lazily_compiled
def _play(automaton: Any, coins: Any, block: Any, first_slot: int, totals: Any) -> None:
    thresholds, relay_below, successor, rows, states = automaton
    source_snr, relay_snr, _ = block
    counts = np.zeros(len(successor), np.int64)
    for lane in range(len(states)):
        state, counter = states[lane], coins[lane] + np.uint64(first_slot)
        for row in range(len(source_snr)):
            links = 4 * (source_snr[row, lane] >= thresholds[0])
            links += 2 * (relay_snr[row, lane] >= thresholds[1])
            move = state + np.uint64(links)
            move += np.uint64(coin(counter + np.uint64(row)) < relay_below[move])
            counts[move] += 1
            state = successor[move]
        states[lane] = state
        for made in range(len(counts)):
            if counts[made]:
                for column in range(rows.shape[1]):
                    totals[lane, column] += counts[made] * rows[made, column]
                counts[made] = 0
