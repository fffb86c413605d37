"""Where the paper is wrong: the printed formula beside the truth, as the manual lists them."""

import math

import numpy as np
import pytest
from scipy import optimize, special

from relay_baselines import theory
from relay_baselines.theory import LinkStates

PS, PR, PC, SIZE = 0.3, 0.2, 0.6, 4
STATES = LinkStates.independent(PS, PR)


def six_places(value):
    return pytest.approx(value, abs=5e-7)


def test_theorem_3_lacks_the_rate_in_the_throughput_of_case_1(chain):
    p, q = (1 - PS) * (1 - PR) * PC + PS * (1 - PR), PS * PR
    rises, falls = (1 - p - q) ** (SIZE - 1), p ** (SIZE - 1)
    top = (1 - PS) * p * rises + falls * (PS * (1 - p - q) + q * (2 * p + q) - p - q)
    bottom = falls * ((2 - PS) * PS - 2 * p * (1 - q) - (2 - q) * q) + (1 - PS) ** 2 * rises
    assert (1 - PS) * top / bottom == six_places(0.436031)
    assert chain(PS, PR, 1, PC, SIZE).throughput == six_places(0.872061)
    assert theory.delay_limited(STATES, 1, PC, SIZE).throughput == six_places(0.872061)


def test_the_other_formulas_of_theorem_3_are_right_as_printed(chain):
    p, q, n = (1 - PS) * (1 - PR) * PC + PS * (1 - PR), PS * PR, SIZE
    drift, rise, up = 2 * p + q - 1, 1 - p - q, 1 - PS

    first = chain(PS, PR, 1, PC, n)
    total = p ** (n - 1) * (2 * p * (1 - q) + q * (2 - q) - PS * (2 - PS)) - rise ** (n - 1) * up**2
    queue = [p ** (n - 1) * (PS - q), p ** (n - 1) * up]
    queue += [p ** (n - k) * up**2 * rise ** (k - 2) for k in range(2, n + 1)]
    top = p ** (n - 1) * ((2 * p + q) ** 2 - p - q - PS * (3 * p + q - 1))
    top -= up * rise ** (n - 1) * (n * drift + p)
    sent = p ** (n - 1) * (PS * (p + q - 1) - q * (2 * p + q) + p + q) - up * p * rise ** (n - 1)
    assert first.queue == pytest.approx(drift * np.array(queue) / total)
    assert first.mean_queue == pytest.approx(2 * up / drift * top / total)
    assert first.delay == pytest.approx(top / drift / sent)

    second = chain(PS, PR, 2, PC, n)
    total = p**n * (2 * p + q - PS) - up * rise**n
    queue = [p**n] + [up * p ** (n - k) * rise ** (k - 1) for k in range(1, n + 1)]
    top = p ** (n + 1) - rise**n * (n * drift + p)
    assert second.queue == pytest.approx(drift * np.array(queue) / total)
    assert second.mean_queue == pytest.approx(2 * up / drift * top / total)
    assert second.delay == pytest.approx(top / drift / p / (p**n - rise**n))
    assert second.throughput == pytest.approx(2 * up * p * (p**n - rise**n) / total)


@pytest.mark.parametrize(
    ("protocol", "printed", "true"),
    [(1, 0.139653, 0.127939), (2, 0.160616, 0.153142), (3, 0.183657, 0.224386)],
)
def test_theorem_4_miscounts_the_wasted_slots(chain, protocol, printed, true):
    queue = chain(PS, PR, protocol, PC, SIZE)
    at_full = (
        (1 - PS) * PR * (1 - PC) if protocol == 3 else (1 - PS) * PR + (1 - PS * PR) * (1 - PC)
    )
    between = 1 - queue.empty - queue.full
    assert PS * queue.empty + PS * PR * between + at_full * queue.full == six_places(printed)
    assert queue.outage == six_places(true)
    assert theory.delay_limited(STATES, protocol, PC, SIZE).outage == six_places(true)


