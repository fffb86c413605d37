"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relay_agents.extras import train_extra
from relay_gym import RelayVectorEnv
from relay_gym.problem import Problem
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support import Flags, Floats, Observations, checks

with train_extra():
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

Columns = dict[str, Floats]
Infos = list[dict[str, object]]

_ATTRIBUTE_ALIASES = {
    "observation_space": "single_observation_space",
    "action_space": "single_action_space",
}


def make_vec_env(
    scenario: object,
    n_envs: int = 64,
    seed: int | None = None,
    *,
    max_episode_steps: int | None = EPISODE_SLOTS,
    **fields: Any,
) -> "RelayVecEnv":
    """An SB3 `VecEnv` that steps `n_envs` copies of a scenario in one compiled loop.

    It gives the infos of a `DummyVecEnv` of monitored envs, and action masks for MaskablePPO.
    `env_method("set_prices", ...)` and `set_attr("delay_price", ...)` reprice all copies at once.

    Args:
        scenario: A `Scenario`, a `System`, an ID or an env.
        n_envs: The number of copies.
        seed: The seed of the first reset.
        max_episode_steps: The slot at which episodes are truncated; None for never.
        fields: Changes to the scenario.
    """
    native = RelayVectorEnv(
        scenario,
        num_envs=checks.whole(1)("n_envs", n_envs),
        max_episode_steps=max_episode_steps,
        autoreset_mode="disabled",
        **fields,
    )
    env = RelayVecEnv(native)
    if seed is not None:
        env.seed(checks.SEED("seed", seed))
    return env


class RelayVecEnv(VecEnv):
    """Adapts a `RelayVectorEnv` without autoreset. All its episodes end in the same slot."""

    def __init__(self, native: RelayVectorEnv) -> None:
        self.native = native
        super().__init__(
            native.num_envs, native.single_observation_space, native.single_action_space
        )
        self._actions: NDArray
        self._returns = np.zeros(self.num_envs)
        self._length = 0
        self._start = time.monotonic()

    @property
    def scenario(self) -> Any:
        """The `Scenario`, or the `System`."""
        return self.native.scenario

    @property
    def problem(self) -> Problem:
        return self.native.problem

    def reset(self) -> Observations:
        observations = self._restart(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Observations, NDArray[np.float32], Flags, Infos]:
        observations, rewards, _, dones, columns = self.native.step(self._actions)
        rewards, infos = self._report(observations, rewards, columns)
        self._returns += rewards
        self._length += 1
        if dones[0]:
            infos = self._with_episode_ends(infos, observations)
            observations = self._restart(None)
        return observations, rewards.astype(np.float32), dones, infos

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        """The rewards and infos that the learner gets for a step."""
        return rewards, _transposer(*columns)(columns)

    def _with_episode_ends(self, infos: Infos, observations: Observations) -> Infos:
        elapsed = round(time.monotonic() - self._start, 6)
        ended = []
        for info, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
            end = {"TimeLimit.truncated": True, "terminal_observation": last}
            ended.append(info | end | {"episode": {"r": total, "l": self._length, "t": elapsed}})
        return ended

    def _restart(self, seed: int | None) -> Observations:
        observations, columns = self.native.reset(seed=seed)
        self.reset_infos = _transposer(*columns)(columns)
        for info in self.reset_infos:
            del info["TimeLimit.truncated"]
        self._returns[:] = 0.0
        self._length = 0
        return observations

    def action_masks(self) -> Flags:
        """Which discrete actions are worth taking now, a row for each env."""
        return self.native.action_masks()

    def close(self) -> None:
        self.native.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[object]:
        value = getattr(self.native, _ATTRIBUTE_ALIASES.get(attr_name, attr_name))
        return [value] * (self.native.num_envs if indices is None else len(self._lanes(indices)))

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        self._require_all(attr_name, indices)
        prices = [name for name in dir(self.native) if name.endswith("_price")]
        if attr_name not in prices:
            raise ValueError(f"only {' and '.join(prices)} can be set, not {attr_name!r}")
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *args: float, indices: VecEnvIndices = None, **kwargs: float
    ) -> list[object]:
        if method_name == "action_masks":
            return list(self.action_masks()[self._lanes(indices)])
        if method_name != "set_prices":
            raise AttributeError(
                f"env_method offers action_masks and set_prices, not {method_name}"
            )
        self._require_all(method_name, indices)
        self.native.set_prices(*args, **kwargs)
        return [None] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        # `evaluate_policy` asks this to learn whether infos carry episode statistics.
        return [wrapper_class is Monitor] * len(self._lanes(indices))

    def _lanes(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[index] for index in self._get_indices(indices)]

    def _require_all(self, name: str, indices: VecEnvIndices) -> None:
        if len(set(self._lanes(indices))) < self.num_envs:
            raise ValueError(f"the copies share one scenario, so {name} needs indices=None")


@functools.cache
def _transposer(*keys: str) -> Callable[[Columns], Infos]:
    """The function from a vector env's info with these keys to an info for each copy.

    That is most of a step, and a dict display is three times as quick as dict(zip(...)). So the
    function is written out for the keys, as the methods of a named tuple are.
    """
    # Keys with an underscore are Gymnasium's masks.
    names = {key: f"value{at}" for at, key in enumerate(keys) if not key.startswith("_")}
    items = "".join(f"{key!r}: {name}, " for key, name in names.items())
    lists = ", ".join(f"columns[{key!r}].tolist()" for key in names)
    rows = f"for [{', '.join(names.values())}] in zip({lists})"
    return eval(f"lambda columns: [{{{items}'TimeLimit.truncated': False}} {rows}]")
