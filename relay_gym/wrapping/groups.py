"""Copies of a wrapped env behind one interface, whether it is single or a vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_gym.dynamics.outcome import INFO_KEYS
from relay_gym.support import batches
from relay_gym.wrapping.cores import Core
from relay_gym.wrapping.layers import is_sb3, layers_of


class Step(NamedTuple):
    """An entry for each lane, and whether an episode ended in any."""

    observations: list[Any]
    rewards: list[Any]
    ended: bool
    infos: list[Any]


class Group:
    """One wrapped single env."""

    def __init__(self, env: Any, singles: list[Any] | None = None) -> None:
        self.env, self.singles = env, singles or [env]
        self.puppets = [single.unwrapped for single in self.singles]

    def layers(self) -> list[Any]:
        """From the outermost wrapper to the puppet of the first lane."""
        *outer, core = layers_of(self.env)
        return outer + (layers_of(self.singles[0]) if isinstance(core, Core) else [core])

    def reset(self) -> list[Any]:
        return [self.env.reset()[0]]

    def step(self, actions: list[Any]) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        return Step([observation], [reward], terminated or truncated, [info])

    def masks(self) -> list[Any]:
        return [self.env.get_wrapper_attr("action_masks")()]


class VectorGroup(Group):
    """Vector wrappers, which `wrap` puts around a `Core` of single envs."""

    def __init__(self, wrap: Callable[[Core], Any], core: Core) -> None:
        super().__init__(wrap(core), core.singles)
        self._sb3, self._rows, self._lanes = is_sb3(core), core.rows, len(core.singles)

    def reset(self) -> list[Any]:
        found = self.env.reset()
        return batches.unstacked(found if self._sb3 else found[0], self._lanes)

    def step(self, actions: list[Any]) -> Step:
        every = batches.rows(batches.stacked(actions), self._rows)
        (seen, rewards, *ends, infos), lanes = self.env.step(every), self._lanes
        ended = any(np.any(flags[:lanes]) for flags in ends)
        if isinstance(infos, dict):
            known = infos.keys() & INFO_KEYS
            infos = [{key: infos[key][lane] for key in known} for lane in range(lanes)]
        return Step(batches.unstacked(seen, lanes), list(rewards[:lanes]), ended, infos[:lanes])

    def masks(self) -> list[Any]:
        if self._sb3:
            return list(self.env.env_method("action_masks"))[: self._lanes]
        owner = next(layer for layer in layers_of(self.env) if hasattr(layer, "action_masks"))
        return list(owner.action_masks())[: self._lanes]
