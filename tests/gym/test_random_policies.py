"""`simulate` of policies that draw random numbers of their own."""

import math
import random

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from relay_gym import RelayEnv, Scenario, simulate
from relay_gym.simulation.players import exploring
from relay_gym.simulation.reading import read_policy, reading_of

torch = pytest.importorskip("torch")
QRDQN = pytest.importorskip("sb3_contrib").QRDQN
A2C = pytest.importorskip("stable_baselines3").A2C
DQN = pytest.importorskip("stable_baselines3").DQN
PPO = pytest.importorskip("stable_baselines3").PPO
SAC = pytest.importorskip("stable_baselines3").SAC

# ruff: noqa: NPY002

# Both links are always up, and the queue never runs dry: a slot of the relay delivers 2 bits.
BACKLOG = Scenario(snr_db=100, buffer_size=1e9, initial_queue=1e8)
POWER = Scenario(mode="power", buffer_size=1e9, initial_queue=1e8)


def tiny(algorithm, scenario, **settings):
    network = {"net_arch": [4]}
    return algorithm("MlpPolicy", RelayEnv(scenario), policy_kwargs=network, seed=0, **settings)


class Sampler:
    def __init__(self):
        self.action_space = gym.spaces.Discrete(2)

    def predict(self, observations, **_):
        return [self.action_space.sample() for _ in observations], None


def generator_states(policy):
    space = getattr(policy, "action_space", None)
    own = space and space.np_random.bit_generator.state
    numpy = np.random.get_state()
    return numpy[1].tolist(), numpy[2], random.getstate(), torch.get_rng_state().tolist(), own


def covered(runs, truth):
    return sum(low <= truth <= high for low, high in (each.throughput_ci for each in runs))


@pytest.mark.parametrize(
    "policy",
    [
        lambda seen: np.random.rand(len(seen)) < 0.5,
        lambda seen: [random.random() < 0.5 for _ in seen],
        lambda seen: (torch.rand(len(seen)) < 0.5).numpy(),
        Sampler(),
    ],
    ids=["numpy", "python", "torch", "action_space"],
)
def test_the_seed_fixes_a_policys_draws_and_its_generator_is_handed_back(policy):
    before = generator_states(policy)
    first = simulate(policy, BACKLOG, 2000, seed=1)
    assert generator_states(policy) == before
    policy.predict([0]) if isinstance(policy, Sampler) else policy([0])
    assert simulate(policy, BACKLOG, 2000, seed=1) == first != simulate(policy, BACKLOG, 2000, 2)


def test_the_interval_holds_when_one_coin_decides_for_all_lanes():
    def one_coin(seen):
        return np.full(len(seen), np.random.rand() < 0.3)

    policy = reading_of(one_coin, BACKLOG, None)  # once for all runs
    runs = [simulate(policy, BACKLOG, 16 * 128, seed, lanes=16) for seed in range(200)]
    fewest, most = stats.binom.interval(0.999, len(runs), 0.95)
    assert fewest <= covered(runs, 2 * 0.3) <= most


def test_independent_lanes_keep_the_interval_of_their_spread():
    # Over a short segment the throughput varies more than over a long run, as the buffer evens out.
    scenario = Scenario(buffer_size=20)
    policy = reading_of(lambda seen: (seen[:, 1] > 0) & (seen[:, 3] > 0), scenario, None)
    runs = [simulate(policy, scenario, 64 * 64, seed, lanes=64) for seed in range(200)]
    claimed = np.mean([np.ptp(each.throughput_ci) for each in runs]) / 4
    spread = np.std([each.throughput for each in runs], ddof=1)
    assert claimed == pytest.approx(spread, rel=4 / math.sqrt(2 * len(runs)))


