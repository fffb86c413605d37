"""Each way in docs/how-to/interop.md to change a price on running envs changes their reward."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from tianshou.env import DummyVectorEnv, SubprocVectorEnv
from torchrl.envs import GymEnv

ENV_ID = "relay_gym:RelayFixedDelay-v0"
# The source's packet always arrives, so the first slot costs the price of a queue of 2 bits.
FIELDS = {"snr_db": 80, "delay_price": 0}
SOURCES = np.zeros(2, int)


def test_env_method_reaches_sb3s_workers():
    envs = make_vec_env(
        partial(gym.make, ENV_ID, **FIELDS),
        n_envs=2,
        seed=0,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
    )
    envs.reset()
    envs.env_method("set_prices", delay_price=0.25)
    rewards = envs.step(SOURCES)[1]
    envs.close()
    assert rewards.tolist() == [-0.5, -0.5]


@pytest.mark.parametrize("vector_env", [DummyVectorEnv, SubprocVectorEnv])
def test_set_env_attr_reaches_tianshous_workers(vector_env):
    envs = vector_env([partial(gym.make, ENV_ID, **FIELDS)] * 2)
    envs.seed(0)
    envs.reset()
    envs.set_env_attr("delay_price", 0.25)
    rewards = envs.step(SOURCES)[1]
    envs.close()
    assert rewards.tolist() == [-0.5, -0.5]


def test_set_prices_reaches_the_env_inside_torchrl():
    env = GymEnv(ENV_ID, categorical_action_encoding=True, **FIELDS)
    env.set_seed(0)
    state = env.reset()
    env.unwrapped.set_prices(delay_price=0.25)
    assert env.step(state.set("action", torch.tensor(0)))["next", "reward"].item() == -0.5
