"""The baselines on other fading laws, on correlated fading and on synthetic traces."""

import numpy as np
import pytest

from relay_baselines import available, make, upper_bound
from relay_baselines.tuned import trials
from relay_gym import Scenario, simulate

MODES = ("fixed", "mixed", "power")


@pytest.fixture
def trace(tmp_path):
    def write(source_snr, relay_snr):
        path = tmp_path / "links.npy"
        with np.errstate(divide="ignore"):
            np.save(path, 10 * np.log10(np.column_stack([source_snr, relay_snr])))
        return str(path)

    return write


def optimum(**fields):
    return make("optimal", Scenario(**fields)).theory().throughput


def test_nakagami_fading_gives_the_reference_values():
    found = [optimum(mode=mode, fading="nakagami", fading_shape=2) for mode in MODES]
    assert found == pytest.approx([0.985140053, 1.323711745, 1.324764440], rel=1e-8)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("fading", "shape"), [("nakagami", 1), ("rician", 0), ("rician", 1e-9)])
def test_the_laws_that_are_rayleighs_give_its_results(mode, fading, shape):
    for name in ("optimal", "conventional_1"):
        rayleigh = make(name, Scenario(mode=mode))
        other = make(name, Scenario(mode=mode, fading=fading, fading_shape=shape))
        assert other.theory().throughput == pytest.approx(rayleigh.theory().throughput, rel=1e-9)
        assert other.settings == pytest.approx(rayleigh.settings, rel=1e-4)


@pytest.mark.parametrize(("fading", "shape"), [("nakagami", 0.5), ("rician", 3)])
def test_proposition_1_meets_its_delay_under_other_laws(within_noise, fading, shape):
    scenario = Scenario(fading=fading, fading_shape=shape, max_delay=4)
    policy = make("delay_limited", scenario)
    run = simulate(policy, scenario, 500_000)
    assert policy.theory().throughput == within_noise(run)
    assert within_noise(run, "delay") == 4


@pytest.mark.parametrize(
    ("name", "mode", "correlation"),
    [
        ("delay_limited", "fixed", 0.99),
        ("delay_limited", "mixed", 0.9),
        ("conventional_delay", "mixed", 0.9),
    ],
)
def test_under_correlation_a_protocol_keeps_the_limit_and_claims_no_formula(
    monkeypatch, name, mode, correlation
):
    if correlation < 0.99:  # a shorter search does for short fades
        monkeypatch.setattr(trials, "_SLOTS", 320_000)
    independent = Scenario(mode=mode, max_delay=5)
    scenario = independent.replace(correlation=correlation)
    policy = make(name, scenario)
    assert policy.theory() is None
    run = simulate(policy, scenario, 10**6)
    assert run.delay_ci[0] <= 5
    if name == "delay_limited":  # its parameter is fine enough to use up the limit
        assert run.delay > 0.9 * 5
    assert simulate(make(name, independent), scenario, 300_000).delay_ci[0] > 5


def test_formulas_that_need_independent_slots_are_withheld():
    scenario = Scenario(correlation=0.9)
    assert make("conventional_2", scenario).theory() is None
    assert make("delay_limited", scenario, protocol=1, coin=0.8).theory() is None
    assert np.isnan(make("optimal", scenario.replace(source_gain=0.1)).theory().delay)


@pytest.mark.parametrize("name", ["optimal", "conventional_1"])
def test_formulas_of_one_slots_law_still_hold_under_correlation(within_noise, name):
    scenario = Scenario(mode="mixed", correlation=0.9, buffer_size=None, initial_queue=10**6)
    policy = make(name, scenario)
    assert policy.theory().throughput == within_noise(simulate(policy, scenario, 320_000))


@pytest.mark.parametrize("mode", MODES)
def test_a_trace_of_rayleigh_fading_gives_rayleighs_optimum(trace, mode):
    rows = 200_000
    path = trace(*np.random.default_rng(0).exponential(10, (2, rows)))
    # What a slot adds to the optimum lies within 3 bits, so its deviation is at most 1.5.
    error = 1.5 / np.sqrt(rows)
    assert optimum(mode=mode, trace=path) == pytest.approx(optimum(mode=mode), abs=3 * error)


@pytest.mark.parametrize(("relay", "bound"), [([9, 0.1], 0.5), ([0.1, 9], 1.0)])
def test_the_bound_of_a_trace_comes_from_the_joint_law_of_the_links(trace, relay, bound):
    """Each link is up in half the slots. Were they independent, the optimum would be 0.75."""
    scenario = Scenario(trace=trace([9, 0.1] * 50, relay * 50))
    assert make("optimal", scenario).theory().throughput == pytest.approx(bound)
    assert upper_bound(scenario).value == pytest.approx(bound)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("relay_mean", [10, 1.5])
def test_the_optimal_policy_balances_a_trace_of_rounded_dependent_and_dead_links(
    within_noise, trace, mode, relay_mean
):
    rng = np.random.default_rng(1)
    shadow = rng.exponential(size=1000)
    snrs = np.round(shadow * rng.exponential([[10], [relay_mean]], (2, 1000)) / 8) * 8
    scenario = Scenario(mode=mode, trace=trace(*snrs), buffer_size=None, initial_queue=10**6)
    policy = make("optimal", scenario)
    run = simulate(
        policy, scenario, 320_000
    )  # each batch is whole replays, so only the coin varies
    assert policy.theory().throughput == within_noise(run)
    assert policy.theory().power == within_noise(run, "power")


def test_conventional_relaying_1_spends_no_power_on_a_dead_link(within_noise, trace):
    path = trace([9, 9, 9], [0, 3, 15])
    scenario = Scenario(mode="mixed", trace=path, buffer_size=None, initial_queue=10**6)
    policy = make("conventional_1", scenario)
    assert policy.theory().power == within_noise(simulate(policy, scenario, 320_000), "power")


def test_a_protocol_keeps_the_limit_on_a_trace_of_long_fades(trace):
    snrs = np.random.default_rng(2).exponential(10, (2, 500)).repeat(4, axis=1)
    scenario = Scenario(trace=trace(*snrs), max_delay=4)
    policy = make("delay_limited", scenario)
    run = simulate(policy, scenario, 320_000)
    assert policy.theory() is None
    assert run.delay_ci[0] <= 4 < 1.02 * run.delay


def test_tuning_sees_the_whole_of_a_long_trace(trace):
    relay = np.full(6 * 10**6, 9.0)
    relay[:1000] = 0.1  # one fade, which a run of two million slots would most likely miss
    scenario = Scenario(trace=trace(np.full_like(relay, 9.0), relay), max_delay=1.0001)
    assert "delay_limited" not in available(scenario)


def test_a_changed_trace_gives_changed_baselines(trace):
    assert optimum(trace=trace([9, 9], [9, 9])) == 1
    assert optimum(trace=trace([9, 0.1, 0.1, 0.1], [9] * 4)) == 0.5