@pytest.mark.parametrize("protocol", [1, 2, 3])
def test_lemma_8_omits_the_slots_in_which_protocol_3_silences_the_source(chain, protocol):
    queue = chain(PS, PR, protocol, PC, 80)
    printed = PS * queue.empty + PS * PR * (1 - queue.empty)
    omitted = (1 - PS) * PR * PC * (1 - queue.empty) if protocol == 3 else 0
    assert theory.delay_limited(STATES, protocol, PC).outage == pytest.approx(printed + omitted)
    assert queue.outage == pytest.approx(printed + omitted)
    if protocol == 3:
        assert (printed, queue.outage) == six_places((0.183657, 0.224377))


def filled_power(cutoff):
    return math.exp(-cutoff) / cutoff - special.exp1(cutoff)


def test_lemma_10_drops_the_power_of_the_source():
    """At γ_S = Γ = 5 dB the printed λ_t overspends."""
    snr = 10**0.5
    up = math.exp(-3 / snr)
    printed = optimize.brentq(lambda cutoff: (1 - up) * filled_power(cutoff) - snr, 1e-3, 10)
    assert (1 - up) * filled_power(printed) + snr * up == pytest.approx(1.387 * snr, rel=1e-3)
    best = theory.rayleigh_power_control(snr, snr)
    assert best.case == 2
    assert (printed, best.cutoff) == six_places((0.130094, 0.186798))
    assert (1 - up) * filled_power(best.cutoff) + snr * up == pytest.approx(snr)


def test_theorem_8_has_no_solution_under_a_tight_budget():
    up, budget = math.exp(-0.3), 10**0.5

    def surplus(low, high):
        relay = (1 - up) * special.exp1(low)
        relay += up * (special.exp1(high) + math.log(high / low) * math.exp(-high))
        return 2 * up * -math.expm1(-high) - relay / math.log(2)

    def spent(low):
        high = optimize.brentq(lambda high: surplus(low, high), low * (1 - 1e-9), 50)
        relay = (1 - up) * filled_power(low) + up * (math.exp(-high) / low - special.exp1(high))
        return relay + 10 * up * -math.expm1(-high)

    # Past this λ no G ≥ λ balances the buffer, and up to it every balanced pair overspends.
    last = optimize.brentq(lambda low: surplus(low, low), 0.01, 5)
    assert min(map(spent, np.linspace(0.02, last, 50))) == pytest.approx(1.2 * budget, rel=0.005)
    best = theory.rayleigh_power_control(10, budget)
    assert best.case == 3
    assert (best.throughput, best.cutoff, best.threshold) == six_places((0.56096, *[0.679305] * 2))


def test_case_2_of_theorem_8_needs_less_than_the_budget():
    budgets = np.array([1, 0.1, 0.07, 0.04])  # γ_S = 1, so γ_S (1 − P_S) = 0.0498
    best = theory.rayleigh_power_control(1, budgets)
    assert best.throughput[:2] == six_places([0.099574] * 2)
    assert best.case.tolist() == [2, 2, 1, 3]


@pytest.mark.parametrize(("snr_db", "share"), [(-5, 1.03), (-10, 0.44)])
def test_the_printed_constraint_of_conventional_relaying_1_misses_the_budget(snr_db, share):
    snr = 10 ** (snr_db / 10)
    up, law = math.exp(-3 / (10 * snr)), theory.rayleigh_law(10 * snr, 1)

    def spent(cutoff):
        rate = special.exp1(cutoff) / math.log(2)
        return (rate * snr * up + 2 * up * filled_power(cutoff)) / (rate + 2 * up)

    printed = theory.conventional_1_power(law, 2, snr, 1, snr, as_printed=True)
    assert up * snr + filled_power(printed.cutoff) == pytest.approx(2 * snr)
    assert spent(printed.cutoff) / snr == pytest.approx(share, abs=0.005)
    assert spent(theory.conventional_1_power(law, 2, snr, 1, snr).cutoff) == pytest.approx(snr)
