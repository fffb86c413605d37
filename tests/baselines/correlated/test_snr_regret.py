"""Regret on the grid of the two SNRs: its parts, slot by slot, sampled, and on the map."""

import gymnasium as gym
import numpy as np
import pytest

from relay_baselines import RecordRegret, RecordVectorRegret, make, policy_map, regret, solve
from relay_gym import RelayEnv, Scenario

SCENARIOS = [
    Scenario(correlation=0.9, buffer_size=10, max_delay=3.1, observe_source_snr=True),
    Scenario(correlation=0.9, buffer_size=10, max_delay=3.1, outdated_csi=True),
    Scenario(correlation=0.6, buffer_size=6, source_rate=3, relay_rate=1.5, retransmit=False),
    Scenario(buffer_size=8, outdated_csi=True, relay_gain=0.5, max_delay=4),
]


def eager(seen):
    return (seen[:, 3] > 0) & (seen[:, 2] > 1.4)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_costs_of_the_choices_add_up_to_the_priced_gap(scenario):
    result = regret(eager, scenario)
    assert result.priced_gap > 0.01
    assert sum(result.by_state.values()) == pytest.approx(result.priced_gap)
    assert abs(result.unexplained) < 1e-3 * result.optimum.metrics.throughput
    assert sum(result.visits.values()) == pytest.approx(1)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_optimum_has_no_regret(scenario):
    result = regret(solve(scenario).policy, scenario)
    assert result.share_of_optimum == pytest.approx(1, abs=1e-6)
    assert (result.feasible, abs(result.priced_gap) < 5e-4) == (True, True)


def test_hiding_an_snr_that_a_policy_ignores_changes_none_of_its_costs():
    shown, hidden = (
        regret(eager, SCENARIOS[0].replace(observe_source_snr=flag)) for flag in (True, False)
    )
    assert hidden.by_state == pytest.approx(shown.by_state)
    assert ("sees both" in str(shown), "sees both" in str(hidden)) == (False, True)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_mean_recorded_regret_is_the_priced_gap(scenario):
    envs = RecordVectorRegret(gym.make_vec("RelayFixed-v0", 1024, **scenario.to_dict()))
    seen, _ = envs.reset(seed=0)
    costs = []
    for _ in range(900):
        seen, *_, info = envs.step(eager(seen).astype(int))
        costs.append(info["regret"].copy())
    means = np.mean(costs[200:], axis=0)
    assert np.min(costs) >= 0
    noise = 4 * means.std() / np.sqrt(len(means))
    assert means.mean() == pytest.approx(regret(eager, scenario).priced_gap, abs=noise + 3e-4)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_one_env_records_what_a_vector_env_does(scenario):
    env = RecordRegret(RelayEnv(**scenario.to_dict()))
    envs = RecordVectorRegret(gym.make_vec("RelayFixed-v0", 1, **scenario.to_dict()))
    env.reset(seed=0)
    envs.reset(seed=0)
    for link in np.random.default_rng(0).integers(2, size=300):
        one, many = env.step(link)[-1], envs.step(np.array([link]))[-1]
        assert one["regret"] == pytest.approx(many["regret"][0], abs=1e-9)
    assert env.total_regret > 10


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_sampled_regret_covers_the_exact_one(scenario, within_interval):
    coins = np.random.default_rng(0)

    def coin(seen):
        return coins.random(len(seen)) < 0.5

    sampled, exact = regret(coin, scenario, slots=10**6), regret(make("random", scenario), scenario)
    assert exact.priced_gap_ci is None
    assert within_interval(exact.priced_gap, sampled.priced_gap_ci, 1e-3)


@pytest.mark.parametrize("scenario", SCENARIOS[:2])
def test_the_map_is_drawn_over_both_snrs(scenario):
    figure = policy_map(eager, scenario)
    assert "log2(1 + r)" in figure.get_supylabel()
    [across] = filter(None, (each.get_xlabel() for each in figure.axes))
    assert ("log2(1 + s)" in across, "before" in across) == (True, scenario.outdated_csi)
