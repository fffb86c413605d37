"""Proposition 1: the protocol and P_C that a delay limit leads to, and Theorem 5."""

import math
import re

import numpy as np
import pytest

from relay_baselines import available, evaluate, make, theory
from relay_gym import Scenario, simulate


@pytest.mark.parametrize(
    ("snr_db", "max_delay", "protocol", "coin", "throughput"),
    [
        (5, 5, 3, 0.2108707, 0.510729210),
        (10, 3.1, 2, 0.7938901, 0.874579861),
        (10, 5, 1, 0.7719883, 0.919521060),
        (20, 2, 2, 0.7654591, 0.989374047),
        (30, 5, 1, 0.6673370, 0.999988790),
    ],
)
@pytest.mark.parametrize("buffer_size", [None, 120, 2e5])
def test_it_gives_the_reference_values(
    within_noise, buffer_size, snr_db, max_delay, protocol, coin, throughput
):
    scenario = Scenario(snr_db=snr_db, max_delay=max_delay, buffer_size=buffer_size)
    policy = make("delay_limited", scenario)
    assert policy.settings == {"protocol": protocol, "coin": pytest.approx(coin, rel=1e-6)}
    assert policy.theory().throughput == pytest.approx(throughput, rel=1e-8)
    assert policy.theory().delay == pytest.approx(max_delay, rel=1e-9)
    if buffer_size == 120:
        run = simulate(policy, scenario, 10**6)
        assert throughput == within_noise(run)
        assert max_delay == within_noise(run, "delay")


def test_the_protocol_is_the_case_of_proposition_1_that_the_delay_falls_in():
    rng, reached = np.random.default_rng(0), set()
    for _ in range(40):
        source_db, relay_db = rng.uniform(3, 20, 2)
        ps, pr = 1 - np.exp(-3 / 10 ** (np.array([source_db, relay_db]) / 10))
        limit = (1 + rng.exponential(2)) / (1 - pr)
        second = 1 / (1 - pr * (2 - ps)) if pr < 1 / (2 - ps) else math.inf
        first = second + 2 * (1 - ps) / (1 - ps * pr * (2 - ps))
        case = 1 if limit > first else 2 if limit > second else 3
        fields = {"source_snr_db": source_db, "relay_snr_db": relay_db, "buffer_size": None}
        assert (
            make("delay_limited", Scenario(max_delay=limit, **fields)).settings["protocol"] == case
        )
        reached.add(case)
    assert reached == {1, 2, 3}


@pytest.mark.parametrize("protocol", [1, 2, 3])
def test_its_theory_is_what_the_real_dynamics_give(within_noise, protocol):
    rng = np.random.default_rng(protocol)
    for rate, packets in [(0.1, 3), (1.3, 7), (2, 1), (2, 4.5), (0.7, 30)]:
        gain = (2**rate - 1) / 3
        scenario = Scenario(
            source_gain=gain * rng.uniform(0.3, 3),
            relay_gain=gain * rng.uniform(0.3, 3),
            source_rate=rate,
            relay_rate=rate,
            buffer_size=rate * packets,
        )
        policy = make("delay_limited", scenario, protocol=protocol, coin=rng.uniform())
        expected, exact = policy.theory(), evaluate(policy, scenario)
        for name in ("throughput", "outage", "delay", "mean_queue", "power", "dropped"):
            assert getattr(expected, name) == pytest.approx(getattr(exact, name), rel=1e-9)
        run = simulate(policy, scenario, 300_000)
        for name in ("throughput", "delay", "power"):
            assert getattr(expected, name) == within_noise(run, name), scenario


@pytest.mark.parametrize(
    "fields",
    [
        {"buffer_size": 2, "max_delay": 5},
        {"buffer_size": 8, "max_delay": 2.5},
        {"buffer_size": 20, "max_delay": 50},
        {"buffer_size": 12, "source_rate": 3, "max_delay": 3},
        {"buffer_size": 12, "source_rate": 1, "snr_db": 5, "max_delay": 4},
        {"buffer_size": 12, "retransmit": False, "snr_db": 5, "max_delay": 3},
    ],
)
def test_in_small_buffers_and_at_unequal_rates_no_other_coin_does_better(within_noise, fields):
    scenario = Scenario(**fields)
    policy = make("delay_limited", scenario)
    found = evaluate(policy, scenario)
    assert found.keeps_limits(scenario)
    assert found.throughput == within_noise(simulate(policy, scenario, 200_000))
    for protocol in (1, 2, 3):
        for coin in np.linspace(0, 1, 11):
            other = evaluate(make(policy.name, scenario, protocol=protocol, coin=coin), scenario)
            assert other.throughput <= found.throughput + 1e-9 or not other.keeps_limits(scenario)


def test_unequal_rates_have_no_formula():
    assert make("delay_limited", Scenario(source_rate=3, max_delay=4)).theory() is None


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("delay_limited", {}),
        ("delay_limited", {"source_rate": 3}),
        ("delay_limited", {"mode": "mixed"}),
        ("conventional_delay", {"mode": "mixed"}),
    ],
)
def test_a_delay_out_of_reach_names_the_smallest_in_reach(name, fields):
    scenario = Scenario(max_delay=1.01, **fields)
    assert name not in available(scenario)
    with pytest.raises(ValueError, match=r"cannot meet max_delay=1\.01") as error:
        make(name, scenario)
    least = float(re.search(r"is (\S+) slots", str(error.value))[1])
    assert make(name, scenario.replace(max_delay=least)).name == name
    assert name not in available(scenario.replace(max_delay=least - 2e-4))
    if not fields:
        assert least == pytest.approx(math.exp(0.3), abs=1e-4)  # 1/(1 − P_R)


@pytest.mark.parametrize(
    ("max_delay", "diversity"), [(1.1, 1), (2, 1), (2.999, 1), (3, 1), (3.001, 2), (3.1, 2), (8, 2)]
)
def test_the_diversity_is_two_exactly_when_the_delay_exceeds_three_slots(max_delay, diversity):
    fields = {"relay_gain": 0.2, "max_delay": max_delay, "buffer_size": None}
    scenarios = [Scenario(snr_db=snr, **fields) for snr in (70, 80)]
    outages = [make("delay_limited", each).theory().outage for each in scenarios]
    assert math.log10(outages[0] / outages[1]) == pytest.approx(diversity, abs=1e-4)
    limit = theory.delay_limited_high_snr_outage(theory.LinkStates.of(scenarios[1]), max_delay)
    assert outages[1] == pytest.approx(limit, rel=1e-5, abs=0)
