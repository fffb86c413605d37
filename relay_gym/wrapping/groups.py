"""Copies of a wrapped env behind one interface, whether it is single or a vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from relay_gym.support import batches
from relay_gym.wrapping.layers import layers_of


class Step(NamedTuple):
    """An entry for each lane, and whether an episode ended in any."""

    observations: list[Any]
    rewards: list[Any]
    ended: bool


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
        observation, reward, terminated, truncated, _ = self.env.step(actions[0])
        return Step([observation], [reward], terminated or truncated)

    def masks(self) -> list[Any]:
        return [self.env.get_wrapper_attr("action_masks")()]


class Core:
    """Stands in for a vector env of either library. It never resets by itself.

    Vector wrappers are made for `num_envs` rows, so the last single env fills those that are left.
    """

    def __init__(self, facts: dict[str, Any], singles: list[Any], sb3: bool) -> None:
        vars(self).update(facts)
        self.envs, self.unwrapped, self._sb3 = singles, self, sb3
        self._rows = np.minimum(np.arange(facts["num_envs"]), len(singles) - 1)

    def reset(self, **_: Any) -> Any:
        observations, infos = zip(*(env.reset() for env in self.envs), strict=True)
        seen = self._observations(observations)
        return seen if self._sb3 else (seen, self._infos(infos))

    def step(self, actions: Any) -> Any:
        pairs = zip(self.envs, batches.unstacked(actions, len(self.envs)), strict=True)
        seen, *numbers, infos = zip(*(env.step(action) for env, action in pairs), strict=True)
        rewards, terminated, truncated = (np.array(each)[self._rows] for each in numbers)
        if not self._sb3:
            return self._observations(seen), rewards, terminated, truncated, self._infos(infos)
        ends = terminated | truncated
        for info, last, end in zip(infos, seen, ends, strict=False):
            info |= {"terminal_observation": last} if end else {}
        return self._observations(seen), rewards, ends, [dict(infos[row]) for row in self._rows]

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        return self.step(self._actions)

    def call(self, name: str, *arguments: Any, indices: Any = None, **keywords: Any) -> list[Any]:
        found = self.get_attr(name)[: len(self.envs)]
        found = [each(*arguments, **keywords) if callable(each) else each for each in found]
        return [found[row] for row in self._rows]

    env_method = call

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        found = [env.get_wrapper_attr(name) for env in self.envs]
        return [found[row] for row in self._rows]

    def action_masks(self) -> Any:
        return np.array(self.call("action_masks"))

    def _observations(self, observations: Any) -> Any:
        batch, space = batches.rows(batches.stacked(observations), self._rows), self.envs[0]
        if isinstance(space.observation_space, gym.spaces.Box):
            return batch.astype(space.observation_space.dtype)
        return batch

    def _infos(self, infos: Any) -> dict[str, Any]:
        shared = [key for key in infos[0] if all(np.isscalar(each.get(key)) for each in infos)]
        columns = {key: np.array([each[key] for each in infos])[self._rows] for key in shared}
        return columns | {f"_{key}": np.ones(len(self._rows), bool) for key in shared}


class VectorGroup(Group):
    """Vector wrappers, which `wrap` puts around a `Core` of single envs."""

    def __init__(self, wrap: Callable[[Core], Any], core: Core) -> None:
        super().__init__(wrap(core), core.envs)
        self._sb3, self._rows, self._lanes = core._sb3, core._rows, len(core.envs)

    def reset(self) -> list[Any]:
        found = self.env.reset()
        return batches.unstacked(found if self._sb3 else found[0], self._lanes)

    def step(self, actions: list[Any]) -> Step:
        seen, rewards, *ends, _ = self.env.step(batches.rows(batches.stacked(actions), self._rows))
        ended = any(np.any(flags[: self._lanes]) for flags in ends)
        return Step(batches.unstacked(seen, self._lanes), list(rewards[: self._lanes]), ended)

    def masks(self) -> list[Any]:
        if self._sb3:
            return list(self.env.env_method("action_masks"))[: self._lanes]
        owner = next(layer for layer in layers_of(self.env) if hasattr(layer, "action_masks"))
        return list(owner.action_masks())[: self._lanes]
