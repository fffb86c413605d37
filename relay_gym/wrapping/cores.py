"""The vector env beneath a copy of the user's vector wrappers."""

import functools
import importlib
from typing import Any

import gymnasium as gym
import numpy as np

from relay_gym.support import batches


class Core:
    """Steps `singles`, and never resets by itself. All other calls are the library's own.

    Vector wrappers are made for `num_envs` rows, so the last single env fills those that are left.
    """

    def __init__(self, facts: dict[str, Any], singles: list[Any]) -> None:
        vars(self).update(facts)
        self.singles, self.rows = (
            singles,
            np.minimum(np.arange(facts["num_envs"]), len(singles) - 1),
        )
        self.envs = self._filled(singles)

    def _filled(self, values: Any) -> list[Any]:
        return [values[row] for row in self.rows.tolist()]

    def _reset(self) -> tuple[Any, Any]:
        observations, infos = zip(*(env.reset() for env in self.singles), strict=True)
        return self._observations(observations), infos

    def _step(self, actions: Any) -> tuple[Any, ...]:
        """The batches of a step, and then the observation and the info of each single env."""
        pairs = zip(self.singles, batches.unstacked(actions, len(self.singles)), strict=True)
        seen, *numbers, infos = zip(*(env.step(action) for env, action in pairs), strict=True)
        return self._observations(seen), *(np.array(x)[self.rows] for x in numbers), seen, infos

    def _observations(self, observations: Any) -> Any:
        batch = batches.rows(batches.stacked(observations), self.rows)
        space = self.singles[0].observation_space
        return batch.astype(space.dtype) if isinstance(space, gym.spaces.Box) else batch

    def action_masks(self) -> Any:
        return np.array([x.get_wrapper_attr("action_masks")() for x in self.singles])[self.rows]

    def close(self, **_: Any) -> None:
        """There is nothing to release."""


class _OfGymnasium(Core, gym.vector.SyncVectorEnv):
    np_random: Any = None

    def reset(self, **_: Any) -> Any:
        observations, infos = self._reset()
        return observations, self._columns(infos)

    def step(self, actions: Any) -> Any:
        *batch, seen, infos = self._step(actions)
        info, ends = self._columns(infos), batch[2] | batch[3]
        if ends.any() and self.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.SAME_STEP:
            last = np.full(len(ends), None, object)
            for row in np.flatnonzero(ends):
                last[row] = seen[self.rows[row]]
            final = {"final_obs": last, "final_info": dict(info)}
            info |= final | {f"_{key}": ends for key in final}
        return *batch, info

    def _columns(self, infos: Any) -> dict[str, Any]:
        """Gymnasium's layout, in which a key has an entry for each row, and a mask."""
        own: dict[str, Any] = {}
        for row, info in enumerate(infos):
            self._add_info(own, info, row)
        return dict(batches.rows(own, self.rows))


class _OfSb3(Core):
    """`new_core` adds `DummyVecEnv` as a base."""

    def __init__(self, facts: dict[str, Any], singles: list[Any]) -> None:
        super().__init__(facts, singles)
        self.reset_infos: list[dict[str, Any]] = [{} for _ in self.envs]
        self._seeds, self._options = [None] * len(self.envs), [{}] * len(self.envs)  # type: ignore[var-annotated]

    def reset(self) -> Any:
        observations, infos = self._reset()
        self.reset_infos = list(map(dict, self._filled(infos)))
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, seen, infos = self._step(self._actions)
        for row, info in enumerate(infos):
            info["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            if terminated[row] or truncated[row]:
                info["terminal_observation"] = seen[row]
        return observations, rewards, terminated | truncated, list(map(dict, self._filled(infos)))


def new_core(facts: dict[str, Any], singles: list[Any], sb3: bool) -> Core:
    """`facts` are the attributes of the user's vector env, such as `num_envs`."""
    return (_sb3_class() if sb3 else _OfGymnasium)(facts, singles)


@functools.cache
def _sb3_class() -> type[Core]:
    base = importlib.import_module("stable_baselines3.common.vec_env").DummyVecEnv
    return type("Core", (_OfSb3, base), {})
