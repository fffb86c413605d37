"""Propositions 2 and 3, Theorem 9, and what the paper says of Figure 7."""

import itertools

import numpy as np
import pytest

from relay_baselines import evaluate, make, theory
from relay_gym import Scenario, simulate

AT_30_DB = Scenario(mode="mixed", snr_db=30, max_delay=5)


def test_proposition_2_follows_its_four_rules():
    policy = make("delay_limited", "RelayMixed-v0", queue_limit=12)
    seen = np.random.default_rng(0).uniform(0, [2, 2, 9, 14], (2000, 4)).astype(np.float32)
    seen[:, :2] = np.floor(seen[:, :2])

    def choice(source_up, _, capacity, queue):
        if not source_up:
            return 1
        if capacity <= queue <= 12 - 2:
            return int(capacity >= 2 * 2.176505)
        return int(queue > 12 - 2)

    assert policy.predict(seen)[0].tolist() == [choice(*row) for row in seen]


@pytest.mark.parametrize(("snr_db", "throughput"), [(10, 1.18), (30, 1.64)])
def test_proposition_2_takes_the_longest_queue_that_keeps_the_limit(snr_db, throughput):
    scenario = AT_30_DB.replace(snr_db=snr_db)
    policy = make("delay_limited", scenario)
    longer = make("delay_limited", scenario, queue_limit=policy.settings["queue_limit"] + 0.5)
    run = simulate(policy, scenario, 2 * 10**6)
    assert policy.theory() is None
    assert run.throughput == pytest.approx(throughput, abs=0.005)
    assert run.delay_ci[0] <= 5 < simulate(longer, scenario, 2 * 10**6).delay_ci[0]


@pytest.mark.parametrize("buffer_size", [2, 5, None])
def test_proposition_2_drops_nothing_in_any_buffer(buffer_size):
    scenario = Scenario(mode="mixed", max_delay=2.5, buffer_size=buffer_size)
    run = simulate(make("delay_limited", scenario), scenario, 200_000)
    assert run.dropped == 0
    assert run.delay_ci[0] <= 2.5


@pytest.mark.parametrize("snr_db", [5, 15, 30])
def test_no_pair_that_keeps_the_limit_beats_that_of_proposition_3(within_noise, snr_db):
    scenario = AT_30_DB.replace(snr_db=snr_db)
    policy = make("conventional_delay", scenario)
    best, run = policy.theory().throughput, simulate(policy, scenario, 300_000)
    assert best == within_noise(run)
    assert run.delay_ci[0] <= 5
    for k, n in itertools.product(range(1, 11), range(1, 9)):
        other = make("conventional_delay", scenario, source_slots=k, relay_slots=n)
        if other.theory().throughput > best * (1 + 1e-9):
            assert simulate(other, scenario, 50_000).delay_ci[1] > 5, (k, n)


def test_an_absorbing_schedule_carries_what_the_relay_can_send(within_noise):
    scenario = Scenario(mode="mixed", buffer_size=None)
    policy = make("conventional_delay", scenario, source_slots=7, relay_slots=1)
    run = simulate(policy, scenario, 256_000)
    assert run.unbounded
    assert policy.theory().unbounded
    assert policy.theory().throughput == within_noise(run)


def test_mixed_rates_gain_about_65_percent_at_30_db():
    fixed = make("delay_limited", AT_30_DB.replace(mode="fixed")).theory().throughput
    mixed = evaluate(make("delay_limited", AT_30_DB), AT_30_DB).throughput
    assert mixed / fixed == pytest.approx(1.65, abs=0.01)


def test_the_conventional_gain_of_45_percent_comes_from_a_poor_pair():
    best = make("conventional_delay", AT_30_DB)
    papers = make("conventional_delay", AT_30_DB, source_slots=8, relay_slots=3)
    assert best.settings == {"source_slots": 4, "relay_slots": 1}
    for policy, throughput, delay in [(papers, 1.45, 4.95), (best, 1.60, 3.0)]:
        run = simulate(policy, AT_30_DB, 10**6)
        assert run.throughput == pytest.approx(throughput, abs=0.007)
        assert run.delay == pytest.approx(delay, abs=0.05)


@pytest.mark.parametrize("name", ["delay_limited", "conventional_delay"])
@pytest.mark.parametrize("delay", [1, 2.5, 5])
def test_both_protocols_reach_the_limit_of_theorem_9(name, delay):
    """The limit is met with equality at infinite SNR only, so it is given a little room."""
    scenario = AT_30_DB.replace(snr_db=100, max_delay=delay + 0.01)
    run = simulate(make(name, scenario), scenario, 100_000)
    assert run.delay == pytest.approx(delay, abs=1e-3)
    assert run.throughput == pytest.approx(2 * (1 - 1 / (2 * delay)), abs=1e-3)
    assert theory.delay_limited_high_snr_throughput(delay) == pytest.approx(
        run.throughput, abs=1e-3
    )
    assert theory.delay_limited_multiplexing_gain(delay) == pytest.approx(
        run.throughput / 2, abs=1e-3
    )
