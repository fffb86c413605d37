"""The compiled loop behind the vector environment."""

import functools
from typing import Any

import numpy as np

from relay_gym.compiler import compiled
from relay_gym.slot import POWER, Link, relay_power, score, transfer


def _discrete_is_valid(actions: Any, powers: Any) -> bool:
    invalid = False
    for lane in range(len(actions)):
        invalid |= (actions[lane] < 0) | (actions[lane] >= len(powers))
    return not invalid


def _box_is_valid(actions: Any, powers: Any) -> bool:
    return True  # `Actions.checked` has seen them


def _link_choice(link: Link, actions: Any, powers: Any, lane: int) -> tuple[bool, float]:
    return actions[lane] > 0, 0.0


def _level_choice(link: Link, actions: Any, powers: Any, lane: int) -> tuple[bool, float]:
    return actions[lane] > 0, powers[actions[lane]]


def _box_choice(link: Link, actions: Any, powers: Any, lane: int) -> tuple[bool, float]:
    if actions[lane, 0] <= 0.0:
        return False, 0.0
    return True, relay_power(link, min(max(actions[lane, 1], -1.0), 1.0))


@functools.cache
def step_kernel(mode: int, discrete: bool) -> Any:
    """The step of all envs, compiled for one mode so that the compiler can vectorise it.

    It reads slot `row` of the block `now`, observes slot `next_row` of the block `then`, and
    returns False, having changed nothing, if an action is out of range.
    """
    is_valid = _discrete_is_valid if discrete else _box_is_valid
    choose = _box_choice if not discrete else _level_choice if mode == POWER else _link_choice

    def step(
        numbers: Any,
        observe_snr: bool,
        powers: Any,
        actions: Any,
        now: Any,
        row: int,
        then: Any,
        next_row: int,
        queues: Any,
        observations: Any,
        outputs: Any,
    ) -> bool:
        if not is_valid(actions, powers):
            return False
        link = Link(mode, *numbers[1:])
        source_snr, relay_snr, capacity = now[0][row], now[1][row], now[2][row]
        lanes = len(queues)
        for lane in range(lanes):
            relay, power = choose(link, actions, powers, lane)
            delivered, arrived, overflowed, discarded, queue, power = transfer(
                link,
                queues[lane],
                source_snr[lane] >= link.source_threshold,
                relay_snr[lane] >= link.relay_threshold,
                relay_snr[lane],
                capacity[lane],
                relay,
                power,
            )
            outputs[0, lane] = delivered
            outputs[1, lane] = arrived
            outputs[2, lane] = overflowed + discarded
            outputs[3, lane] = queue
            outputs[4, lane] = power
        for lane in range(lanes):
            reward, delay_cost, power_cost, cost = score(
                link, outputs[0, lane], outputs[1, lane], outputs[3, lane], outputs[4, lane]
            )
            outputs[5, lane] = delay_cost
            outputs[6, lane] = power_cost
            outputs[7, lane] = cost
            outputs[8, lane] = reward

        source_snr, relay_snr, capacity = then[0][next_row], then[1][next_row], then[2][next_row]
        flat = observations.reshape(4 * lanes)
        for lane in range(lanes):
            queues[lane] = outputs[3, lane]
            flat[4 * lane] = np.float32(source_snr[lane] >= link.source_threshold)
            flat[4 * lane + 1] = np.float32(relay_snr[lane] >= link.relay_threshold)
            flat[4 * lane + 2] = capacity[lane] if observe_snr else 0.0
            flat[4 * lane + 3] = outputs[3, lane]
        return True

    return compiled(step)
