import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from relay_gym import RelayEnv, RelayVectorEnv, Scenario, action_masks

SOURCE, RELAY, BOTH = [True, False], [False, True], [True, True]


@pytest.mark.parametrize(
    ("fields", "observation", "expected"),
    [
        ({}, [1, 1, 3, 0], SOURCE),
        ({}, [1, 0, 1, 4], SOURCE),
        ({}, [0, 1, 3, 4], RELAY),
        ({}, [1, 1, 3, 120], RELAY),
        ({}, [1, 1, 3, 118], BOTH),
        ({}, [0, 0, 1, 4], BOTH),
        ({"max_delay": 3}, [1, 0, 1, 4], BOTH),
        ({"mode": "mixed"}, [1, 0, 1, 4], BOTH),
        ({"source_rate": 0.1, "buffer_size": 0.3}, np.float32([1, 1, 3, 0.2]), BOTH),
        ({"mode": "power", "power_levels": 3}, [1, 1, 3, 0], [True, True, False, False]),
    ],
)
def test_only_a_wasteful_action_is_masked(fields, observation, expected):
    assert action_masks(Scenario(**fields), observation).tolist() == expected


@pytest.mark.parametrize("fields", [{}, {"mode": "mixed"}, {"mode": "power", "power_levels": 4}])
def test_both_envs_give_the_same_masks_and_never_mask_everything(fields, random_actions):
    env, vector = RelayEnv(buffer_size=4, **fields), RelayVectorEnv(buffer_size=4, **fields)
    env.reset(seed=0)
    vector.reset(seed=0)
    for action in random_actions(env.action_space, 200):
        mask = action_masks(env, env.step(action)[0])
        vector.step([action])
        assert mask.any()
        assert env.action_masks().tolist() == mask.tolist() == vector.action_masks()[0].tolist()


def best_throughput(scenario, masked):
    """The linear program over how often each (queue, links, action) occurs, in whole bits."""
    size, packet, rate = int(scenario.buffer_size), scenario.source_rate, scenario.relay_rate
    up = np.exp(-(2.0 ** np.array([packet, rate]) - 1) / scenario.source_snr)
    states = list(itertools.product((0, 1), (0, 1), range(size + 1)))
    chance = np.array([np.prod(np.where(state[:2], up, 1 - up)) for state in states])
    queues = np.array([state[2] for state in states])
    columns, delivered, after = [], [], []
    for index, (source_up, relay_up, queue) in enumerate(states):
        mask = action_masks(scenario, [source_up, relay_up, 0, queue]) if masked else BOTH
        for relay in np.flatnonzero(mask):
            sent = min(queue, rate) * relay * (relay_up or not scenario.retransmit)
            arrived = packet * source_up * (1 - relay) * (queue + packet <= size)
            after.append(queue + arrived - sent)
            delivered.append(sent * relay_up)
            columns.append([*(np.eye(len(states))[index] - chance * (queues == after[-1])), 1])
    delivered = np.array(delivered, float)
    limit = {}
    if scenario.max_delay is not None:
        limit = {"A_ub": [after - scenario.max_delay * delivered], "b_ub": [0]}
    balance = {"A_eq": np.transpose(columns), "b_eq": [0] * len(states) + [1]}
    return -linprog(-delivered, **balance, **limit).fun


@pytest.mark.parametrize("retransmit", [True, False])
@pytest.mark.parametrize("max_delay", [None, 2.5, 4])
@pytest.mark.parametrize("rates", [(2, 2), (3, 2), (1, 3)])
def test_masks_leave_the_optimum_as_it_is(rates, max_delay, retransmit):
    scenario = Scenario(
        source_rate=rates[0],
        relay_rate=rates[1],
        buffer_size=8,
        max_delay=max_delay,
        retransmit=retransmit,
    )
    best = best_throughput(scenario, masked=False)
    assert best_throughput(scenario, masked=True) == pytest.approx(best, abs=1e-7)


def test_continuous_power_has_no_masks():
    with pytest.raises(ValueError, match="power_levels"):
        action_masks("RelayPower-v0", [1, 1, 1, 1])
