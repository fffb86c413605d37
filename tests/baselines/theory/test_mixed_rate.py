"""Theorems 7 to 9 against linear programs, quadrature and the printed equations."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from relay_baselines import theory
from relay_gym import SlotLaw

SHAPES = {
    "rayleigh": stats.expon(),
    "nakagami": stats.gamma(2, scale=1 / 2),
    "rician": stats.ncx2(2, 6, scale=1 / 8),
}


def linear(decibels):
    return 10 ** (np.asarray(decibels) / 10)


def law_with(source_outage, relay_snr):
    return SlotLaw.independent(stats.uniform(3 - source_outage, 1), relay_snr, 2)


def cells(source_outage, gain, count):
    """Equally likely gains, once with the source's link down and once with it up."""
    gains = gain.ppf((np.arange(count) + 0.5) / count)
    up = np.repeat([0.0, 1.0], count)[:, None]
    return np.repeat([source_outage, 1 - source_outage], count) / count, up, np.tile(gains, 2)


def test_lemmas_9_and_10_give_the_reference_values():
    mixed, power = theory.rayleigh_mixed_rate(10, 10), theory.rayleigh_power_control(10, 10)
    assert (mixed.throughput, mixed.rate_ratio) == pytest.approx((1.269475332, 2.176505), rel=1e-6)
    assert (power.throughput, power.cutoff, power.threshold) == pytest.approx(
        (1.276240645, 0.0817768, 1.975964), rel=1e-6
    )
    snr = linear([-5, 0, 10])
    assert theory.rayleigh_mixed_rate(10 * snr, snr).throughput == pytest.approx(
        [0.342640304, 0.728182826, 1.363590965], rel=1e-8
    )
    assert theory.rayleigh_power_control(snr, snr, source_gain=10).throughput == pytest.approx(
        [0.442521813, 0.774851709, 1.364668812], rel=1e-8
    )


