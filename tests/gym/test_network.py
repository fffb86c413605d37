"""The dynamics of several relays and of deadlines, against queues of numbered packets."""

import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay_gym import Channel, RelayEnv, RelayVectorEnv, Scenario, action_masks, simulate


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    relays=st.integers(1, 5),
    deadline=st.none() | st.sampled_from([1, 2, 3, 7, 32]),
    room=st.sampled_from([1, 2, 3, math.inf]),
    rate=st.sampled_from([0.1, 2.0]),
    seed=st.integers(0, 99),
)
def test_packets_are_conserved_and_leave_in_order_and_in_time(relays, deadline, room, rate, seed):
    size = None if room == math.inf else room * rate
    fields = {"source_rate": rate, "relay_rate": rate, "buffer_size": size, "deadline": deadline}
    env = RelayEnv(relays=relays, snr_db=10 * math.log10(rate) + 5, **fields)
    rng, (seen, _) = np.random.default_rng(seed), env.reset(seed=seed)
    queues, balance = [[] for _ in range(relays)], 0.0  # each packet is the slot that it came in
    for slot in range(250):
        relay, onward = rng.integers(relays), rng.random() < 0.35
        up, queue = seen.reshape(relays, -1)[relay, int(onward)], queues[relay]
        arrived = delivered = dropped = 0
        if up and onward and queue:
            delivered = 1
            assert 1 <= slot - queue.pop(0) <= (deadline or math.inf)
        elif up and not onward:
            arrived, dropped = (1, 0) if len(queue) < room else (0, 1)
            queue += [slot] * arrived
        spent = (arrived + dropped + delivered) * env.scenario.source_snr
        late = [each.pop(0) for each in queues if each and slot - each[0] == deadline]

        seen, reward, _, _, info = env.step(2 * relay + onward)
        counts = [info[key] / rate for key in ("arrived", "delivered", "dropped", "queue")]
        expected = [arrived, delivered, dropped + len(late), sum(map(len, queues))]
        assert counts == pytest.approx(expected)
        assert (reward, info["power"]) == (info["delivered"], spent)
        balance += info["arrived"] - info["delivered"] - len(late) * rate
        assert balance == pytest.approx(info["queue"], abs=1e-9)
        assert seen in env.observation_space
        for row, held in zip(seen.reshape(relays, -1), queues, strict=True):
            assert row[3] == pytest.approx(len(held) * rate)
            ages = [slot - each for each in reversed(held)] if deadline else []
            assert np.flatnonzero(row[4:]).tolist() == ages


@pytest.mark.parametrize("fields", [{}, {"correlation": 0.9}, {"initial_queue": "uniform"}])
def test_a_network_of_one_plays_the_slots_of_the_papers_relay(fields, random_actions):
    scenario = Scenario(buffer_size=6, max_delay=3, delay_price=0.1, snr_db=7, **fields)
    paper, network = RelayEnv(scenario, relays=1), RelayEnv(scenario, observe_source_snr=True)
    assert paper.reset(seed=4)[0].tolist() == network.reset(seed=4)[0][:4].tolist()
    for action in random_actions(paper.action_space, 1200):
        assert paper.action_masks()[1] == network.action_masks()[1]
        (seen, *rest), (wider, *same) = paper.step(action), network.step(action)
        assert (seen.tolist(), rest) == (wider[:4].tolist(), same)
        assert wider[0] == (wider[4] >= 2)


def test_compiled_lanes_play_what_the_single_env_does():
    fields = {"observe_snr": True, "observe_source_snr": True, "initial_queue": "uniform"}
    envs = gym.make_vec("RelayNetworkDeadline-v0", 3, **fields)
    env, rng = gym.make("RelayNetworkDeadline-v0", **fields), np.random.default_rng(0)
    envs.reset(seed=0)
    batch, _ = envs.reset(seed=10, options={"reset_mask": np.array([False, True, False])})
    assert batch[1] == pytest.approx(env.reset(seed=11)[0])
    for actions in rng.integers(6, size=(600, 3)):
        batch, rewards, _, _, infos = envs.step(actions)
        seen, reward, _, _, info = env.step(actions[1])
        assert (batch[1], rewards[1]) == (pytest.approx(seen), reward)
        assert info == {key: infos[key][1] for key in info}


