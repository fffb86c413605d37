"""A system that the project does not ship runs in both envs and in `simulate`."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from relay_gym import RelayEnv, RelayVectorEnv, Scenario, dynamics, simulate
from relay_gym.dynamics.base import Actions, Dynamics

SCENARIO = Scenario(snr_db=12, max_delay=4, delay_price=0.1)
UP = math.exp(-1 / SCENARIO.source_snr)


class Threshold(NamedTuple):
    snr: float


def choose(params, table, action):
    return 1.0 * action, 0.0


def step(params, state, fading, choice):
    arrived = 1.0 * (choice[0] == 0 and state[0] == 0 and fading[0] >= params.snr)
    passed = 1.0 * (choice[0] == 1 and state[0] > state[1])
    delivered = 1.0 * (choice[0] == 2 and state[1] == 1 and fading[1] >= params.snr)
    state[0] += arrived - passed
    state[1] += passed - delivered
    return delivered, arrived, 0.0, 0.0, state[0] + state[1], 0.0


def show_fading(params, fading, observation):
    observation[0] = fading[0] >= params.snr


def show_state(params, state, observation):
    observation[1], observation[2] = state[0], state[1]


class TwoInARow(Dynamics):
    """Two relays that hold a packet each, with a perfect link between them."""

    def __init__(self, scenario):
        super().__init__(scenario)
        self.params = Threshold(1.0)
        self.actions = Actions(spaces.Discrete(3), "one of three hops", choose, np.empty(0))
        self.observation_space = spaces.Box(0, 1, (3,), np.float32)
        self.step, self.show_fading, self.show_state = step, show_fading, show_state

    @classmethod
    def covers(cls, scenario):
        return scenario.snr_db == SCENARIO.snr_db

    def start(self, rng, lanes):
        return np.zeros((lanes, 2))

    def queues(self, states):
        return states.sum(axis=1)

    def masks(self, observations):
        first, second = observations[..., 1], observations[..., 2]
        return np.stack([first == 0, first > second, second == 1], axis=-1)

    def slots_showing(self, observations):
        return observations[:, 1:], np.repeat(observations[:, :1], 3, axis=1)


@pytest.fixture(autouse=True)
def _plugged_in(monkeypatch):
    monkeypatch.setattr(dynamics, "KINDS_OF_DYNAMICS", [TwoInARow, *dynamics.KINDS_OF_DYNAMICS])


def one_at_a_time(observations):
    return (observations[..., 1] + 2 * observations[..., 2]).astype(int)


def test_it_gets_only_the_scenarios_that_it_covers():
    check_env(RelayEnv(SCENARIO), skip_render_check=True)
    assert RelayEnv(SCENARIO).action_space == spaces.Discrete(3)
    assert RelayEnv(SCENARIO, snr_db=10).action_space == spaces.Discrete(2)


def test_a_vector_env_of_one_replays_the_single_env():
    env, envs = RelayEnv(SCENARIO), RelayVectorEnv(SCENARIO)
    env.reset(seed=3), envs.reset(seed=3)
    delivered = 0
    for action in np.random.default_rng(0).integers(3, size=700):
        seen, reward, *_, info = env.step(action)
        batch, rewards, *_, infos = envs.step([action])
        assert (seen.tolist(), reward) == (batch[0].tolist(), rewards[0])
        assert info == {key: infos[key][0] for key in info}
        assert env.action_masks().tolist() == envs.action_masks()[0].tolist()
        assert reward == pytest.approx(1.4 * info["delivered"] - 0.1 * seen[1:].sum())
        delivered += info["delivered"]
    assert delivered > 50


def test_many_lanes_and_simulate_give_its_renewal_cycle():
    """A packet takes 1/p slots to arrive, one to pass on, and 1/p to leave."""
    throughput = 1 / (2 / UP + 1)
    envs = RelayVectorEnv(SCENARIO, num_envs=256)
    seen, delivered = envs.reset(seed=0)[0], 0.0
    for _ in range(900):
        seen, *_, infos = envs.step(one_at_a_time(seen))
        delivered += infos["delivered"].mean()
    assert delivered / 900 == pytest.approx(throughput, rel=0.005)

    metrics = simulate(one_at_a_time, SCENARIO, 200_000)
    assert metrics.throughput == pytest.approx(throughput, rel=0.005)
    assert metrics.delay == pytest.approx(1 + 1 / UP, rel=0.005)


@pytest.mark.parametrize("count", [1, 256])
def test_a_bad_action_is_refused_in_its_words(count):
    envs = RelayVectorEnv(SCENARIO, num_envs=count)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="one of three hops, not 3"):
        envs.step(np.full(count, 3))