@pytest.mark.parametrize("algorithm", [DQN, QRDQN])
def test_each_lane_of_a_dqn_has_its_own_coin(algorithm):
    model = tiny(algorithm, BACKLOG, buffer_size=1)
    model.exploration_rate = 0.4
    model.policy.predict = lambda seen, *_: (np.zeros(len(seen), int), None)
    slots, share = 64 * 500, 0.4 / 2
    error = 2 * math.sqrt(share * (1 - share) / slots)
    metrics = simulate(model, BACKLOG, slots, lanes=500)
    assert metrics == simulate(model, BACKLOG, slots, lanes=500)
    assert metrics.throughput == pytest.approx(2 * share, abs=4 * error)
    # A shared coin would make it ten times as wide. The width of 32 batches varies by an eighth.
    assert np.ptp(metrics.throughput_ci) / 4 == pytest.approx(error, rel=4 / 8)
    assert simulate(model, BACKLOG, slots, lanes=500, deterministic=True).throughput == 0


def with_gsde(algorithm, **settings):
    model = tiny(algorithm, POWER, use_sde=True, **settings)
    with torch.no_grad():  # so little noise that no action is clipped
        getattr(model.policy, "actor", model.policy).log_std.fill_(-4)
    return model


@pytest.mark.parametrize("lanes", [1, 5])
@pytest.mark.parametrize(
    ("algorithm", "settings", "lives"),
    [
        (PPO, {"n_steps": 64, "sde_sample_freq": 4}, {4}),
        (A2C, {"n_steps": 7}, {7}),
        (A2C, {"n_steps": 7, "sde_sample_freq": 4}, {4, 3}),
        (SAC, {"train_freq": 6, "buffer_size": 1}, {6}),
        (SAC, {"sde_sample_freq": 4, "buffer_size": 1}, {1}),
    ],
)
def test_each_lanes_gsde_noise_lasts_as_long_as_in_training(algorithm, settings, lives, lanes):
    model = with_gsde(algorithm, **settings)
    same = np.tile(np.float32([1, 1, 2, 1]), (lanes, 1))
    with exploring(*read_policy(model, POWER, None, None), lanes, np.random.default_rng(0)) as (
        act,
        _,
    ):
        actions = np.array([act(same) for _ in range(30)])
    assert len(np.unique(actions[-1], axis=0)) == lanes
    for changed in np.diff(actions, axis=0).any(axis=2).T:
        assert set(np.diff(np.flatnonzero(changed))) == lives


def test_a_gsde_models_score_ignores_its_leftover_noise_which_it_keeps():
    model, seen = with_gsde(PPO, sde_sample_freq=4), np.float32([[1, 1, 2, 1]] * 3)
    first = simulate(model, POWER, 2048, lanes=32)
    model.policy.reset_noise(3)
    before = model.predict(seen)[0]
    assert simulate(model, POWER, 2048, lanes=32) == first
    assert np.array_equal(model.predict(seen)[0], before)


def test_noise_that_outlasts_the_run_widens_the_interval():
    model = with_gsde(PPO, n_steps=2**16)
    assert simulate(model, POWER, 64, lanes=1).throughput_ci == (0, math.inf)
    # The noise alone picks the link, so a lane delivers all the time or never.
    with torch.no_grad():
        model.policy.action_net.weight.zero_()
    metrics = simulate(model, POWER, 64 * 15, lanes=15)
    assert metrics.error > 2 * math.sqrt(1 / 14 / 14)  # as if 14 of the 15 lanes delivered


def test_the_error_is_the_widest_half_width_as_a_share_of_its_mean():
    metrics = simulate(lambda seen: seen[:, 3] > 2, "RelayFixed-v0", 2000)
    shares = [
        np.ptp(getattr(metrics, f"{name}_ci")) / 2 / getattr(metrics, name)
        for name in ("throughput", "delay", "power")
    ]
    assert metrics.error == metrics.sampling_error() == pytest.approx(max(shares))
    idle = simulate(lambda seen: 0 * seen[:, 0], Scenario(buffer_size=None), 2000)
    assert (idle.throughput, idle.delay) == (0, math.inf)
    assert idle.error == pytest.approx(np.ptp(idle.power_ci) / 2 / idle.power)
