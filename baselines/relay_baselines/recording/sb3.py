"""What `RecordVectorRegret` gives for a `VecEnv`. Only then is Stable-Baselines3 imported."""

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from relay_baselines.recording.meters import VectorTotals


class VecRecordRegret(VectorTotals, VecEnvWrapper):
    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._start_recording(venv)

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        self._meter.collect()
        self._end_episodes()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        costs = self._record(self._meter.collect(dones), dones)
        for info, cost in zip(infos, costs.tolist(), strict=True):
            info["regret"] = cost
        return observations, rewards, dones, infos