@pytest.mark.parametrize(
    "fading", [{}, {"fading": "nakagami", "fading_shape": 2}, {"correlation": 0.5}]
)
def test_each_link_fades_around_its_own_mean_and_on_its_own(fading):
    shown = {"observe_snr": True, "observe_source_snr": True, "deadline": 6}
    envs = gym.make_vec("RelayNetwork-v0", 4000, **shown, **fading)
    rows = envs.reset(seed=0)[0].reshape(4000, 3, -1)
    gains = (2.0 ** rows[..., [4, 2]].reshape(4000, 6) - 1) / 10**0.5
    assert gains.mean(axis=0) == pytest.approx([2, 0.5, 1, 1, 0.5, 2], rel=4 / math.sqrt(4000))
    assert np.corrcoef(gains.T) == pytest.approx(np.eye(6), abs=4 / math.sqrt(4000))


def test_masks_open_the_links_that_move_a_packet_and_silence_where_it_may_be_best():
    scenario = Scenario(relays=2, buffer_size=4)
    can_only_receive, nothing_up = [1, 1, 0, 0, 1, 0, 0, 4], [0, 0, 0, 2, 0, 0, 0, 2]
    masks = action_masks(scenario, [can_only_receive, nothing_up, [1, 1, 0, 2, 1, 1, 0, 4]])
    assert masks.tolist() == [[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 1]]
    assert action_masks(scenario.replace(max_delay=3), can_only_receive).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("gains", ["2,1,0.5", " 2, 1, .5 ", "[2, 1, 0.5]", np.array([2, 1, 0.5])])
def test_gains_are_read_however_they_are_written(gains):
    assert Scenario(relays="3", source_gain=gains).source_gain == (2.0, 1.0, 0.5)
    assert Scenario(relay_gain=[2]) == Scenario(relay_gain=2)


class TwoLinks(Channel):
    def sample(self, rng, slots, lanes, state):
        return *rng.exponential(10, (2, slots, lanes)), None


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"relays": 3, "source_gain": (1, 2)}, "source_gain.* 2 values, and relays=3"),
        ({"relay_gain": "1,5"}, "relay_gain.* 2 values, and relays=1"),
        ({"relays": 2, "relay_gain": (1, 0)}, "relay_gain must be"),
        ({"relays": 33}, "relays must be a whole number from 1 to 32"),
        ({"deadline": 0}, "deadline must be a whole number from 1 to 32"),
        ({"relays": 2, "mode": "mixed"}, "relays=2 needs mode='fixed'"),
        ({"deadline": 4, "relay_rate": 3}, "deadline=4 needs equal rates"),
        ({"relays": 2, "retransmit": False}, "relays=2 needs retransmit=True"),
        ({"relays": 2, "trace": "links.csv"}, "a trace has two links"),
        ({"relays": 2, "fading": TwoLinks}, "has two links"),
        ({"relays": 2, "initial_queue": 3}, "whole packets"),
        ({"deadline": 3, "initial_queue": 2}, "initial_queue=0 or 'uniform'"),
    ],
)
def test_a_network_that_means_nothing_is_refused_with_the_cause(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**fields)


def test_a_deadline_works_on_a_users_channel():
    """With a deadline of 1, a packet gets through if both of its links are up in turn."""
    metrics = simulate(lambda seen: seen[:, 4], Scenario(deadline=1, fading=TwoLinks), 200_000)
    up = math.exp(-0.3)
    assert metrics.throughput == pytest.approx(2 * up / (1 / up + 1), rel=0.01)
    assert metrics.delay == pytest.approx(1, rel=1e-3)


def test_a_bad_action_names_the_links():
    envs = RelayVectorEnv("RelayNetwork-v0")
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="from 0 to 5: 2k is the source to relay k"):
        envs.step([6])
