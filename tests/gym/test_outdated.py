"""Outdated knowledge and the source's SNR, in the envs, the masks and the simulation."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from relay_gym import RelayEnv, Scenario, action_masks, simulate

CASES = [
    {},
    {"correlation": 0.9, "observe_source_snr": True, "max_delay": 3},
    {"source_rate": 3, "relay_rate": 1, "retransmit": False, "relay_gain": 0.3},
    {"fading": "rician", "fading_shape": 2, "correlation": 0.5, "observe_snr": False},
    {"deadline": 3},
    {"relays": 3, "correlation": 0.8, "observe_source_snr": True},
]


def scenario_of(fields):
    return Scenario(outdated_csi=True, snr_db=6, buffer_size=6, **fields)


def played(scenario, links):
    """The rows that were observed before each slot and after the last, and the infos."""
    env = RelayEnv(**scenario.to_dict())
    first, _ = env.reset(seed=3)
    steps = [env.step(link) for link in links]
    seen = np.array([first, *(step[0] for step in steps)])
    return seen.reshape(len(seen), scenario.relays, -1), [step[-1] for step in steps]


def random_links(scenario):
    return np.random.default_rng(0).integers(2 * scenario.relays, size=900).tolist()


def test_what_is_shown_of_a_trace_is_the_row_before(tmp_path):
    decibels = np.random.default_rng(0).uniform(-5, 15, (50, 2))
    np.save(tmp_path / "links.npy", decibels)
    scenario = Scenario(trace=tmp_path / "links.npy", outdated_csi=True, observe_source_snr=True)
    seen, infos = played(scenario, [0] * 40)
    capacities = np.log2(1 + 10 ** (decibels / 10))
    first = np.abs(capacities[:, 0] - seen[0, 0, 4]).argmin()
    shown = np.roll(capacities, -first, axis=0)[:41]
    np.testing.assert_allclose(seen[:, 0, [4, 2]], shown, rtol=1e-6)
    assert (seen[:, 0, :2] == (shown >= 2)).all()
    assert [info["arrived"] for info in infos] == (2 * (shown[1:, 0] >= 2)).tolist()


@pytest.mark.parametrize("fields", CASES)
def test_a_slot_is_played_on_the_links_that_the_next_observation_shows(fields):
    scenario = scenario_of(fields)
    links = random_links(scenario)
    seen, infos = played(scenario, links)
    failures = 0
    for before, after, link, info in zip(seen, seen[1:], links, infos, strict=False):
        relay, onward = divmod(link, 2)
        up, queue = after[relay, onward], before[relay, 3]
        fits = queue + scenario.source_rate <= scenario.buffer_size
        assert info["arrived"] == scenario.source_rate * (up and fits and not onward)
        assert info["delivered"] == min(queue, scenario.relay_rate) * (up and onward)
        assert info["power"] == pytest.approx(scenario.source_snr * (queue > 0 or not onward))
        if not up and scenario.retransmit and scenario.deadline is None:
            assert (info["dropped"], after[relay, 3]) == (0, queue)
        failures += not up and info["power"] > 0
    assert failures > 100


@pytest.mark.parametrize("fields", CASES)
def test_a_mask_depends_on_the_queues_alone_and_keeps_each_link_that_might_be_up(fields):
    scenario = scenario_of(fields)
    env, by_queues = RelayEnv(**scenario.to_dict()), {}
    seen, _ = env.reset(seed=0)
    for link in random_links(scenario):
        mask, queues = env.action_masks(), seen.reshape(scenario.relays, -1)[:, 3]
        assert mask.tolist() == action_masks(scenario, seen).tolist()
        assert mask.tolist() == by_queues.setdefault(tuple(queues), mask.tolist())
        assert mask[0::2][queues + scenario.source_rate <= scenario.buffer_size].all()
        assert mask[1::2][queues > 0].all()
        seen, *_ = env.step(link)
    assert not np.all(list(by_queues.values())) or not scenario.retransmit


@pytest.mark.parametrize("fields", CASES)
def test_a_vector_env_of_one_and_a_copy_replay_the_single_env(fields):
    scenario = scenario_of(fields)
    links = random_links(scenario)
    seen, infos = played(scenario, links)
    envs = gym.make_vec("RelayFixed-v0", 1, **scenario.to_dict())
    envs.reset(seed=3)
    for slot, link in enumerate(links):
        envs = copy.deepcopy(envs) if slot == 400 else envs
        shown, *_, info = envs.step(np.array([link]))
        np.testing.assert_allclose(shown[0], seen[slot + 1].ravel(), rtol=1e-6)
        assert {key: info[key][0] for key in infos[slot]} == pytest.approx(infos[slot])


@pytest.mark.parametrize("relays", [1, 3])
@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_a_link_that_was_up_stays_up_as_often_as_the_fading_says(relays, correlation):
    """The source sends where its link was up; else an empty last relay stays silent."""
    draws = np.random.default_rng(0).normal(size=(2, 10**6, 2)) @ (1, 1j) / np.sqrt(2)
    later = correlation * draws[0] + np.sqrt(1 - correlation**2) * draws[1]
    was_up, is_up = (10 * np.abs(gain) ** 2 >= 3 for gain in (draws[0], later))

    def policy(seen):
        return np.where(seen[:, 0] > 0, 0, 2 * relays - 1)

    fields = {"correlation": correlation, "relays": relays, "buffer_size": 2}
    run = simulate(policy, Scenario(outdated_csi=True, **fields), 10**6)
    sent = run.dropped + run.throughput
    assert sent == pytest.approx(2 * np.mean(was_up & is_up), abs=0.01)


@pytest.mark.parametrize("mode", ["fixed", "mixed", "power"])
def test_the_sources_snr_is_a_fifth_number_and_changes_nothing_else(mode, random_actions, rollout):
    plain, shown = (RelayEnv(mode=mode, observe_source_snr=flag) for flag in (False, True))
    actions = random_actions(plain.action_space, 300)
    plain.reset(seed=1)
    shown.reset(seed=1)
    for one, other in zip(rollout(plain, actions), rollout(shown, actions), strict=True):
        assert (one[0], one[1:]) == (other[0][:4], other[1:])
        assert (other[0][4] >= 2) == other[0][0]


@pytest.mark.parametrize("mode", ["mixed", "power"])
def test_outdated_knowledge_needs_fixed_rates(mode):
    with pytest.raises(ValueError, match=r"outdated_csi.*fixed"):
        Scenario(mode=mode, outdated_csi=True)
