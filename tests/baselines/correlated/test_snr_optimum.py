"""The optimum under correlated fading and outdated knowledge."""

import math
import pickle

import numpy as np
import pytest

import relay_baselines
from relay_baselines import NotExact, solve, upper_bound
from relay_gym import Scenario, action_masks, simulate

FRESH = Scenario.from_id("RelayCorrelated-v0")
REFERENCES = [
    (0.9, False, 0.8016),
    (0.99, False, 0.6346),
    (0.9, True, 0.7251),
    (0.99, True, 0.6105),
]
ELSEWHERE = [
    {"correlation": 0.5, "buffer_size": 2},
    {"correlation": 0.8, "buffer_size": 9, "source_rate": 3, "relay_rate": 1, "max_delay": 5},
    {"correlation": 0.95, "buffer_size": 8, "snr_db": 3, "source_gain": 3, "max_delay": 6},
    {"correlation": 0.7, "buffer_size": 8, "snr_db": 22, "relay_gain": 0.2, "max_delay": 2},
    {"correlation": 0.9, "buffer_size": 6, "retransmit": False, "max_delay": 2.5},
]


@pytest.fixture
def check_in_real_fading(check_against_run):
    def check(scenario, slots):
        best = solve(scenario)
        metrics, run = best.metrics, simulate(best.policy, scenario, slots)
        assert 0 < metrics.error <= 1e-3
        assert 0.998 * best.upper_bound <= metrics.throughput <= best.upper_bound
        assert metrics.keeps_limits(scenario)
        check_against_run(metrics, run, metrics.error)
        return best

    return check


@pytest.mark.parametrize(("correlation", "outdated", "value"), REFERENCES)
def test_the_reference_values_are_met_and_delivered(
    correlation, outdated, value, check_in_real_fading
):
    scenario = FRESH.replace(correlation=correlation, outdated_csi=outdated)
    best = check_in_real_fading(scenario, 4 * 10**7)
    assert best.metrics.throughput == pytest.approx(value, rel=1e-3)
    assert best.upper_bound == pytest.approx(value, rel=1e-3)
    assert (best.proved, best.sees_more) == (False, False)


@pytest.mark.parametrize("outdated", [False, True])
@pytest.mark.parametrize("fields", ELSEWHERE)
def test_the_optimum_is_delivered_in_other_scenarios(fields, outdated, check_in_real_fading):
    check_in_real_fading(Scenario(observe_source_snr=True, outdated_csi=outdated, **fields), 10**7)


@pytest.mark.parametrize(
    ("snr_db", "limit", "outage"), [(20, 2, 3.57e-3), (25, 1.5, 1.43e-3), (40, 2, 4.3e-6)]
)
@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_at_a_high_snr_the_outage_is_that_of_value_iteration_on_fine_cells(snr_db, limit, outage):
    best = solve(FRESH.replace(snr_db=snr_db, max_delay=limit, buffer_size=12))
    assert best.metrics.outage == pytest.approx(outage, rel=0.01)
    assert 0.9 * outage < 1 - best.upper_bound < outage


@pytest.mark.parametrize("limit", [None, 4])
@pytest.mark.parametrize("retransmit", [False, True])
def test_the_masks_cost_an_outdated_optimum_nothing(retransmit, limit):
    fields = {"retransmit": retransmit, "max_delay": limit, "buffer_size": 6, "relay_gain": 0.3}
    scenario = FRESH.replace(outdated_csi=True, **fields)
    best = solve(scenario)

    def masked(seen):
        masks, relay = action_masks(scenario, seen), best.policy.decide(seen)[0] > 0.5
        return np.where(masks.all(axis=1), relay, masks[:, 1])

    assert relay_baselines.regret(masked, scenario).priced_gap < 1e-3 * best.upper_bound


def test_as_the_correlation_vanishes_the_optimum_is_that_of_independent_slots():
    today = solve("RelayFixedDelay-v0").metrics.throughput
    assert solve(FRESH.replace(correlation=0)).metrics.throughput == pytest.approx(today, rel=1e-9)
    faint = solve(FRESH.replace(correlation=1e-3))
    assert 0.999 * today <= faint.metrics.throughput <= faint.upper_bound
    assert today <= faint.upper_bound <= 1.001 * today


@pytest.mark.parametrize("snr_db", [10, 16])
def test_outdated_knowledge_of_independent_slots_is_worth_nothing(snr_db):
    """Each hop takes 1/P slots for a packet of 2 bits, so the throughput is P: 0.740818."""
    best = solve(FRESH.replace(correlation=0, outdated_csi=True, snr_db=snr_db))
    up = math.exp(-3 / 10 ** (snr_db / 10))
    assert (best.metrics.throughput, best.upper_bound) == pytest.approx((up, up), rel=2e-6)
    assert best.proved


def test_an_agent_that_sees_less_gets_the_bound_of_one_that_sees_both():
    hidden = Scenario.from_id("RelayFixedDelay-v0", correlation=0.9)
    best, bound = solve(hidden), upper_bound(hidden)
    assert best.sees_more
    assert bound.value == best.upper_bound == solve(FRESH).upper_bound
    assert "sees both" in bound.method
    assert best.policy.needs == {"observe_snr": True, "observe_source_snr": True}
    with pytest.raises(ValueError, match="source"):
        best.policy.predict([1, 1, 3, 2])


def test_the_policy_acts_alike_compiled_through_predict_and_pickled():
    scenario = Scenario(correlation=0.8, buffer_size=8, observe_source_snr=True, outdated_csi=True)
    policy = solve(scenario).policy
    copied = pickle.loads(pickle.dumps(policy))
    compiled = simulate(policy, scenario, 5000, lanes=1)
    asked = simulate(lambda seen: copied.predict(seen)[0], scenario, 5000, lanes=1)
    assert asked.throughput == pytest.approx(compiled.throughput, abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"fading": "rician", "fading_shape": 2}, "rician"),
        ({"mode": "mixed"}, "mixed"),
        ({"mode": "power"}, "power"),
        ({"relays": 2}, "relays"),
        ({"deadline": 4}, "deadline"),
        ({"buffer_size": None}, "buffer"),
    ],
)
def test_other_cases_say_why_and_keep_the_bound_of_an_unlimited_buffer(fields, cause):
    scenario = Scenario(correlation=0.9, max_delay=4, **fields)
    with pytest.raises(NotExact, match=cause):
        solve(scenario)
    free = {"correlation": 0, "max_delay": None, "buffer_size": None, "deadline": None}
    assert upper_bound(scenario).value == upper_bound(scenario.replace(**free)).value


def test_a_delay_below_a_lone_packets_wait_is_refused():
    wait = 1 / math.exp(-0.3)
    with pytest.raises(ValueError, match=f"smallest mean delay.*{wait:.4f}"[:-1]):
        relay_baselines.solve(Scenario(outdated_csi=True, max_delay=1.2))
