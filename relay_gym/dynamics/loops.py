"""The compiled loops that play and observe many copies of a `Scenario`."""

import functools
from collections.abc import Callable
from typing import Any

from relay_gym.dynamics.outcome import INFO_KEYS, reward_of
from relay_gym.support import Floats, Observations
from relay_gym.support.compiler import compiled

OUTPUTS = (*INFO_KEYS, "reward", "discarded")


@functools.cache
def loops_of(
    kind: type, variant: tuple[int, ...], rules: Any, sizes: Any, many: bool
) -> tuple[Callable[..., bool], Callable[..., None]]:
    """The compiler vectorises loops that are short, once assertions tell it the rows' lengths."""
    (choose, step, show_fading, show_state), (size, shape, width, links) = rules, sizes

    def play(
        given: Any,
        pricing: tuple[float, ...],
        actions: Floats,
        where: Any,
        filled: tuple[Floats, Observations],
    ) -> bool:
        (numbers, table, ends), (row, states), (out, seen) = given, where[3:], filled
        assert (states.shape[1], actions.shape[1:]) == (size, shape)
        assert where[0].shape[2:] == where[1].shape[2:] == where[2].shape[2:] == links
        valid = True
        for number in actions.ravel():
            valid &= (number > ends[0]) & (number < ends[1])
        if not valid:
            return False
        params, lanes = kind(*(variant + numbers)), len(states)
        source, relay, capacity = where[0][row], where[1][row], where[2][row]
        chosen, powers = out[5], out[6]  # until the costs take these rows
        for lane in range(lanes):
            chosen[lane], powers[lane] = choose(params, table, actions[lane])
        for lane in range(lanes):
            fading = source[lane], relay[lane], capacity[lane]
            outcome = step(params, states[lane], fading, (chosen[lane], powers[lane]))
            delivered, arrived, overflowed, discarded, out[3, lane], out[4, lane] = outcome
            out[0, lane], out[1, lane] = delivered, arrived
            out[2, lane], out[9, lane] = overflowed + discarded, discarded
        for lane in range(lanes):
            scores = reward_of(pricing, out[0, lane], out[1, lane], out[3, lane], out[4, lane])
            out[8, lane], out[5, lane], out[6, lane], out[7, lane] = scores
        if row + 1 < len(where[0]):
            look(numbers, where[:3], row + 1, states, seen)
        return True

    def look(
        numbers: tuple[float, ...],
        block: tuple[Floats, ...],
        row: int,
        states: Floats,
        out: Observations,
    ) -> None:
        assert (states.shape[1], out.shape[1]) == (size, width)
        assert block[0].shape[2:] == block[1].shape[2:] == block[2].shape[2:] == links
        params = kind(*(variant + numbers))
        source, relay, capacity = block[0][row], block[1][row], block[2][row]
        for lane in range(len(states)):
            show_fading(params, (source[lane], relay[lane], capacity[lane]), out[lane])
            show_state(params, states[lane], out[lane])

    return (compiled(play), compiled(look)) if many else (play, look)
