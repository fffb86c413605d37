"""Exact scores and regret in a network, for policies that are only asked."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO

from relay_baselines import (
    NotExact,
    RecordRegret,
    RecordVectorRegret,
    evaluate,
    make,
    regret,
    solve,
)
from relay_gym import Scenario, action_masks, simulate

NETWORK, DELAY, DEADLINE = (f"RelayNetwork{kind}-v0" for kind in ("", "Delay", "Deadline"))


def last_that_moves(scenario):
    def policy(seen):
        masks = action_masks(scenario, seen)
        return masks.shape[-1] - 1 - masks[..., ::-1].argmax(axis=-1)

    return policy


class Opaque:
    def __init__(self, baseline):
        self.predict, self.action_probabilities = baseline.predict, baseline.action_probabilities


@pytest.mark.parametrize("name", ["buffer_state", "exact", "random"])
@pytest.mark.parametrize("env_id", [DELAY, DEADLINE])
def test_asking_in_every_link_state_gives_what_ranking_the_links_does(env_id, name):
    policy = make(name, env_id)
    scores = (evaluate(each, env_id) for each in (Opaque(policy), policy))
    asked, ranked = ((x.throughput, x.outage, x.delay, x.power, x.dropped) for x in scores)
    assert asked == pytest.approx(ranked, rel=1e-9, abs=1e-14)


def test_a_function_and_a_sampled_network_are_scored_exactly(within_noise):
    for policy in (last_that_moves(NETWORK), PPO("MlpPolicy", gym.make(NETWORK), seed=0)):
        exact, run = evaluate(policy, NETWORK), simulate(policy, NETWORK, 300_000, lanes=64)
        assert (exact.throughput, exact.delay) == (within_noise(run), within_noise(run, "delay"))
        assert exact.error == 0


def test_a_model_for_another_number_of_relays_is_refused():
    with pytest.raises(ValueError, match=r"made for 3 relays.* has 8 relays"):
        evaluate(PPO("MlpPolicy", gym.make(NETWORK)), "RelayNetworkLarge-v0")


def test_a_policy_that_sees_snrs_is_exact_only_if_it_ignores_them():
    shown = Scenario.from_id(NETWORK, observe_snr=True, observe_source_snr=True)
    blind = last_that_moves(shown)
    assert evaluate(blind, shown) == evaluate(last_that_moves(NETWORK), NETWORK)

    def narrowly(seen):  # in one state, and a thousandth of its slots
        rare = (seen[:, 3::5] == (10, 0, 0)).all(axis=1) & (abs(seen[:, 2] - 1) < 0.002)
        return np.where(rare, 3, blind(seen))

    for policy in (narrowly, Opaque(make("max_link", shown))):
        with pytest.raises(NotExact, match="depends on the SNRs"):
            evaluate(policy, shown)


def test_a_table_needs_only_the_states_that_it_reaches():
    scenario = Scenario(relays=2, buffer_size=4, observe_snr=False)
    links = np.ndindex(2, 2, 2, 2, 2)
    table = {(a, b, 0, 2 * q, c, d, 0, 0): q for a, b, c, d, q in links}
    assert evaluate(table, scenario).throughput == pytest.approx(np.exp(-0.3))
    with pytest.raises(KeyError):
        evaluate(table, scenario.replace(initial_queue=2))


def test_the_scores_are_expectations_over_where_the_queues_end():
    scenario = Scenario(relays=2, buffer_size=4, initial_queue="uniform", observe_snr=False)
    found = evaluate(lambda seen: np.zeros(len(seen), int), scenario)
    assert (found.throughput, found.mean_queue, found.stuck) == pytest.approx((0, 6, 1))


def test_memory_and_hidden_coins_are_not_scored_as_exact():
    with pytest.raises(NotExact, match="different ways"):
        evaluate(lambda seen: np.random.default_rng().integers(6, size=len(seen)), NETWORK)


def test_a_policy_is_scored_through_its_wrappers():
    inner = last_that_moves(NETWORK)
    env = wrappers.ReshapeObservation(gym.make(NETWORK), (3, 4))
    env = wrappers.TransformAction(env, lambda action: 5 - action, env.action_space)

    def policy(rows):
        return 5 - inner(rows.reshape(-1, 12))

    through = regret(policy, env, wrapped=True)
    assert through.metrics == evaluate(inner, NETWORK)
    run = simulate(policy, env, 20_000, wrapped=True)
    assert run.throughput == pytest.approx(through.metrics.throughput, rel=0.03)


@pytest.mark.parametrize("env_id", [NETWORK, DELAY, DEADLINE])
def test_the_states_explain_the_whole_gap_and_the_optimum_has_none(env_id):
    found = regret(make("relay_first", env_id), env_id)
    assert abs(found.unexplained) < 1e-7 * found.priced_gap
    assert sum(found.visits.values()) == pytest.approx(1)
    mean_queue = sum(state.queue * share for state, share in found.visits.items())
    assert mean_queue == pytest.approx(found.metrics.mean_queue)
    assert f"at {found.worst(1)[0][0]}" in str(found)
    assert sum(map(abs, regret(solve(env_id).policy, env_id).by_state.values())) < 1e-8


@pytest.mark.parametrize("env_id", [DELAY, DEADLINE])
def test_recorded_regret_averages_to_the_priced_gap(env_id):
    policy, envs = last_that_moves(env_id), RecordVectorRegret(gym.make_vec(env_id, 256))
    seen, costs = envs.reset(seed=0)[0], []
    for _ in range(900):
        seen, *_, infos = envs.step(policy(seen))
        costs.append(infos["regret"])
    means = np.mean(costs[300:], axis=0)
    assert np.min(costs) >= 0
    assert means.mean() == pytest.approx(regret(policy, env_id).priced_gap, abs=means.std() / 4)


def test_one_env_records_what_a_vector_env_does():
    env, envs = RecordRegret(gym.make(DEADLINE)), RecordVectorRegret(gym.make_vec(DEADLINE, 1))
    env.reset(seed=0), envs.reset(seed=0)
    for action in np.random.default_rng(0).integers(6, size=300):
        assert env.step(action)[4]["regret"] == envs.step([action])[4]["regret"][0]
    assert env.total_regret > 50


def test_beyond_what_can_be_listed_regret_is_sampled():
    large = "RelayNetworkLarge-v0"
    policy = make("max_weight", large, seed=0)
    with pytest.raises(NotExact, match=r"4.29e\+09 observations.*slots="):
        regret(Opaque(policy), large)
    low, high = regret(Opaque(policy), large, slots=100_000).priced_gap_ci
    assert abs(regret(policy, large).gap - (low + high) / 2) < high - low < 0.005


def test_max_max_has_a_sampled_regret(within_noise):
    policy = make("max_max", NETWORK)
    found = regret(policy, NETWORK, slots=100_000)
    assert simulate(policy, NETWORK, 10**7).throughput == within_noise(found.metrics)
