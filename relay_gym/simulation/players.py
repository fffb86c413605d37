"""The two ways to play a block of slots: with the policy compiled in, or asked in batches."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from relay_gym.channels.feed import Block
from relay_gym.dynamics.base import Dynamics
from relay_gym.dynamics.lanes import Lanes
from relay_gym.dynamics.outcome import SUMS, Slots, outcome_of, pricing_of, terms
from relay_gym.policies.coins import coin
from relay_gym.policies.exploration import Act
from relay_gym.policies.rules import RulePolicy
from relay_gym.support import Floats
from relay_gym.support.compiler import compiled

#: play(block, first_slot, totals) adds the `SUMS` of a block to the totals of each lane.
Player = Callable[[Block, int, Floats], None]

#: Gives the next so many slots of every lane. The slots are indexed by time, then lane.
Recorder = Callable[[Block], Slots]

_NOTHING = (0.0,) * len(SUMS)


def batch_recorder(act: Act, dynamics: Dynamics, states: Floats) -> Recorder:
    lanes, pricing = Lanes(dynamics, states, compiled=True), tuple(pricing_of(dynamics.scenario))

    def record(block: Block) -> Slots:
        played, visited = [], [states.copy()]
        for row in range(len(block.capacity)):
            played.append(lanes.play(pricing, block, row, act(lanes.observe(block, row)))[0])
            visited.append(states.copy())
        path = np.array(visited)
        return Slots(path[:-1], block, np.swapaxes(played, 0, 1), path[1:])

    return record


def recorded_player(record: Recorder, reference: float, watch: Callable[..., None]) -> Player:
    def play(block: Block, first_slot: int, totals: Floats) -> None:
        slots = record(block)
        totals += np.sum(terms(outcome_of(slots.outputs), reference), axis=1).T
        watch(slots)

    return play


def rule_player(
    policy: RulePolicy,
    dynamics: Dynamics,
    states: Floats,
    reference: float,
    rng: Generator,
    slots: int,
) -> Player:
    coins = rng.integers(2**64, size=len(states), dtype=np.uint64)
    if (shortcut := policy.shortcut(dynamics.scenario, states, reference, slots)) is not None:
        return functools.partial(shortcut.play, coins)

    kind, variant, numbers = dynamics.split_params()
    loop = _rule_loop(kind, variant, dynamics.informed(policy.chooser()), dynamics.step)
    clocks = policy.first_slots(len(states), rng)

    def play(block: Block, first_slot: int, totals: Floats) -> None:
        lanes = clocks + first_slot, coins, states, totals
        loop(numbers, policy.parameters, tuple(block), lanes, reference)

    return play


@functools.cache
def _rule_loop(kind: Any, variant: Any, choose: Any, step: Any) -> Any:
    def play(numbers: Any, own: Any, block: Any, lanes: Any, reference: float) -> None:
        params = kind(*(variant + numbers))
        clocks, coins, states, totals = lanes
        for lane in range(len(states)):
            state, first_slot, first_coin, sums = states[lane], clocks[lane], coins[lane], _NOTHING
            for row in range(len(block[0])):
                fading = block[0][row, lane], block[1][row, lane], block[2][row, lane]
                slot = first_slot + row
                drawn = coin(first_coin + np.uint64(slot))
                choice = choose(params, own, state, fading, slot, drawn)
                sums = _add(sums, terms(step(params, state, fading, choice), reference))
            for column in range(len(sums)):
                totals[lane, column] += sums[column]

    return compiled(play)


def _add(a: Any, b: Any) -> Any:
    """As tuples, the sums stay in registers."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6]
