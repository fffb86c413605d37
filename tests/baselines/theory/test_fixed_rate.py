"""Section III, and the conventional schemes at fixed rates."""

import itertools

import numpy as np
import pytest

from relay_baselines import theory
from relay_baselines.theory import LinkStates


def rayleigh(snr_db, source_gain=1.0, relay_gain=1.0, rates=(2, 2)):
    snr = 10 ** (np.asarray(snr_db) / 10)
    return LinkStates.rayleigh(snr * source_gain, snr * relay_gain, *rates)


@pytest.mark.parametrize(
    ("snr_db", "gains", "rates", "case", "throughput"),
    [
        (10, (1, 1), (2, 2), 1, 0.932824805),
        (10, (10, 0.1), (2, 2), 2, 0.099574137),
        (10, (0.1, 10), (2, 2), 3, 0.099574137),
        (15, (1, 1), (3, 1), 1, 0.745364150),
    ],
)
def test_theorem_2_gives_the_reference_values(snr_db, gains, rates, case, throughput):
    best = theory.fixed_rate_optimum(rayleigh(snr_db, *gains, rates), *rates)
    assert best.case == case
    assert best.throughput == pytest.approx(throughput, rel=1e-8)


def test_theorem_2_and_lemma_2_equal_a_linear_program_for_dependent_links_too(best_by_lp):
    rng, cases = np.random.default_rng(0), set()
    for _ in range(60):
        states, (source, relay) = rng.dirichlet([0.7] * 4), rng.uniform(0.1, 4, 2)
        best = theory.fixed_rate_optimum(LinkStates(*states), source, relay)
        bits_in = np.outer([0, 0, source, source], [1, 0])
        optimum = best_by_lp(states, bits_in, np.outer([0, relay, 0, relay], [0, 1]))
        assert best.throughput == pytest.approx(optimum, rel=1e-9)
        assert best.outage == pytest.approx(1 - optimum * (1 / source + 1 / relay), abs=1e-9)
        cases.add(int(best.case))
    assert cases == {1, 2, 3}


def test_the_cases_and_coins_of_theorem_2_are_the_printed_ones():
    rng = np.random.default_rng(1)
    (ps, pr), (s, r) = rng.uniform(size=(2, 500)), rng.uniform(0.1, 4, (2, 500))
    best = theory.fixed_rate_optimum(LinkStates.independent(ps, pr), s, r)
    case = np.select([pr > r / (r + s * (1 - ps)), ps > s / (s + r * (1 - pr))], [2, 3], 1)
    coins = [
        (s * (1 - ps) - (1 - pr) * ps * r) / ((1 - ps) * (1 - pr) * (s + r)),
        (s * (1 - ps) * pr - (1 - pr) * r) / ((1 - ps) * pr * s),
        s * (1 - ps) / (r * (1 - pr) * ps),
    ]
    assert set(case) == {1, 2, 3}
    assert best.case.tolist() == case.tolist()
    assert best.coin == pytest.approx(np.choose(case - 1, coins), rel=1e-9)


@pytest.mark.parametrize(("ps", "pr"), list(itertools.product([0, 1], repeat=2)))
def test_links_that_are_always_up_or_always_down_give_all_or_nothing(ps, pr):
    states, works = LinkStates.independent(ps, pr), ps == pr == 0
    best = theory.fixed_rate_optimum(states)
    assert 0 <= best.coin <= 1
    for result in (best, theory.conventional_1(states), theory.conventional_2(states)):
        assert (result.throughput, result.outage) == (works, not works)


def test_tiny_throughputs_and_outages_keep_their_digits_from_minus_30_to_80_db():
    snr_db = np.arange(-30.0, 81.0)
    depth = 3 / 10 ** (snr_db / 10)
    up, down = np.exp(-depth), -np.expm1(-depth)
    states = rayleigh(snr_db)
    for result, throughput, outage in [
        (theory.fixed_rate_optimum(states), up * (2 - up), down**2),
        (theory.conventional_1(states), up, down),
        (theory.conventional_2(states), up**2, down * (2 - down)),
    ]:
        assert result.throughput == pytest.approx(throughput, rel=1e-11, abs=1e-300)
        assert result.outage == pytest.approx(outage, rel=1e-11, abs=0)


def test_equal_links_get_a_fair_coin_at_any_snr():
    assert theory.fixed_rate_optimum(rayleigh(np.arange(-30, 81))).coin == pytest.approx(0.5)


