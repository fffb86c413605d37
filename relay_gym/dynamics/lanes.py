"""Many copies of a system, stepped and observed by compiled loops."""

from typing import Any

import numpy as np

from relay_gym.dynamics.base import Dynamics
from relay_gym.support import Floats, Observations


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
        self._outputs, self._seen = (len(dynamics.outputs), len(states)), (len(states), width)
        self._given, self._play, self._look = dynamics.loops(states.shape[1], self.compiled)

    def __reduce__(self) -> tuple[object, ...]:
        return Lanes, (self._dynamics, self.states, self.compiled)  # the loops would not pickle

    def play(
        self, pricing: tuple[float, ...], block: tuple[Floats, ...], row: int, actions: Any
    ) -> tuple[Floats, Observations]:
        """Unless an action is bad: the `outputs`, and the observations if a row follows."""
        # The loop itself checks the values of actions that need no conversion.
        ready = type(actions) is np.ndarray and actions.shape == self._shape
        if not (ready and actions.dtype in self._types and actions.flags.c_contiguous):
            actions = self._dynamics.actions.checked(actions, len(self.states))
        filled = np.empty(self._outputs), np.empty(self._seen, np.float32)
        if not self._play(self._given, pricing, actions, (*block, row, self.states), filled):
            self._dynamics.actions.checked(actions, len(self.states))
        return filled

    def observe(self, block: tuple[Floats, ...], row: int) -> Observations:
        observations = np.empty(self._seen, np.float32)
        self._look(self._given[0], tuple(block), row, self.states, observations)
        return observations