@pytest.mark.parametrize("gain", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(("source_outage", "case"), [(0, 1), (0.3, 1), (0.9, 2)])
def test_theorem_7_equals_a_linear_program(best_by_lp, gain, source_outage, case):
    best = theory.mixed_rate_optimum(law_with(source_outage, gain), 2)
    weights, up, snr = cells(source_outage, gain, 1000)
    optimum = best_by_lp(weights, 2 * up * [1, 0], np.outer(np.log2(1 + snr), [0, 1]))
    assert best.case == case
    assert best.throughput == pytest.approx(optimum, rel=2e-4)  # the program's cells


@pytest.mark.parametrize("gain", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(
    ("source_outage", "budget", "case"), [(0.25, 10, 1), (0.9, 10, 2), (0.25, 2, 3), (0.9, 0.3, 3)]
)
def test_theorem_8_equals_a_linear_program(best_by_lp, gain, source_outage, budget, case):
    best = theory.power_control_optimum(law_with(source_outage, gain), 2, 10, 1, budget)
    weights, up, gains = cells(source_outage, gain, 150)
    powers = np.append(0, np.geomspace(0.01, 30, 40))  # the first choice is the source
    source = up * (powers == 0)
    bits_out = np.log2(1 + np.outer(gains, powers))
    optimum = best_by_lp(weights, 2 * source, bits_out, powers + 10 * source, budget)
    assert best.case == case
    assert best.throughput == pytest.approx(optimum, rel=3e-3)  # the program's cells and levels


def test_the_solution_of_lemma_9_satisfies_the_printed_equation():
    source, relay = linear(np.random.default_rng(0).uniform([10, -10], [30, 20], (20, 2)).T)
    best = theory.rayleigh_mixed_rate(source, relay)
    up, bits = np.exp(-3 / source), 2 * best.rate_ratio
    above = np.exp(-(2**bits - 1) / relay)
    tails = (1 - up) * special.exp1(1 / relay) + up * special.exp1(2**bits / relay)
    assert best.throughput == pytest.approx(2 * up * (1 - above), rel=1e-8)
    right = np.exp(1 / relay) / math.log(2) * tails + above * up * bits
    assert best.throughput == pytest.approx(right, rel=1e-8)


def test_the_solution_of_lemma_10_satisfies_the_printed_equations():
    snr = linear(np.arange(-5, 31, 5))
    best = theory.rayleigh_power_control(snr, snr, source_gain=10)
    up, low, high = np.exp(-3 / (10 * snr)), best.cutoff, best.threshold
    bits = (1 - up) * special.exp1(low) + up * (
        special.exp1(high) + np.log(high / low) / np.e**high
    )
    relay = (1 - up) * (np.exp(-low) / low - special.exp1(low))
    relay += up * (np.exp(-high) / low - special.exp1(high))
    assert best.throughput == pytest.approx(2 * up * -np.expm1(-high), rel=1e-8)
    assert best.throughput == pytest.approx(bits / math.log(2), rel=1e-8)
    assert relay + snr * up * -np.expm1(-high) == pytest.approx(snr, rel=1e-8)
    lambert = special.lambertw(-np.exp(low * snr - 2 * best.rate_ratio - 1)).real
    assert high == pytest.approx(-low / lambert, rel=1e-8)


@pytest.mark.parametrize(("source_power", "budget"), [(10, 10), (10, 3), (1, 10)])
def test_the_price_of_power_is_the_slope_of_the_throughput(source_power, budget):
    best = theory.rayleigh_power_control(source_power, budget * np.exp([-1e-4, 0, 1e-4]))
    slope = (best.throughput[2] - best.throughput[0]) / 2e-4
    assert best.power_price[1] == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize(("source_db", "relay_db"), list(itertools.product([0, 80], [-30, 20, 80])))
def test_the_closed_forms_equal_quadrature_at_extreme_snrs(source_db, relay_db):
    source, relay = linear([source_db, relay_db])
    general = SlotLaw.independent(stats.expon(scale=source), stats.expon(scale=relay), 2)
    quick = theory.rayleigh_law(source, relay)
    for result in (
        lambda law: theory.mixed_rate_optimum(law, 2).throughput,
        lambda law: theory.power_control_optimum(law, 2, source, relay, relay).throughput,
        lambda law: theory.conventional_1_power(law, 2, source, relay, relay).throughput,
    ):
        assert result(quick) == pytest.approx(result(general), rel=1e-8, abs=0)


def test_the_schemes_are_finite_and_in_order_from_minus_30_to_80_db():
    snr = linear(np.arange(-30, 81, 5))
    for gain in (1, 1e4):
        success = np.exp(-3 / (gain * snr))
        power = theory.rayleigh_power_control(snr, snr, source_gain=gain).throughput
        mixed = theory.rayleigh_mixed_rate(gain * snr, snr).throughput
        turns = theory.conventional_1_mixed(success, theory.rayleigh_capacity(snr)).throughput
        order = np.stack([0 * snr, turns, mixed, power, 2 * success])
        assert (order[:-1] <= order[1:] * (1 + 1e-9)).all()
        assert (np.diff(order) >= 0).all()


@pytest.mark.parametrize("snr_db", [-30, -27.7, -27.8, 0, 80])
def test_the_mean_capacity_is_its_integral(snr_db):
    snr = linear(snr_db)
    nats, _ = integrate.quad(lambda x: np.log1p(snr * np.e**x) * np.exp(x - np.e**x), -60, 5)
    assert theory.rayleigh_capacity(snr) == pytest.approx(nats / math.log(2), rel=1e-8)
    law = law_with(0.3, stats.expon(scale=snr))
    assert theory.mean_capacity(law) == pytest.approx(nats / math.log(2), rel=1e-8)


def test_a_budget_far_below_the_source_power_goes_to_the_source():
    best = theory.rayleigh_power_control(1e8, 1e-3)
    assert best.case == 3
    assert best.throughput == pytest.approx(2e-11, rel=1e-8, abs=0)


def test_a_source_that_is_never_up_gives_no_throughput():
    law = law_with(1, stats.expon())
    assert theory.mixed_rate_optimum(law, 2).throughput == 0
    assert theory.power_control_optimum(law, 2, 10, 1, 10).throughput == 0
    assert theory.conventional_1_power(law, 2, 10, 1, 10).throughput == 0


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.rayleigh_mixed_rate(10, [1, -3]), "relay_snr"),
        (lambda: theory.rayleigh_power_control(10, math.nan), "power_budget"),
        (lambda: theory.rayleigh_power_control(-5, 10), "source_power"),
        (lambda: theory.rayleigh_power_control(10, 10, relay_gain=0), "relay_gain"),
        (lambda: theory.conventional_1_power(theory.rayleigh_law(1, 1), 2, 1, 1, -1), "budget"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, named):
    with pytest.raises(ValueError, match=named):
        call()