def test_the_diversity_is_two_against_the_conventional_one():
    states = rayleigh([70, 80], source_gain=0.1)
    schemes = (theory.fixed_rate_optimum, theory.conventional_1, theory.conventional_2)
    slopes = [-np.diff(np.log10(scheme(states).outage))[0] for scheme in schemes]
    assert slopes == pytest.approx([2, 1, 1], abs=1e-5)


def test_the_high_snr_limits_are_those_of_the_exact_formulas():
    best = theory.fixed_rate_optimum(rayleigh(80, 0.1, 1, (3, 1)), 3, 1)
    assert theory.high_snr_throughput(3, 1) == pytest.approx(best.throughput, rel=1e-12)
    assert theory.high_snr_outage(1e7, 1e8, 3, 1) == pytest.approx(best.outage, rel=1e-5, abs=0)
    for scheme, exact in [(1, theory.conventional_1), (2, theory.conventional_2)]:
        limit = theory.conventional_high_snr_outage(scheme, 1e7, 1e8)
        assert limit == pytest.approx(exact(rayleigh(80, 0.1)).outage, rel=1e-5, abs=0)


def test_the_trade_off_is_the_slope_of_the_outage_when_the_rates_grow_with_the_snr():
    gain, snr = np.array([0.1, 0.25, 0.4]), np.array([[1e50], [1e51]])
    rate = 2 * gain * np.log2(1 + snr)
    outage = theory.fixed_rate_optimum(LinkStates.rayleigh(snr, snr, rate, rate), rate, rate).outage
    assert theory.diversity_gain(gain) == pytest.approx(np.log10(outage[0] / outage[1]), abs=1e-6)


@pytest.mark.parametrize("target", [0.2, 1, 3])
def test_no_other_rates_of_the_same_throughput_have_less_outage_at_high_snr(target):
    source = target * np.linspace(1.2, 5, 3801)
    relay = source * target / (source - target)
    states = rayleigh(90, 0.1, 5, (source, relay))
    least = theory.fixed_rate_optimum(states, source, relay).outage.argmin()
    assert theory.best_rates(target) == pytest.approx((source[least], relay[least]), rel=1e-3)


def test_no_share_of_the_slots_beats_that_of_conventional_relaying_1():
    best = theory.conventional_1(LinkStates.independent(0.3, 0.6), 3, 1)
    share = np.linspace(0, 1, 10**6)
    throughput = np.minimum(share * 0.7 * 3, (1 - share) * 0.4)
    assert best.source_share == pytest.approx(share[throughput.argmax()], abs=1e-5)
    assert best.throughput == pytest.approx(throughput.max(), abs=1e-5)
    assert best.outage == pytest.approx(1 - best.throughput / 0.75)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: LinkStates.independent(1.2, 0.1), "source_outage"),
        (lambda: LinkStates.independent(0.1, [0.5, np.nan]), "relay_outage"),
        (lambda: LinkStates.rayleigh(-5, 10), "source_snr.*not dB"),
        (lambda: LinkStates.rayleigh(10, 10, 2, -1), "relay_rate"),
        (lambda: theory.fixed_rate_optimum(rayleigh(10), -2, 2), "source_rate"),
        (lambda: theory.conventional_high_snr_outage(3, 10, 10), "scheme must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, named):
    with pytest.raises(ValueError, match=named):
        call()


def test_the_formulas_use_the_rates_that_the_states_were_made_for():
    unequal, equal = rayleigh(10, rates=(1, 3)), rayleigh(10, rates=(3, 3))
    for states in (unequal, LinkStates.of({"source_rate": 1, "relay_rate": 3})):
        assert theory.fixed_rate_optimum(states).throughput == pytest.approx(
            0.75 * (1 - (1 - np.exp(-0.1)) * (1 - np.exp(-0.7)))
        )
        assert theory.conventional_1(states) == theory.conventional_1(states, 1, 3)
    assert theory.conventional_2(equal).throughput == pytest.approx(1.5 * np.exp(-1.4))
    assert theory.delay_limited(equal, 1, 0.5, 9) == theory.delay_limited(equal, 1, 0.5, 9, 3)
    with pytest.raises(ValueError, match="needs S_0 = R_0"):
        theory.delay_limited(unequal, 1, 0.5)
    with pytest.raises(TypeError, match="states must be LinkStates"):
        theory.fixed_rate_optimum(0.3, 0.2)
