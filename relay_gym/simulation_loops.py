"""The compiled loops behind `simulate`."""

import functools
from typing import Any

import numpy as np

from relay_gym.compiler import compiled, lazily_compiled
from relay_gym.policy import Rule
from relay_gym.slot import Link, transfer

# What the loops add up for each lane. The queue's spread is taken around a reference level, which
# keeps its digits when the queue is long.
SUMS = ("delivered", "arrived", "overflowed", "discarded", "queue", "power", "spread")

COIN_SIDES = 2.0**53


def coin(counter: np.uint64) -> np.int64:
    """A number below `COIN_SIDES` from a counter (SplitMix64), cheaper than a third array."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))


def _add(sums: Any, outcome: Any, reference: float) -> Any:
    """`sums` with one more result of `transfer`, as a tuple that stays in registers."""
    return (
        sums[0] + outcome[0],
        sums[1] + outcome[1],
        sums[2] + outcome[2],
        sums[3] + outcome[3],
        sums[4] + outcome[4],
        sums[5] + outcome[5],
        sums[6] + (outcome[4] - reference) ** 2,
    )


_NOTHING = (0.0,) * len(SUMS)


def terms(outcome: Any, reference: float) -> Any:
    """What one result of `transfer` adds to the `SUMS`."""
    return _add(_NOTHING, outcome, reference)


@functools.cache
def rule_loop(rule: Rule, mode: int) -> Any:
    """A loop that plays a block of slots with `rule` inside it."""

    def play(
        numbers: Any,
        parameters: Any,
        observe_snr: bool,
        block: Any,
        clocks: Any,
        coins: Any,
        queues: Any,
        reference: float,
        totals: Any,
    ) -> None:
        link = Link(mode, *numbers[1:])
        source_snr, relay_snr, capacity = block
        for lane in range(len(queues)):
            queue = queues[lane]
            first_slot = clocks[lane]
            sums = _NOTHING
            for row in range(len(capacity)):
                slot = first_slot + row
                source_up = source_snr[row, lane] >= link.source_threshold
                relay_up = relay_snr[row, lane] >= link.relay_threshold
                seen = np.float64(np.float32(capacity[row, lane])) if observe_snr else 0.0
                probability, power = rule(
                    parameters, source_up, relay_up, seen, np.float64(np.float32(queue)), slot
                )
                outcome = transfer(
                    link,
                    queue,
                    source_up,
                    relay_up,
                    relay_snr[row, lane],
                    capacity[row, lane],
                    bool(coin(coins[lane] + np.uint64(slot)) < probability * COIN_SIDES),
                    min(power, link.peak_power),
                )
                queue = outcome[4]
                sums = _add(sums, outcome, reference)
            queues[lane] = queue
            for column in range(len(sums)):
                totals[lane, column] += sums[column]

    return compiled(play)


@lazily_compiled
def play_actions(
    numbers: Any,
    block: Any,
    row: int,
    relay: Any,
    power: Any,
    queues: Any,
    reference: float,
    totals: Any,
) -> None:
    """Play one slot in every lane with the given choices."""
    link = Link(*numbers)
    source_snr, relay_snr, capacity = block
    for lane in range(len(queues)):
        outcome = transfer(
            link,
            queues[lane],
            source_snr[row, lane] >= link.source_threshold,
            relay_snr[row, lane] >= link.relay_threshold,
            relay_snr[row, lane],
            capacity[row, lane],
            relay[lane],
            power[lane],
        )
        queues[lane] = outcome[4]
        sums = terms(outcome, reference)
        for column in range(len(sums)):
            totals[lane, column] += sums[column]
