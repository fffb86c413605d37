"""The constrained regret, the violation and the sampling floor of the recorders."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from relay_baselines import RecordRegret, RecordVectorRegret, regret, solve
from relay_gym import RelayEnv, RelayVectorEnv, Scenario

ID = "RelayFixedDelay-v0"


def keeping(bits):
    """It forwards whenever it can, but with both links up only from a longer queue than this."""
    return lambda seen: (seen[:, 1] > 0) & ((seen[:, 3] > bits) | (seen[:, 0] == 0))


def played(policy, scenario, copies, steps, episode=None):
    bare = RelayVectorEnv(
        scenario, num_envs=copies, max_episode_steps=episode, autoreset_mode="SameStep"
    )
    envs = RecordVectorRegret(bare)
    seen = envs.reset(seed=1)[0]
    for _ in range(steps):
        seen = envs.step(policy(seen))[0]
    return envs


@pytest.mark.parametrize("bits", [0, 2], ids=["short of the limit", "over it"])
def test_a_wrong_rule_without_regret_has_a_constrained_regret_as_large_as_its_gap(bits):
    exact, steps = regret(keeping(bits), ID), 8000
    envs = played(lambda seen: 1 * keeping(bits)(seen), ID, 32, steps)
    means = envs.constrained_regret / steps
    assert envs.total_regret.mean() / steps < abs(exact.gap) / 20
    right = exact.priced_gap + abs(exact.gap - exact.priced_gap)
    assert means.mean() == pytest.approx(right, abs=4 * means.std() / 32**0.5)
    assert (envs.violation["delay"] > 0).tolist() == [not exact.feasible] * 32


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(),
        Scenario(mode="mixed", max_delay=3, buffer_size=9, snr_db=14),
        Scenario(mode="power", max_delay=2, buffer_size=4, power_budget_db=7, power_levels=3),
        Scenario.from_id("RelayNetworkDelay-v0"),
        Scenario(max_delay=2, buffer_size=6, correlation=0.5, outdated_csi=True),
    ],
    ids=["no limit", "mixed", "power", "network", "correlated"],
)
def test_the_totals_follow_from_the_costs_in_the_info(scenario):
    best, names = solve(scenario), [limit.name for limit in scenario.limits]
    one = RelayEnv(scenario), RecordRegret
    many = RelayVectorEnv(scenario, num_envs=3, max_episode_steps=20), RecordVectorRegret
    for bare, recorder in (one, many):
        env = recorder(bare)
        env.reset(seed=0)
        env.action_space.seed(0)
        infos = [env.step(env.action_space.sample())[4] for _ in range(100)]
        sums = {name: sum(info[f"{name}_cost"] for info in infos) for name in names}
        worth = sum(getattr(best, f"{name}_price") * abs(sums[name]) for name in names)
        assert env.constrained_regret == pytest.approx(env.total_regret + worth)
        assert np.all(worth > 0) == bool(names)
        assert list(env.violation) == names
        for name in names:
            assert env.violation[name] == pytest.approx(np.maximum(sums[name], 0))


@pytest.mark.parametrize("kind", ["sync", "sb3"])
def test_each_copy_has_the_totals_of_an_env_of_its_own(kind):
    fields = {"buffer_size": 8, "max_episode_steps": 7}
    if kind == "sb3":
        makers = [partial(gym.make, ID, **fields)] * 2
        envs = RecordVectorRegret(make_vec_env(ID, 2, seed=0, env_kwargs=fields))
        envs.reset()
    else:
        makers = [partial(gym.make, ID, max_delay=limit, **fields) for limit in (2, None)]
        envs = RecordVectorRegret(gym.vector.SyncVectorEnv(makers, autoreset_mode="SameStep"))
        envs.reset(seed=0)
    for _ in range(21):
        envs.step(np.zeros(2, int))
    for seed, make_one in enumerate(makers):
        env = RecordRegret(make_one())
        for episode in range(3):
            env.reset(seed=None if episode else seed)
            for _ in range(7):
                env.step(0)
        assert envs.constrained_regret[seed] == pytest.approx(env.constrained_regret)
        assert envs.violation["delay"][seed] == pytest.approx(env.violation.get("delay", 0))
        assert envs.sampling_floor[seed] == pytest.approx(env.sampling_floor)
    assert envs.violation["delay"][0] > 0


@pytest.mark.parametrize("episode", [None, 10], ids=["endless", "short episodes"])
def test_the_sampling_floor_is_what_the_optimum_scores(episode):
    policy = solve(ID).policy
    envs = played(lambda seen: policy.predict(seen)[0], ID, 200, 2000, episode)
    scores = envs.constrained_regret
    assert envs.sampling_floor[0] == pytest.approx(scores.mean(), abs=4 * scores.std() / 200**0.5)


@pytest.mark.parametrize("kind", ["native", "sync", "sb3"])
def test_the_sampling_floor_counts_episodes_that_a_reset_cuts_short(kind):
    mode = {"native": "vector_entry_point", "sync": "sync"}.get(kind)
    envs = RecordVectorRegret(gym.make_vec(ID, 2, mode) if mode else make_vec_env(ID, 2))
    cut, whole = RecordRegret(gym.make(ID)), RecordRegret(gym.make(ID))
    envs.reset()
    whole.reset()
    for _ in range(20):
        envs.reset(**{"options": {"reset_mask": np.array([True, False])}} if mode else {})
        cut.reset()
        for _ in range(5):
            envs.step(np.zeros(2, int))
            cut.step(0)
            whole.step(0)
    right = [cut.sampling_floor, (whole if mode else cut).sampling_floor]
    assert envs.sampling_floor == pytest.approx(right)
    assert cut.sampling_floor != pytest.approx(whole.sampling_floor, rel=0.1)


def test_a_vector_env_that_writes_to_its_envs_metadata_changes_no_other_env():
    first, second = gym.make(ID), gym.make(ID)
    first.metadata["autoreset_mode"] = "SameStep"  # as Gymnasium 1.1 and 1.2 do
    assert "autoreset_mode" not in second.metadata | RelayEnv.metadata


def test_a_vector_wrapper_around_the_recorder_reads_the_regret():
    class Penalised(gym.vector.VectorWrapper):
        def step(self, actions):
            seen, _, *ends, info = self.env.step(actions)
            return seen, -info["regret"], *ends, info

    envs = Penalised(recorder := RecordVectorRegret(gym.make_vec(ID, 2)))
    envs.reset(seed=0)
    paid = -sum(envs.step(np.zeros(2, int))[1] for _ in range(20))
    assert paid == pytest.approx(recorder.total_regret)
    assert paid.min() > 0
