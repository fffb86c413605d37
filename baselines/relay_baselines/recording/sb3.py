"""What `RecordVectorRegret` gives for a `VecEnv`. Only then is Stable-Baselines3 imported."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from relay_baselines.recording.meters import vector_meter


class VecRecordRegret(VecEnvWrapper):
    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._meter = vector_meter(venv)
        self.total_regret = np.zeros(self.num_envs)

    def reset(self) -> Any:
        observations = self.venv.reset()
        self._meter.collect()
        return observations

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        costs = self._meter.collect(dones)
        self.total_regret = self.total_regret + costs
        for info, cost in zip(infos, costs.tolist(), strict=True):
            info["regret"] = cost
        return observations, rewards, dones, infos
