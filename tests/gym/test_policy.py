"""Policies as people bring them from other code."""

import gymnasium as gym
import pytest

from relay_gym import simulate

ID = "RelayFixed-v0"


def one_at_a_time(observation):
    return 1 if observation[3] > 0 else 0


def test_a_function_of_one_observation_is_told_how_to_take_a_batch():
    with pytest.raises(ValueError, match="takes one observation, and must take a batch"):
        simulate(one_at_a_time, ID, 2000)
    wrapped = simulate(lambda batch: [one_at_a_time(each) for each in batch], ID, 2000)
    assert wrapped == simulate(lambda batch: batch[:, 3] > 0, ID, 2000)


@pytest.mark.parametrize("slots", range(1000, 7000, 1000))
def test_a_function_of_one_observation_never_gets_a_score(slots):
    with pytest.raises(ValueError, match="batch"):
        simulate(lambda observation: observation[3] > 0, ID, slots)


def test_any_other_error_of_a_function_is_left_as_it_is():
    with pytest.raises(IndexError, match="index 7"):
        simulate(lambda batch: batch[..., 7], ID, 2000)


def test_a_model_that_learned_on_normalised_observations_is_refused(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def trained(norm_obs):
        env = VecNormalize(DummyVecEnv([lambda: gym.make(ID)]), norm_obs=norm_obs)
        return sb3.A2C("MlpPolicy", env, seed=0, device="cpu").learn(20)

    model = trained(norm_obs=True)
    model.save(tmp_path / "model.zip")
    for each in (model, sb3.A2C.load(tmp_path / "model.zip")):
        with pytest.raises(ValueError, match="VecNormalize"):
            simulate(each, ID, 100)
    assert simulate(trained(norm_obs=False), ID, 100).throughput > 0
