"""`optimal`: Theorems 2, 7 and 8, the best that an unlimited buffer and delay allow."""

import math
from typing import Any

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.protocols.common import alive_share, by_formula, filled_in, require_peak
from relay_baselines.theory.mixed_rate import least_peak_power, tie_band
from relay_baselines.theory.tails import TINY
from relay_gym import Metrics, Scenario
from relay_gym.channels.feed import MAX_CAPACITY
from relay_gym.channels.identity import has_independent_slots, law_of, per_scenario
from relay_gym.scenario import as_scenario
from relay_gym.support import LN2


def selection(case: int, coin: float) -> list[list[float]]:
    """Pr{d_i = 1} by [O_S][O_R] in a case of Theorem 2.

    With both links down the source is chosen, since the relay might discard a packet.
    """
    cases: dict[int, list[list[float]]] = {
        1: [[0, 1], [0, coin]],
        2: [[0, 1], [coin, 1]],
        3: [[0, coin], [0, 0]],
    }
    return cases[case]


@per_scenario
def states_of(scenario: Scenario) -> theory.LinkStates:
    return theory.LinkStates.of(scenario)


@per_scenario
def theorem_2(scenario: Scenario) -> tuple[theory.FixedRateOptimum, Metrics]:
    states, rates = states_of(scenario), (scenario.source_rate, scenario.relay_rate)
    best = theory.fixed_rate_optimum(states, *rates)
    sending, queue = best.throughput / scenario.relay_rate, math.inf
    if best.case == 3:  # Lemma 1, whose queue is stable
        if rates[0] == rates[1] and has_independent_slots(scenario):
            queue = theory.delay_limited(states, 2, 0.0, rate=rates[0]).mean_queue
        else:
            sending = queue = math.nan
    power = scenario.source_snr * best.throughput / rates[0] + scenario.relay_snr * sending
    return best, by_formula(best.throughput, power, best.outage, queue)


@per_scenario
def theorem_7(scenario: Scenario) -> tuple[theory.MixedRateOptimum, Metrics]:
    law = law_of(scenario)
    best = theory.mixed_rate_optimum(law, scenario.source_rate)
    if best.case == 2:
        return best, by_formula(best.throughput, power=math.nan, mean_queue=math.nan)
    share = best.throughput / scenario.source_rate
    # The source takes the slots with a dead relay link first, and the relay is silent in the rest.
    taken = max(0.0, share - law.source_success * float(law.relay_given_up.below(TINY)))
    power = share * scenario.source_snr + (alive_share(law) - taken) * scenario.relay_snr
    return best, by_formula(best.throughput, power)


@per_scenario
def theorem_8(scenario: Scenario) -> tuple[theory.PowerControlOptimum, Metrics]:
    powers = (scenario.source_snr, scenario.relay_snr, scenario.power_budget)
    best = theory.power_control_optimum(law_of(scenario), scenario.source_rate, *powers)
    queue = math.nan if best.case == 2 else math.inf
    return best, by_formula(best.throughput, scenario.power_budget, mean_queue=queue)


def unlimited_optimum(scenario: Any) -> tuple[Metrics, float]:
    """The metrics of Theorem 2, 7 or 8, and the optimal price of a unit of `power_cost`.

    They follow from the channel's joint law, whatever the scenario's buffer, delay limit, peak
    power, power levels and `outdated_csi`. Where the source's link is the bottleneck, the queue is
    stable and often empty. Unless Lemma 6 applies, its mean, the delay and the power are then NaN,
    for want of a formula. Theorem 8 gives the budget as its power, which the relay then does not
    use up.
    """
    scenario = as_scenario(scenario)
    if scenario.mode == "power":
        best, metrics = theorem_8(scenario)
        return metrics, float(best.power_price)
    return (theorem_2 if scenario.mode == "fixed" else theorem_7)(scenario)[1], 0.0


def fixed(scenario: Scenario, **given: Any) -> Baseline:
    best, metrics = theorem_2(scenario)
    # In case 3 a coin that always picks the relay is Lemma 1: as fast, and the queue stays short.
    found = {"coin": 1.0 if best.case == 3 else float(best.coin)}
    settings = filled_in(given, found)
    known: Metrics | None = metrics if settings == found else None
    if best.case == 3 and settings["coin"] == best.coin:
        slots = (
            scenario.source_snr / scenario.source_rate + scenario.relay_snr / scenario.relay_rate
        )
        known = by_formula(best.throughput, best.throughput * slots, best.outage)
    if best.case == 2 and not scenario.retransmit:  # silencing the source costs a packet
        known = None
    known = None if scenario.outdated_csi else known
    label = "Lemma 1" if best.case == 3 and settings == found else "Theorem 2"
    table = rules.table(scenario, selection(int(best.case), settings["coin"]))
    made = scenario, rules.look_up, table
    return Baseline("optimal", label, *made, settings=settings, theory=known)


def _threshold(snr: float, floor: float, coin: float) -> rules.Threshold:
    low, high = (math.log1p(edge) / LN2 for edge in tie_band(snr, floor))
    return rules.Threshold(low, high, coin)


def rate_threshold(scenario: Scenario, rate_ratio: float, coin: float) -> rules.Threshold:
    """The parameters of Theorem 7's rule for this ρ."""
    bits = min(rate_ratio * scenario.source_rate, 2 * MAX_CAPACITY)
    return _threshold(math.expm1(bits * LN2), TINY, coin)


def mixed(scenario: Scenario, **given: Any) -> Baseline:
    best, metrics = theorem_7(scenario)
    found = filled_in({}, {"rate_ratio": float(best.rate_ratio), "coin": best.coin})
    settings = filled_in(given, found)
    threshold = rate_threshold(scenario, settings.get("rate_ratio", math.inf), settings["coin"])
    known = metrics if settings == found else None
    made = scenario, rules.rate_threshold, threshold
    return Baseline("optimal", "Theorem 7", *made, settings=settings, theory=known)


def power(scenario: Scenario, **given: Any) -> Baseline:
    best, metrics = theorem_8(scenario)
    cutoff = best.cutoff
    if best.case == 2 and 1 / cutoff > scenario.peak_power:  # less than the whole budget will do
        least = least_peak_power(law_of(scenario), scenario.source_rate, scenario.relay_snr)
        cutoff = 1 / max(least, scenario.peak_power)
    found = filled_in({}, {"cutoff": cutoff, "threshold": best.threshold, "coin": best.coin})
    settings = filled_in(given, found)
    level, snr = 1 / settings["cutoff"], scenario.relay_snr
    require_peak("Theorem 8", scenario, level)
    threshold = _threshold(
        settings.get("threshold", math.inf) * snr, settings["cutoff"] * snr, settings["coin"]
    )
    filling = rules.WaterFilling(threshold, rules.Water(level, snr))
    known = metrics if settings == found else None
    made = scenario, rules.water_filling, filling
    return Baseline("optimal", "Theorem 8", *made, settings=settings, theory=known)


BY_MODE = {"fixed": fixed, "mixed": mixed, "power": power}
