"""`RecordRegret` and `RecordVectorRegret`."""

import importlib
import uuid
from typing import Any

import gymnasium as gym
import numpy as np

from relay_baselines.exact.models import model_of
from relay_baselines.recording.meters import Meter, vector_meter
from relay_gym import RelayEnv
from relay_gym.support import Floats
from relay_gym.wrapping.layers import is_sb3, layers_of, library_name

_NO_SLOT = 0.0  # this very object, which any sum replaces


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]`: what the step's choice cost against the best one, in bits.

    It goes over or under any other wrappers, since it reads the true state and the action that
    reached the env. The cost is at the optimal prices, whatever prices the reward has, and its
    long-run mean is the policy's `priced_gap`. Making the first one solves the scenario.

    Attributes:
        total_regret: The sum over all steps so far. A reset does not clear it.

    Raises:
        NotExact: The scenario has no known optimum, as on a trace.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        if not isinstance(getattr(env, "unwrapped", env), RelayEnv):
            hint = "; a vector env takes RecordVectorRegret" if hasattr(env, "num_envs") else ""
            raise TypeError(f"RecordRegret wraps a relay env, not {env!r}{hint}")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.total_regret = 0.0
        self._meter: Any = None
        self._autoresets = "Autoreset" in map(library_name, layers_of(env))
        self._only_resets = False  # the next step
        self._attach()

    def _attach(self) -> None:
        """A wrapper beneath may make a new env for each episode."""
        bare: Any = self.unwrapped
        if self._meter not in bare._observers.values():
            self._meter = bare._observers[uuid.uuid4().hex] = Meter(model_of(bare.scenario).costs())

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._only_resets = False
        self._attach()
        return observation, info | {"regret": 0.0}

    def step(self, action: Any) -> Any:
        meter = self._meter
        meter.due = _NO_SLOT
        result = self.env.step(action)
        cost = _NO_SLOT if self._only_resets else meter.due
        if cost is _NO_SLOT or result[2] or result[3]:  # an autoreset may lie beneath
            self._only_resets = self._autoresets and bool(result[2] or result[3])
            self._attach()
        result[4]["regret"] = cost
        self.total_regret += cost
        return result


class RecordVectorRegret(gym.vector.VectorWrapper):
    """`RecordRegret` for a vector env: native, sync or async, under any autoreset mode.

    `info["regret"]` has an entry for each copy in every step. It is 0 where a step only resets.
    Around a `VecEnv` of Stable-Baselines3 this gives a `VecEnvWrapper` that does the same.

    Attributes:
        total_regret: For each copy, the sum over all its steps so far.
    """

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        env = next(iter((*arguments, *keywords.values())), None)
        if is_sb3(env):
            return importlib.import_module("relay_baselines.recording.sb3").VecRecordRegret(env)
        return super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            hint = "; a single env takes RecordRegret" if isinstance(env, gym.Env) else ""
            raise TypeError(f"RecordVectorRegret wraps a vector env, not {env!r}{hint}")
        super().__init__(env)
        self._meter = vector_meter(env)
        self._everyone = np.ones(self.num_envs, bool)
        mode = getattr(env.unwrapped, "autoreset_mode", None)
        self._same_step = mode == gym.vector.AutoresetMode.SAME_STEP
        self._ends: tuple[Any, ...] = ()
        self.total_regret = np.zeros(self.num_envs)

    @property
    def autoreset_mode(self) -> Any:
        """TorchRL looks for it on the outermost wrapper."""
        return self.metadata["autoreset_mode"]

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, Any]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._meter.collect()  # slots that a wrapper played in its reset are not the agent's
        return observations, self._with(infos, np.zeros(self.num_envs))

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        earlier, self._ends = self._ends, (terminated, truncated)
        costs = self._meter.collect(*(self._ends if self._same_step else earlier))
        self.total_regret = self.total_regret + costs  # a new array: the user may keep the old
        return observations, rewards, terminated, truncated, self._with(infos, costs)

    def _with(self, infos: Any, costs: Floats) -> Any:
        if isinstance(infos, list):  # beneath lies DictInfoToList
            for info, cost in zip(infos, costs.tolist(), strict=True):
                for each in (info, info.get("final_info", {})):
                    each["regret"] = cost
            return infos
        if "final_info" in infos:
            ended = infos["_final_info"]
            infos["final_info"] |= {"regret": costs * ended, "_regret": ended}
        infos["regret"], infos["_regret"] = costs, self._everyone
        return infos
