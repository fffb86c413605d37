import shutil
from pathlib import Path

import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from relay_baselines import evaluate
from relay_gym import Scenario

FIELDS = {"buffer_size": 8, "observe_snr": False}
ON = "RelayFixed-v0 --set buffer_size=8 --set observe_snr=false"
MINE = """
import gymnasium as gym, relay_gym

def delayed():
    env = gym.make("RelayFixed-v0", buffer_size=8, observe_snr=False)
    return gym.wrappers.DelayObservation(env, 1)

def bare(scenario):
    return relay_gym.RelayEnv(scenario)

def halved(scenario):
    return gym.wrappers.TransformObservation(relay_gym.RelayEnv(scenario), lambda x: x / 2, None)

def patient(seen):
    return (seen[:, 1] > 0) & (seen[:, 3] > 1.5)
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    envs = VecNormalize(make_vec_env("RelayFixed-v0", 4, seed=0, env_kwargs=FIELDS))
    model = PPO("MlpPolicy", envs, seed=0, n_steps=64, learning_rate=3e-3).learn(512)
    model.save(folder / "model.zip")
    envs.save(folder / "stats.pkl")
    right = evaluate(
        lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0],
        Scenario(**FIELDS),
    )
    envs.reset()
    envs.save(folder / "later.pkl")
    return folder, right.throughput


def test_statistics_are_named_or_found_beside_the_zip(cli, saved):
    shutil.copytree(saved[0], ".", dirs_exist_ok=True)

    def score(policy):
        scores = cli(f"evaluate {ON} {policy} --json").json["scores"]
        return next(x["metrics"]["throughput"] for x in scores if x["mode"] == "deterministic")

    assert "vecnormalize=FILE" in cli(f"evaluate {ON} model.zip").err
    assert "holds no VecNormalize" in cli(f"evaluate {ON} model.zip,vecnormalize=model.zip").err
    assert score("model.zip --vecnormalize stats.pkl") == pytest.approx(saved[1])
    shutil.copy("later.pkl", "vecnormalize.pkl")
    assert "not saved at the same step" in cli(f"evaluate {ON} model.zip").err
    shutil.copy("stats.pkl", "vecnormalize.pkl")
    assert score("model") == pytest.approx(saved[1])
    Path("mine.py").write_text(MINE)
    assert score("model,env=mine:bare") == pytest.approx(saved[1])
    assert "through wrappers" in cli(f"watch {ON} model.zip").err


def test_a_function_makes_the_env_and_memory_is_sampled(cli):
    Path("mine.py").write_text(MINE)
    line = f"evaluate {ON} mine:patient --env mine.py:delayed --slots 2000"
    result = cli(f"{line} --json").json
    [score] = result["scores"]
    assert result["wrappers"] == ["DelayObservation"]
    assert 0.1 < score["priced_gap_ci"][0] < score["gap"] < score["priced_gap_ci"][1]
    assert len(score["costliest_states"]) == 5
    assert "snr_db is 10.0 and 12.0" in cli(f"{line} --set snr_db=12").err
    assert "must return an env" in cli(f"evaluate {ON} mine:patient,env=os:getcwd").err


def test_a_sweep_gives_the_function_each_scenario(cli):
    Path("mine.py").write_text(MINE)
    line = f"compare {ON} mine:patient,env=mine:halved greedy --sweep snr_db=5,10 --jobs 1 --json"
    runs = [run for run in cli(line).json["runs"] if run["kind"] == "function"]
    for run, snr in zip(runs, (5, 10), strict=True):
        right = evaluate(lambda x: (x[:, 1] > 0) & (x[:, 3] > 3), Scenario(snr_db=snr, **FIELDS))
        assert run["score"]["metrics"]["throughput"] == pytest.approx(right.throughput)
