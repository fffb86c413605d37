import gymnasium as gym
import pytest
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper, check_env_specs

import relay_gym  # noqa: F401

IDS = [name for name, spec in gym.registry.items() if "relay_gym" in str(spec.entry_point)]
MAKERS = {
    "single": gym.make,
    "vector": lambda name: gym.make_vec(name, 3, autoreset_mode="Disabled"),
}


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("name", IDS or ["no ID was found"])
def test_a_rollout_fits_the_specs_that_torchrl_derives(name, make):
    check_env_specs(GymWrapper(MAKERS[make](name), categorical_action_encoding=True), seed=0)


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
