"""The slot dynamics, against properties and against a reference in exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay_gym import Channel, RelayEnv, RelayVectorEnv, Scenario

SLOTS = 120
GAINS = np.random.default_rng(0).exponential(size=(2, 1024))
RATES = st.sampled_from([0.1, 0.3, 1.0, 1.3, 2.0, 3.0])
SEEDS = st.integers(0, 2**32)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


class Scripted(Channel):
    """Gains that the reference knows too."""

    def sample(self, rng, slots, lanes, state):
        source, relay = GAINS[:, :slots, None]
        return source * self.scenario.source_snr, relay * self.scenario.relay_snr, None


@st.composite
def scenarios(draw):
    mode = draw(st.sampled_from(["fixed", "mixed", "power"]))
    rate = draw(RATES)
    packets = draw(st.sampled_from([None, 1, 2, 2.5, 3, 7, 60]))
    fields = {
        "snr_db": draw(st.sampled_from([-30, 0, 5, 10, 20, 80]) | st.integers(-30, 80)),
        "relay_snr_db": draw(st.none() | st.integers(-30, 80)),
        "relay_rate": draw(RATES),
        "initial_queue": rate * draw(st.integers(0, 1)),
        "max_delay": draw(st.sampled_from([None, 3.1])),
    }
    if packets is not None:
        fields |= {"buffer_size": round(packets * rate, 9), "arrival_credit": draw(RATES) / 3}
    if fields["max_delay"] is not None:
        fields["delay_price"] = 0.25
    if mode == "fixed":
        fields |= {"retransmit": draw(st.booleans()), "observe_snr": draw(st.booleans())}
    if mode == "power":
        levels = draw(st.sampled_from([None, 2, 5]))
        fields |= {"power_levels": levels, "power_price": 0.4, "power_budget_db": 7}
    return Scenario(**{"mode": mode, "source_rate": rate, "buffer_size": None} | fields)


def actions_for(scenario, seed):
    rng = np.random.default_rng(seed)
    relay = rng.random(SLOTS) < rng.uniform(0.1, 0.7)
    if scenario.mode != "power":
        return relay.astype(int).tolist()
    if scenario.power_levels is not None:
        return (relay * rng.integers(1, scenario.power_levels + 1, SLOTS)).tolist()
    return list(np.column_stack([relay - 0.5, rng.uniform(-1.2, 1.2, SLOTS)]))


def exact(number):
    return Fraction(str(number))


def reference_choice(scenario, action):
    if scenario.mode != "power":
        return action == 1, scenario.relay_snr
    if scenario.power_levels is None:
        relay, share = action[0] > 0, (min(1, max(-1, action[1])) + 1) / 2
    else:
        relay, share = action > 0, (action - 1) / (scenario.power_levels - 1)
    return relay, 16 * scenario.power_budget * share**4


def reference_slot(scenario, queue, slot, action):
    """The observation, the info and the reward of one slot, from the paper's Section II."""
    source_snr, relay_snr = GAINS[:, slot] * (scenario.source_snr, scenario.relay_snr)
    source_up = math.log2(1 + source_snr) >= scenario.source_rate
    relay_up = math.log2(1 + relay_snr) >= scenario.relay_rate
    seen = [source_up, relay_up, math.log2(1 + relay_snr) * scenario.observe_snr, queue]

    relay, power = reference_choice(scenario, action)
    delivered = arrived = dropped = Fraction(0)
    if not relay:
        power, packet = scenario.source_snr * source_up, exact(scenario.source_rate) * source_up
        if scenario.buffer_size is None or queue + packet <= exact(scenario.buffer_size):
            arrived = packet
        else:
            dropped = packet
        queue += arrived
    else:
        if scenario.mode != "fixed":
            delivered = min(queue, Fraction(math.log1p(GAINS[1, slot] * power) / math.log(2)))
        elif relay_up:
            delivered = min(queue, exact(scenario.relay_rate))
        elif not scenario.retransmit:
            dropped = min(queue, exact(scenario.relay_rate))
        queue -= delivered + dropped
        power *= delivered + dropped > 0

    delay_cost = queue - exact(scenario.max_delay) * delivered if scenario.max_delay else 0
    power_cost = power / scenario.power_budget - 1 if scenario.mode == "power" else 0
    info = {"delivered": delivered, "arrived": arrived, "dropped": dropped, "queue": queue}
    info |= {"power": power, "delay_cost": delay_cost, "power_cost": power_cost}
    info["cost"] = delay_cost if scenario.max_delay else power_cost
    reward = delivered + scenario.arrival_credit * (arrived - delivered)
    reward -= scenario.delay_price * delay_cost + scenario.power_price * power_cost
    return seen, info, reward


@seeded
@given(scenarios(), SEEDS)
def test_each_transition_of_both_envs_equals_the_exact_reference(scenario, seed):
    env, vector = RelayEnv(scenario, fading=Scripted), RelayVectorEnv(scenario, fading=Scripted)
    observation, row = env.reset(seed=0)[0], vector.reset(seed=0)[0][0]
    queue = exact(scenario.initial_queue)
    expected, single, batched = [], [], []
    for slot, action in enumerate(actions_for(scenario, seed)):
        seen, info, reward = reference_slot(scenario, queue, slot, action)
        queue = info["queue"]
        expected.append([*seen, reward, *info.values()])
        following, reward, _, _, got = env.step(action)
        single.append([*observation, reward, *(got[key] for key in info)])
        rows, rewards, _, _, got = vector.step(np.array([action]))
        batched.append([*row, rewards[0], *(got[key][0] for key in info)])
        observation, row = following, rows[0]

    expected = np.array(expected, float)
    for found in (np.array(single), np.array(batched)):
        np.testing.assert_allclose(found[:, :4], expected[:, :4], rtol=1e-6)  # float32
        np.testing.assert_allclose(found[:, 4:], expected[:, 4:], rtol=1e-9, atol=1e-9)
        # An empty queue is exactly 0, not a crumb of rounding.
        assert np.array_equal(found[:, 3] == 0, expected[:, 3] == 0)


@seeded
@given(scenarios(), SEEDS)
def test_bits_are_conserved_inside_the_buffer_with_one_sender(scenario, seed):
    env = RelayEnv(scenario)
    observation, info = env.reset(seed=seed)
    for action in actions_for(scenario, seed):
        queue, source_up = info["queue"], bool(observation[0])
        relay, _ = reference_choice(scenario, action)
        observation, _, _, _, info = env.step(action)
        offered = scenario.source_rate if source_up and not relay else 0
        left = info["delivered"] + info["dropped"]
        assert queue + offered - left == pytest.approx(info["queue"], abs=1e-9)
        assert 0 <= info["queue"] <= (scenario.buffer_size or math.inf)
        assert info["arrived" if relay else "delivered"] == 0
        assert observation in env.observation_space


def test_an_unlimited_buffer_that_only_receives_keeps_every_bit():
    env = RelayEnv(buffer_size=None, snr_db=80, source_rate=1.3, initial_queue=1e9)
    env.reset(seed=0)
    for _ in range(20_000):
        observation, _, _, _, info = env.step(0)
        assert info["dropped"] == 0
    assert info["queue"] - 1e9 == pytest.approx(26_000, rel=1e-6)
    assert observation in env.observation_space


def test_the_highest_snr_stays_inside_the_observation_space():
    env = RelayVectorEnv(mode="mixed", snr_db=120, relay_gain=1e6, num_envs=4096)
    observations, _ = env.reset(seed=0)
    assert observations[:, 2].max() > 62
    assert observations in env.observation_space
