import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import relay_baselines
from relay_agents import make_vec_env
from relay_gym import ENV_IDS, Scenario, action_masks


def plain(step):
    *arrays, (info,) = step
    if "episode" in info:
        episode = info["episode"]
        info |= {"terminal_observation": info["terminal_observation"].tolist()}
        info |= {"episode": (pytest.approx(episode["r"], abs=1e-5), episode["l"])}
    return [(array.dtype, array.tolist()) for array in arrays], info


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_one_copy_returns_what_a_monitored_dummy_vec_env_does(env_id):
    ours = make_vec_env(env_id, 1, seed=3, max_episode_steps=20)
    theirs = DummyVecEnv([lambda: Monitor(gym.make(env_id, max_episode_steps=20))])
    theirs.seed(3)
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert np.array_equal(ours.reset(), theirs.reset())
    assert ours.reset_infos == theirs.reset_infos
    ours.action_space.seed(0)
    for _ in range(50):
        action = np.array([ours.action_space.sample()])
        assert plain(ours.step(action)) == plain(theirs.step(action))


def test_the_copies_differ_and_the_seed_repeats_them():
    first, again, other = (make_vec_env("RelayFixed-v0", 8, seed).reset() for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert len({*first[:, 2], *other[:, 2]}) == 16


def test_evaluate_policy_measures_the_exact_throughput_through_a_wrapper():
    scenario = Scenario(buffer_size=4)
    policy = relay_baselines.make("greedy", scenario)
    env = VecNormalize(make_vec_env(scenario, 32, seed=0), norm_obs=False)
    returns, lengths = evaluate_policy(policy, env, 32, return_episode_rewards=True)
    assert lengths == [1000] * 32
    error = np.std(returns, ddof=1) / np.sqrt(32)
    exact = 1000 * relay_baselines.evaluate(policy, scenario).throughput
    assert abs(np.mean(returns) - exact) < 4 * error


def test_prices_change_on_a_running_env():
    env = make_vec_env("RelayPowerDelay-v0", 4, seed=0)
    env.reset()
    env.env_method("set_prices", power_price=2.0)
    env.set_attr("delay_price", 0.5)
    assert env.get_attr("delay_price", [0, 3]) == [0.5, 0.5]
    env.step(np.full((4, 2), -1.0))
    _, rewards, _, infos = env.step(np.array([[-1.0, 0.0], [1.0, 0.5]] * 2))
    assert all(any(info[cost] for info in infos) for cost in ("delay_cost", "power_cost"))
    priced = [i["delivered"] - 0.5 * i["delay_cost"] - 2 * i["power_cost"] for i in infos]
    assert rewards == pytest.approx(priced)
    with pytest.raises(ValueError, match="indices=None"):
        env.set_attr("delay_price", 0.1, indices=0)


def test_maskable_ppo_gets_the_masks_of_each_copy():
    env = make_vec_env("RelayFixed-v0", 4, seed=0)
    model = MaskablePPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0).learn(64)
    buffer = model.rollout_buffer
    assert np.array_equal(buffer.action_masks, action_masks(env, buffer.observations))
    assert not buffer.action_masks.all()


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="n_envs must be"):
        make_vec_env("RelayFixed-v0", 0)
    env = make_vec_env("RelayFixed-v0", 2, snr_db=20)
    assert env.scenario.snr_db == 20
    env.reset()
    with pytest.raises(ValueError, match="action must be"):
        env.step(np.array([0, 2]))
