"""Wrappers whose state shows only after a wait, late in an episode, or at a reset."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from relay_baselines import NotExact, RecordRegret, RecordVectorRegret, evaluate, regret
from relay_gym import Scenario, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def make(mode="Fixed", **fields):
    return gym.make(f"Relay{mode}-v0", buffer_size=8, **fields)


def greedy(seen):
    return ((seen[:, 1] > 0) & (seen[:, 3] > 0)).astype(int)


class TimeLeft(gym.ObservationWrapper):
    def observation(self, seen):
        return np.append(seen, 1 - self.env._elapsed_steps / self.spec.max_episode_steps)


class Waiting(gym.Wrapper):
    """Makes the relay send once `waits(info, action)` has held for 25 slots."""

    def __init__(self, env, waits):
        super().__init__(env)
        self.waits, self.waited = waits, 0

    def step(self, action):
        if self.waited >= 25:
            action = np.ones_like(action)[()]
        result = self.env.step(action)
        self.waited = self.waited + 1 if self.waits(result[4], np.ravel(action)[0]) else 0
        return result


class LastSlot(gym.Wrapper):
    def step(self, action):
        last = self.env._elapsed_steps == self.spec.max_episode_steps - 1
        return self.env.step(np.ones_like(action)[()] if last else action)


class BurnIn(gym.Wrapper):
    def reset(self, **keywords):
        seen, info = self.env.reset(**keywords)
        for _ in range(10):
            seen, *_, info = self.env.step(np.zeros(self.action_space.shape, int)[()])
        return seen, info


@pytest.mark.parametrize("mode", ["Fixed", "Mixed", "Power"])
@pytest.mark.parametrize(
    "wrap",
    [
        TimeLeft,
        LastSlot,
        BurnIn,
        lambda env: Waiting(env, lambda info, action: action <= 0),
        lambda env: Waiting(env, lambda info, action: info["queue"] >= 7),
    ],
)
def test_it_draws_a_warning_and_has_no_exact_score(wrap, mode):
    def idle(seen):
        return np.zeros((len(seen), *env.action_space.shape), int)

    env = wrap(make(mode))
    with pytest.raises(NotExact, match=type(env).__name__):
        evaluate(idle, env, wrapped=True)
    with pytest.warns(UserWarning, match=f"{type(env).__name__} changes"):
        simulate(idle, env, 100)


def test_a_rare_coin_from_pytorchs_generator_leaves_no_exact_score():
    class Slipping(gym.ActionWrapper):
        def action(self, action):
            return action * (torch.rand(()).item() > 1e-9)

    with pytest.raises(NotExact, match="random numbers are drawn in Slipping"):
        evaluate(greedy, Slipping(make()), wrapped=True)


def test_a_policy_that_reads_the_time_left_is_sampled():
    def early(seen):
        return greedy(seen) * (seen[:, 4] > 0.75)

    # Of every four slots, the first forwards if its link is up.
    found = regret(early, TimeLeft(make(max_episode_steps=4)), wrapped=True, slots=4000)
    width = np.ptp(found.priced_gap_ci)
    assert found.metrics.throughput == pytest.approx(2 * np.exp(-0.3) / 4, abs=width)
    assert width < 0.1


@pytest.mark.parametrize("kind", ["NextStep", "SameStep", "sb3", "single"])
def test_the_slots_of_an_automatic_reset_are_not_the_agents(kind):
    inner = RecordRegret(BurnIn(make(max_episode_steps=15)))
    if kind == "single":
        env, action = RecordRegret(gym.wrappers.Autoreset(inner)), 0
    elif kind == "sb3":
        env, action = RecordVectorRegret(make_vec_env(lambda: inner)), np.zeros(1, int)
    else:
        envs = gym.vector.SyncVectorEnv([lambda: inner], autoreset_mode=kind)
        env, action = RecordVectorRegret(envs), np.zeros(1, int)
    env.reset()
    for _ in range(40):
        env.step(action)
    assert env.total_regret == pytest.approx(inner.total_regret)
    assert inner.total_regret > 1


class Pool(gym.Wrapper):
    def __init__(self, *envs):
        super().__init__(envs[0])
        self.pool = list(envs)

    def reset(self, **keywords):
        self.pool.reverse()
        self.env = self.pool[0]
        return self.env.reset(**keywords)


def test_a_wrapper_that_switches_between_envs_is_not_scored_as_one_of_them():
    unequal = Pool(make(), make(snr_db=0))
    with pytest.warns(UserWarning, match="Pool may change anything"):
        evaluate(greedy, unequal)
    with pytest.raises(ValueError, match="several scenarios"):
        evaluate(greedy, unequal, wrapped=True)
    with pytest.raises(ValueError, match="switches between envs"):
        simulate(greedy, Pool(make(), make()), wrapped=True)


def test_a_zip_whose_queues_were_scaled_draws_a_warning(tmp_path):
    def scaled():
        return gym.wrappers.TransformObservation(make(), lambda x: x / [1, 1, 1, 9], None)

    model = PPO("MlpPolicy", make_vec_env(scaled, 16), n_steps=8, n_epochs=1, seed=0)
    model.learn(1).save(tmp_path / "model")
    with pytest.warns(UserWarning, match="queues that this scenario cannot have"):
        simulate(PPO.load(tmp_path / "model"), Scenario(buffer_size=8), 100)
