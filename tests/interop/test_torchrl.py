import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper


def test_a_collector_sees_each_episode_of_the_native_vector_env_end_and_restart():
    native = gym.make_vec(
        "relay_gym:RelayFixed-v0", 2, autoreset_mode="Disabled", max_episode_steps=3, snr_db=80
    )
    envs = GymWrapper(native, categorical_action_encoding=True)
    envs.set_seed(0)

    always_the_source = TensorDictModule(
        lambda seen: torch.zeros(len(seen), dtype=torch.long), ["observation"], ["action"]
    )
    (rollout,) = Collector(envs, always_the_source, frames_per_batch=12, total_frames=12)
    assert rollout["observation"][..., 3].tolist() == [[0, 2, 4] * 2] * 2
    assert rollout["next", "observation"][..., 3].tolist() == [[2, 4, 6] * 2] * 2
    assert rollout["next", "truncated"][..., 0].tolist() == [[False, False, True] * 2] * 2
    assert not rollout["next", "terminated"].any()
