"""Theorems 2, 7 and 8 as policies, and the conventional schemes, through the real dynamics."""

import math
import re

import numpy as np
import pytest

from relay_baselines import available, evaluate, make, theory
from relay_gym import Scenario, simulate

FADINGS = [("rayleigh", None), ("nakagami", 2), ("rician", 3)]
SLOTS = 300_000


def random_scenarios(mode, count):
    rng = np.random.default_rng(7)
    for index in range(count):
        fading, shape = FADINGS[index % 3]
        fields = {"source_snr_db": rng.uniform(4, 14), "source_rate": rng.uniform(0.5, 3)}
        if mode == "power":
            fields |= {"power_budget_db": rng.uniform(0, 18), "peak_power_db": 60}
        else:
            fields |= {"relay_snr_db": rng.uniform(4, 14), "relay_rate": rng.uniform(0.5, 3)}
        yield Scenario(mode=mode, buffer_size=None, fading=fading, fading_shape=shape, **fields)


def as_the_paper_runs(policy):
    """Simulate it in what it needs, from a long queue if the paper's never runs dry."""
    scenario = policy.scenario.replace(**policy.needs)
    if policy.theory().unbounded:
        scenario = scenario.replace(initial_queue=10**6)
    return simulate(policy, scenario, SLOTS, seed=1)


def case_of(policy):
    scenario, settings = policy.scenario, policy.settings
    if scenario.mode == "fixed":
        rates = (scenario.source_rate, scenario.relay_rate)
        return int(theory.fixed_rate_optimum(theory.LinkStates.of(scenario), *rates).case)
    if not settings.keys() & {"rate_ratio", "threshold"}:
        return 2
    return 3 if scenario.mode == "power" and settings["threshold"] == settings["cutoff"] else 1


@pytest.mark.parametrize(("mode", "cases"), [("fixed", 3), ("mixed", 2), ("power", 3)])
def test_the_optimal_policy_makes_what_its_theorem_says_in_every_case(within_noise, mode, cases):
    reached = set()
    for scenario in random_scenarios(mode, 18):
        policy = make("optimal", scenario)
        expected, run = policy.theory(), as_the_paper_runs(policy)
        assert expected.throughput == within_noise(run), scenario
        if expected.unbounded:
            assert expected.power == within_noise(run, "power"), scenario
        elif mode == "power":
            assert run.power <= scenario.power_budget
        if mode == "fixed" and expected.unbounded:  # each slot is wasted or not, independently
            error = math.sqrt(expected.outage * (1 - expected.outage) / SLOTS)
            assert run.outage == pytest.approx(expected.outage, abs=4 * error), scenario
        reached.add(case_of(policy))
    assert reached == set(range(1, cases + 1))


@pytest.mark.parametrize("mode", ["fixed", "mixed", "power"])
def test_conventional_relaying_1_makes_what_its_formula_says(within_noise, mode):
    for scenario in random_scenarios(mode, 6):
        policy = make("conventional_1", scenario)
        expected, run = (
            policy.theory(),
            simulate(policy, scenario.replace(initial_queue=10**6), 320_000, seed=1),
        )
        assert expected.throughput == within_noise(run), scenario
        assert expected.power == within_noise(run, "power"), scenario
        assert expected.keeps_limits(scenario)
        assert expected.throughput < make("optimal", scenario).theory().throughput


@pytest.mark.parametrize("rates", [(2, 2), (3, 2), (1.3, 0.1), (1, 2)])
def test_conventional_relaying_2_makes_what_its_formula_says(within_noise, rates):
    policy = make("conventional_2", Scenario(source_rate=rates[0], relay_rate=rates[1]))
    expected, run = policy.theory(), as_the_paper_runs(policy)
    for name in ("throughput", "delay", "power"):
        assert getattr(expected, name) == within_noise(run, name)
    full_rate = theory.high_snr_throughput(*rates)
    assert expected.outage == pytest.approx(1 - expected.throughput / full_rate)


def test_the_conventional_schemes_say_what_they_need():
    assert make("conventional_1", "RelayMixed-v0").needs == {"buffer_size": None}
    assert make("conventional_2", "RelayFixed-v0").needs == {"retransmit": False}
    awkward = Scenario(arrival_credit=0.5, initial_queue="uniform", retransmit=False)
    assert awkward.replace(**make("conventional_1", awkward).needs) == Scenario(buffer_size=None)


def test_theorem_2_loses_throughput_in_the_default_buffer():
    policy = make("optimal", "RelayFixed-v0")
    assert policy.theory().throughput == pytest.approx(0.932824805, rel=1e-8)
    assert evaluate(policy, "RelayFixed-v0").throughput == pytest.approx(0.917533, rel=1e-6)


def test_lemma_1_is_as_fast_as_case_3_with_a_bounded_queue(within_noise):
    scenario = Scenario(source_gain=0.2, relay_gain=10, buffer_size=None)
    lemma = make("optimal", scenario)
    coin = theory.fixed_rate_optimum(theory.LinkStates.of(scenario)).coin
    theorem = make("optimal", scenario, coin=coin)
    assert (lemma.label, theorem.label) == ("Lemma 1", "Theorem 2")
    assert theorem.theory().unbounded
    assert lemma.theory().throughput == within_noise(as_the_paper_runs(theorem))
    for name in ("throughput", "delay", "power"):
        assert getattr(lemma.theory(), name) == within_noise(as_the_paper_runs(lemma), name)


@pytest.mark.parametrize(
    "fields", [{"snr_db": -15, "source_gain": 100}, {"snr_db": 0, "peak_power_db": 0.1}]
)
def test_water_filling_above_the_peak_names_the_peak_that_it_needs(fields):
    scenario = Scenario(mode="power", **fields, relay_gain=0.1)
    assert "optimal" not in available(scenario)
    with pytest.raises(ValueError, match="needs peak_power_db of at least") as error:
        make("optimal", scenario)
    needed = float(re.search(r"at least (\S+),", str(error.value))[1])
    assert "optimal" in available(scenario.replace(peak_power_db=needed))
    assert "optimal" not in available(scenario.replace(peak_power_db=needed - 0.011))


def test_a_bottleneck_at_the_source_makes_do_with_a_lower_peak(within_noise):
    scenario = Scenario(mode="power", snr_db=0, peak_power_db=1, buffer_size=None)
    assert 1 / theory.rayleigh_power_control(1, 1).cutoff > scenario.peak_power
    assert 2 * math.exp(-3) == within_noise(simulate(make("optimal", scenario), scenario, SLOTS))


def test_conventional_water_filling_stops_at_the_peak(within_noise):
    policy = make("conventional_1", Scenario(mode="power", snr_db=0, peak_power_db=1))
    assert 1 / policy.settings["cutoff"] == pytest.approx(10**0.1)
    assert policy.theory().power == within_noise(as_the_paper_runs(policy), "power")
