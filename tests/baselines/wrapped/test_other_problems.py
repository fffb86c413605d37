"""Wrappers that model another system, and vector wrappers that use all of their library's API."""

import random

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnvWrapper

import relay_baselines
from relay_baselines import RecordRegret, RecordVectorRegret, regret, solve
from relay_gym import RelayEnv, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def make(**fields):
    return gym.make("RelayFixed-v0", buffer_size=8, **fields)


def greedy(seen):
    return ((seen[:, 1] > 0) & (seen[:, 3] > 0)).astype(int)


class Battery(gym.Wrapper):
    cells = 0

    def step(self, action):
        *rest, info = self.env.step(action if self.cells else 0)
        self.cells = min(3, self.cells - (info["delivered"] > 0) + (self.np_random.random() < 0.2))
        return *rest, info


class DirectLink(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {"delivered": info["delivered"] + (self.np_random.random() < 0.1)}


class Bonus(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, reward + (self.np_random.random() < 0.1), *rest


class Leak(gym.Wrapper):
    def step(self, action):
        self.unwrapped._state[0] *= self.np_random.random() > 0.1
        return self.env.step(action)


SCORES = {
    "solve": solve,
    "upper_bound": relay_baselines.upper_bound,
    "reprice": relay_baselines.reprice,
    "regret": lambda env: regret(greedy, env),
    "regret, raw": lambda env: regret(greedy, env, wrapped=False),
    "regret, wrapped": lambda env: regret(greedy, env, wrapped=True, slots=100),
    "recorder": RecordRegret,
    "vector recorder": lambda env: RecordVectorRegret(gym.vector.SyncVectorEnv([lambda: env])),
}


@pytest.mark.parametrize("name", SCORES)
def test_the_optimum_of_a_bare_env_comes_with_a_warning_behind_a_battery(name):
    with pytest.warns(UserWarning, match="Battery overrules actions.*optimum.*bare env's"):
        SCORES[name](Battery(make()))


@pytest.mark.parametrize("wrap", [DirectLink, Bonus, Leak])
def test_each_way_to_change_what_is_delivered_is_named(wrap):
    with pytest.warns(UserWarning, match=f"^{wrap.__name__} .*bare env's"):
        solve(gym.wrappers.NormalizeReward(wrap(make())))


@pytest.mark.parametrize("pay", [lambda r: r or 0.5, lambda r: r * random.choice([1, 2])])
def test_a_function_of_the_reward_that_adds_bits_is_named(pay):
    with pytest.warns(UserWarning, match="TransformReward adds rewards"):
        solve(gym.wrappers.TransformReward(make(), pay))


def test_a_simulation_says_that_it_does_not_count_a_wrappers_own_bits():
    with pytest.warns(UserWarning, match="DirectLink .*the scores here are the bare env's"):
        found = simulate(greedy, DirectLink(make()), 100, wrapped=True)
    assert "DirectLink changes" in found.reading


def test_a_recorder_warns_once_of_a_battery_around_it():
    env = Battery(RecordRegret(make()))
    with pytest.warns(UserWarning, match="Battery overrules"):
        env.reset()
    env.reset()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.TransformAction(env, lambda action: 1 - action, None),
        lambda env: gym.wrappers.FrameStackObservation(env, 2),
        lambda env: gym.wrappers.TransformReward(env, lambda reward: reward - 1),
        gym.wrappers.NormalizeReward,
    ],
)
def test_a_wrapper_that_only_translates_leaves_the_optimum_as_it_is(wrap):
    assert solve(wrap(make())).metrics == solve(make()).metrics


class OfSb3(VecEnvWrapper):
    def reset(self):
        seen = self.venv.reset()
        self.venv.seed(1)
        assert len(self.venv.reset_infos) == len(seen)
        return seen

    def step_wait(self):
        seen, rewards, ends, infos = self.venv.step_wait()
        (_,) = self.venv.get_attr("scenario", indices=0)
        self.venv.set_attr("note", 1, [0, 1])
        assert self.venv.env_is_wrapped(gym.wrappers.TimeLimit) == [True] * len(seen)
        assert [info["TimeLimit.truncated"] for info in infos] == ends.tolist()
        return seen, rewards, ends, infos


class OfGymnasium(gym.vector.VectorWrapper):
    def step(self, actions):
        *rest, truncated, info = self.env.step(actions)
        if truncated.any():
            assert info["final_obs"][info["_final_obs"]][0].shape == (4,)
            assert info["final_info"]["delivered"].shape == truncated.shape
        return *rest, truncated, info


@pytest.mark.parametrize(
    "make_envs",
    [
        lambda: OfSb3(make_vec_env(lambda: make(max_episode_steps=20), 4)),
        lambda: OfGymnasium(
            gym.make_vec(
                "RelayFixed-v0", 4, autoreset_mode="SameStep", buffer_size=8, max_episode_steps=20
            )
        ),
    ],
)
def test_a_vector_wrapper_may_use_the_documented_api(make_envs):
    envs = make_envs()
    envs.reset()
    for _ in range(25):
        envs.step(np.zeros(4, int))
    bare = simulate(greedy, RelayEnv(buffer_size=8), 600, lanes=3)
    assert simulate(greedy, envs, 600, lanes=3, wrapped=True) == bare
