"""Many copies of a system, stepped and observed by compiled loops."""

import functools
import math
from typing import Any

import numpy as np

from relay_gym.channels.feed import Block
from relay_gym.support import Floats, Observations
from relay_gym.support.compiler import compiled
from relay_gym.systems.base import System
from relay_gym.systems.outcome import INFO_KEYS, score

OUTPUTS = (*INFO_KEYS, "reward", "discarded")


class Lanes:
    """`states` has a row for each lane. Both methods take a slot as a row of a block.

    A single lane runs in plain Python, and so rounds just as the single env does.
    """

    def __init__(self, system: System, states: Floats) -> None:
        self.states = states
        self._actions = actions = system.actions
        self._numbers = tuple(system.params)
        self._shape = (len(states), *actions.space.shape)
        self.compiled = len(states) > 1
        floats = (np.float32, np.float64) if self.compiled else ()
        self._types = (np.int64,) if actions.discrete else floats
        rules = (actions.choose, system.step, system.show_fading, system.show_state)
        (self._width,) = system.observation_space.shape
        sizes = (states.shape[1], actions.space.shape, self._width)
        # The loops themselves would not pickle.
        self._key: Any = (type(system.params), system.params[0], rules, sizes, self.compiled)
        self._ends = (-1.0, float(actions.space.n)) if actions.discrete else (-math.inf, math.inf)

    def play(self, pricing: Any, block: Block, row: int, actions: Any) -> Floats:
        """Play one slot, unless an action is bad. The result has a row for each of `OUTPUTS`."""
        # The loop itself checks the values of actions that need no conversion.
        ready = type(actions) is np.ndarray and actions.shape == self._shape
        if not (ready and actions.dtype in self._types and actions.flags.c_contiguous):
            actions = self._actions.checked(actions, len(self.states))
        outputs = np.empty((len(OUTPUTS), len(self.states)))
        given = (self._numbers, tuple(pricing), self._actions.table, self._ends)
        if not _loops(*self._key)[0](given, actions, tuple(block), row, self.states, outputs):
            self._actions.checked(actions, len(self.states))
        return outputs

    def observe(self, block: Block, row: int) -> Observations:
        observations = np.empty((len(self.states), self._width), np.float32)
        _loops(*self._key)[1](self._numbers, tuple(block), row, self.states, observations)
        return observations


@functools.cache
def _loops(kind: Any, variant: Any, rules: Any, sizes: Any, many: bool) -> tuple[Any, Any]:
    """The compiler vectorises loops that are short, once assertions tell it the rows' lengths."""
    (choose, step, show_fading, show_state), (size, shape, width) = rules, sizes

    def play(given: Any, actions: Any, block: Any, row: int, states: Any, out: Any) -> bool:
        numbers, pricing, table, ends = given
        assert (states.shape[1], actions.shape[1:]) == (size, shape)
        valid = True
        for number in actions.ravel():
            valid &= (number > ends[0]) & (number < ends[1])
        if not valid:
            return False
        params, lanes = kind(variant, *numbers[1:]), len(states)
        source, relay, capacity = block[0][row], block[1][row], block[2][row]
        links, powers = out[5], out[6]  # until the costs take these rows
        for lane in range(lanes):
            links[lane], powers[lane] = choose(params, table, actions[lane])
        for lane in range(lanes):
            fading = source[lane], relay[lane], capacity[lane]
            outcome = step(params, states[lane], fading, (links[lane], powers[lane]))
            delivered, arrived, overflowed, discarded, out[3, lane], out[4, lane] = outcome
            out[0, lane], out[1, lane] = delivered, arrived
            out[2, lane], out[9, lane] = overflowed + discarded, discarded
        for lane in range(lanes):
            scores = score(pricing, out[0, lane], out[1, lane], out[3, lane], out[4, lane])
            out[8, lane], out[5, lane], out[6, lane], out[7, lane] = scores
        return True

    def look(numbers: Any, block: Any, row: int, states: Any, out: Any) -> None:
        assert (states.shape[1], out.shape[1]) == (size, width)
        params = kind(variant, *numbers[1:])
        source, relay, capacity = block[0][row], block[1][row], block[2][row]
        for lane in range(len(states)):
            show_fading(params, (source[lane], relay[lane], capacity[lane]), out[lane])
            show_state(params, states[lane], out[lane])

    return (compiled(play), compiled(look)) if many else (play, look)
