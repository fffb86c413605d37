"""Scenarios in which a policy that is best on a grid need not do in the env what it says."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

import relay_baselines
from relay_baselines import evaluate, solve
from relay_baselines.exact.models.banded import model
from relay_gym import Scenario, simulate

TIGHT = [
    {"snr_db": 20, "source_rate": 4, "buffer_size": 8, "power_budget_db": 11, "power_levels": 2},
    {"snr_db": 20, "buffer_size": 6, "power_budget_db": 14, "power_levels": 2, "max_delay": 3},
    # Throughput is proportional to power here, so all ways to spend less tie.
    {"snr_db": 25, "source_rate": 0.5, "buffer_size": 10, "power_budget_db": 20},
    {"snr_db": 0, "source_rate": 0.1, "buffer_size": 1, "power_budget_db": -10, "power_levels": 2},
]


@pytest.mark.parametrize("fields", TIGHT)
def test_under_a_tight_budget_the_policy_delivers_from_the_start(fields):
    scenario = Scenario(mode="power", **fields)
    best = solve(scenario)
    assert best.metrics.keeps_limits(scenario)
    assert 0.995 * best.upper_bound <= best.metrics.throughput <= best.upper_bound
    again = evaluate(best.policy, scenario)
    for name in ("throughput", "delay", "power"):
        stated = getattr(best.metrics, name)
        assert getattr(again, name) == pytest.approx(stated, again.error + best.metrics.error)

    runs = [simulate(best.policy, scenario, 10**5, seed).throughput for seed in range(12)]
    shares = np.array(runs) / best.metrics.throughput
    assert shares.std() < 0.05
    assert abs(shares.mean() - 1) < 4 * shares.std(ddof=1) / math.sqrt(12) + best.metrics.error


@pytest.mark.parametrize("snr_db", [10, 40])
def test_float32_actions_carry_the_power_when_the_peak_is_near_the_budget(snr_db):
    fields = {"snr_db": snr_db, "peak_power_db": snr_db + 1, "buffer_size": 2}
    envs = gym.make_vec("RelayPower-v0", num_envs=128, **fields)
    best = solve(envs)
    seen, delivered = envs.reset(seed=0)[0], np.zeros(128)
    for _ in range(600):
        seen, *_, infos = envs.step(best.policy.predict(seen)[0])
        delivered += infos["delivered"] / 600
    noise = 4 * delivered.std() / math.sqrt(128) + 2 / 600  # and a packet may be left in the buffer
    assert delivered.mean() == pytest.approx(best.metrics.throughput, abs=noise)


@pytest.mark.parametrize("mode", ["mixed", "power"])
def test_where_the_source_is_the_bottleneck_the_metrics_are_the_policys(mode, within_interval):
    scenario = Scenario(mode=mode, buffer_size=None, snr_db=0)
    best = solve(scenario)
    run = simulate(best.policy, scenario, 10**6)
    assert best.metrics.throughput == pytest.approx(2 * math.exp(-3))
    assert within_interval(best.metrics.power, run.power_ci, best.metrics.error)
    assert within_interval(best.metrics.delay, run.delay_ci, best.metrics.error)


def test_a_power_level_that_is_best_in_a_narrow_range_is_not_overlooked(within_interval):
    fields = {"snr_db": 23, "source_gain": 1.5, "relay_gain": 6.8, "source_rate": 4}
    fields |= {"fading": "rician", "fading_shape": 1.4, "power_levels": 5}
    scenario = Scenario(mode="power", buffer_size=13.2, power_budget_db=22, **fields)
    best = solve(scenario)
    run = simulate(best.policy, scenario, 2 * 10**7)
    assert within_interval(best.metrics.delay, run.delay_ci, best.metrics.error)
    assert within_interval(best.metrics.power, run.power_ci, best.metrics.error)


def test_an_optimum_that_misses_its_promise_comes_with_a_warning(monkeypatch):
    scenario = Scenario(mode="mixed", buffer_size=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        best = solve(scenario)
    monkeypatch.setattr(model, "_PROMISED", 1.0)
    with pytest.warns(UserWarning, match=f"too coarse.*{best.upper_bound:.6g}"):
        solve(scenario)


def test_a_huge_buffer_is_solved_in_the_part_that_matters(within_interval):
    scenario = Scenario(mode="mixed", buffer_size=20_000)
    best = solve(scenario)
    unlimited = relay_baselines.upper_bound(scenario.replace(buffer_size=None)).value
    assert best.upper_bound == pytest.approx(unlimited)
    assert best.metrics.throughput > 0.999 * unlimited
    run = simulate(best.policy, scenario, 4 * 10**6)
    assert within_interval(best.metrics.throughput, run.throughput_ci, best.metrics.error)
    assert within_interval(best.metrics.delay, run.delay_ci, best.metrics.error)
