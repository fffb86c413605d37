"""Many copies of a system, stepped and observed by compiled loops."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym.channels.feed import Block
from relay_gym.dynamics.base import Dynamics
from relay_gym.dynamics.outcome import INFO_KEYS, reward_of
from relay_gym.support import Floats, Observations
from relay_gym.support.compiler import compiled

OUTPUTS = (*INFO_KEYS, "reward", "discarded")


class Lanes:
    """`states` has a row for each lane. Both methods take a slot as a row of a block.

    Unless it is `compiled` all the same, a single lane runs in plain Python, and so rounds just as
    the single env does.
    """

    def __init__(self, dynamics: Dynamics, states: Floats, compiled: bool = False) -> None:
        self.states, self._dynamics, self.compiled = states, dynamics, compiled or len(states) > 1
        actions, (width,) = dynamics.actions, dynamics.observation_space.shape
        floats = (np.float32, np.float64) if self.compiled else ()
        self._types = (np.int64,) if actions.discrete else floats
        self._shape = (len(states), *actions.space.shape)
        self._outputs, self._seen = (len(OUTPUTS), len(states)), (len(states), width)
        kind, variant, numbers = dynamics.split_params()
        ends = (-1.0, float(actions.space.n)) if actions.discrete else (-math.inf, math.inf)
        self._given = numbers, actions.table, ends
        rules = (actions.choose, dynamics.step, dynamics.show_fading, dynamics.show_state)
        sizes = (states.shape[1], actions.space.shape, width, dynamics.links)
        self._play, self._look = _loops(kind, variant, rules, sizes, self.compiled)

    def __reduce__(self) -> tuple[object, ...]:
        return Lanes, (self._dynamics, self.states, self.compiled)  # the loops would not pickle

    def play(
        self, pricing: tuple[float, ...], block: Block, row: int, actions: Any
    ) -> tuple[Floats, Observations]:
        """Unless an action is bad: the `OUTPUTS`, and the observations if a row follows."""
        # The loop itself checks the values of actions that need no conversion.
        ready = type(actions) is np.ndarray and actions.shape == self._shape
        if not (ready and actions.dtype in self._types and actions.flags.c_contiguous):
            actions = self._dynamics.actions.checked(actions, len(self.states))
        filled = np.empty(self._outputs), np.empty(self._seen, np.float32)
        if not self._play(self._given, pricing, actions, (*block, row, self.states), filled):
            self._dynamics.actions.checked(actions, len(self.states))
        return filled

    def observe(self, block: Block, row: int) -> Observations:
        observations = np.empty(self._seen, np.float32)
        self._look(self._given[0], tuple(block), row, self.states, observations)
        return observations


@functools.cache
def _loops(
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
