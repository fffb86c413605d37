"""Policies as people bring them from other code."""

import gymnasium as gym
import pytest

from relay_gym import simulate

ID = "RelayFixed-v0"


def one_at_a_time(observation):
    return 1 if observation[3] > 0 else 0


@pytest.mark.parametrize("lanes", [None, 1, 4])  # 4 is the width of an observation too
@pytest.mark.parametrize(
    "policy",
    [
        one_at_a_time,
        lambda observation: observation[3] > 0,
        lambda batch_of_one: int(batch_of_one[0, 3] > 0),
        lambda batch: [one_at_a_time(each) for each in batch],
    ],
)
@pytest.mark.filterwarnings("ignore:the policy answers the rows of a batch otherwise")
def test_a_function_of_one_observation_scores_as_one_of_batches(policy, lanes):
    in_batches = simulate(lambda batch: batch[:, 3] > 0, ID, 2000, lanes=lanes)
    assert simulate(policy, ID, 2000, lanes=lanes) == in_batches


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
