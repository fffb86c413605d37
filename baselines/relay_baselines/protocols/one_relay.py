"""The baselines of one relay whose settings follow from formulas.

`optimal` is Theorem 2, 7 or 8: the best that an unlimited buffer and delay allow. In the
conventional schemes, the source and the relay take turns by the clock. `greedy` and `random` are
the floors that any agent should clear.
"""

import math

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.theory.links import TINY, Numbers
from relay_baselines.theory.mixed_rate import least_peak_power, tie_band
from relay_gym import Metrics, Scenario, SlotLaw
from relay_gym.channels.feed import MAX_CAPACITY
from relay_gym.channels.identity import has_independent_slots, law_of, per_scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.metrics import ROUNDING, full_rate
from relay_gym.policies.rules import Rule
from relay_gym.problem import ratio
from relay_gym.scenario import as_scenario
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support import LN2


def relay_probabilities(case: int, coin: float) -> list[list[float]]:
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
            queue = float(theory.delay_limited(states, 2, 0.0, rate=rates[0]).mean_queue)
        else:
            sending = queue = math.nan
    power = scenario.source_snr * best.throughput / rates[0] + scenario.relay_snr * sending
    return best, by_formula(best.throughput, power, best.outage, queue)


@per_scenario
def theorem_7(scenario: Scenario) -> tuple[theory.MixedRateOptimum[float], Metrics]:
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
def theorem_8(scenario: Scenario) -> tuple[theory.PowerControlOptimum[float], Metrics]:
    powers = (scenario.source_snr, scenario.relay_snr, scenario.power_budget)
    best = theory.power_control_optimum(law_of(scenario), scenario.source_rate, *powers)
    queue = math.nan if best.case == 2 else math.inf
    return best, by_formula(best.throughput, scenario.power_budget, mean_queue=queue)


def unlimited_optimum(scenario: object) -> tuple[Metrics, float]:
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


def optimal_fixed(scenario: Scenario, **given: float) -> Baseline:
    best, metrics = theorem_2(scenario)
    # In case 3 a coin that always picks the relay is Lemma 1: as fast, and the queue stays short.
    found = {"coin": 1.0 if best.case == 3 else float(best.coin)}
    settings = _filled_in(given, found)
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
    table = rules.table(scenario, relay_probabilities(int(best.case), settings["coin"]))
    made = scenario, rules.look_up, table
    return Baseline("optimal", label, *made, settings=settings, theory=known)


def _threshold(snr: float, floor: float, coin: float) -> rules.Threshold:
    low, high = (math.log1p(edge) / LN2 for edge in tie_band(snr, floor))
    return rules.Threshold(low, high, coin)


def rate_threshold(scenario: Scenario, rate_ratio: float, coin: float) -> rules.Threshold:
    """The parameters of Theorem 7's rule for this ρ."""
    bits = min(rate_ratio * scenario.source_rate, 2 * MAX_CAPACITY)
    return _threshold(math.expm1(bits * LN2), TINY, coin)


def optimal_mixed(scenario: Scenario, **given: float) -> Baseline:
    best, metrics = theorem_7(scenario)
    found = _filled_in({}, {"rate_ratio": float(best.rate_ratio), "coin": best.coin})
    settings = _filled_in(given, found)
    threshold = rate_threshold(scenario, settings.get("rate_ratio", math.inf), settings["coin"])
    known = metrics if settings == found else None
    made = scenario, rules.rate_threshold, threshold
    return Baseline("optimal", "Theorem 7", *made, settings=settings, theory=known)


def optimal_power(scenario: Scenario, **given: float) -> Baseline:
    best, metrics = theorem_8(scenario)
    cutoff = best.cutoff
    if best.case == 2 and 1 / cutoff > scenario.peak_power:  # less than the whole budget will do
        least = least_peak_power(law_of(scenario), scenario.source_rate, scenario.relay_snr)
        cutoff = 1 / max(least, scenario.peak_power)
    found = _filled_in({}, {"cutoff": cutoff, "threshold": best.threshold, "coin": best.coin})
    settings = _filled_in(given, found)
    level, snr = 1 / settings["cutoff"], scenario.relay_snr
    _require_peak("Theorem 8", scenario, level)
    threshold = _threshold(
        settings.get("threshold", math.inf) * snr, settings["cutoff"] * snr, settings["coin"]
    )
    filling = rules.WaterFilling(threshold, rules.Water(level, snr))
    known = metrics if settings == found else None
    made = scenario, rules.water_filling, filling
    return Baseline("optimal", "Theorem 8", *made, settings=settings, theory=known)


BY_MODE = {"fixed": optimal_fixed, "mixed": optimal_mixed, "power": optimal_power}


@per_scenario
def _best_schedule(scenario: Scenario) -> tuple[dict[str, float], Metrics]:
    law, rate = law_of(scenario), scenario.source_rate
    if scenario.mode == "power":
        powers = (scenario.source_snr, scenario.relay_snr, scenario.power_budget)
        best = theory.conventional_1_power(law, rate, *powers, peak_power=scenario.peak_power)
        found = {"source_share": float(best.source_share), "cutoff": float(best.cutoff)}
        return found, by_formula(best.throughput, best.power)
    if scenario.mode == "fixed":
        best = theory.conventional_1(states_of(scenario), rate, scenario.relay_rate)
        sending = best.throughput / scenario.relay_rate
    else:
        best = theory.conventional_1_mixed(law.source_success, theory.mean_capacity(law), rate)
        sending = (1 - best.source_share) * alive_share(law)
    power = scenario.source_snr * best.throughput / rate + scenario.relay_snr * sending
    found = {"source_share": float(best.source_share)}
    if scenario.outdated_csi:  # then a node sends in every slot of its turn
        power = scenario.relay_snr + best.source_share * (scenario.source_snr - scenario.relay_snr)
    return found, by_formula(best.throughput, power, best.outage)


def _unlimited_buffer(scenario: Scenario) -> dict[str, object]:
    """The changes that give a scenario an unlimited buffer which keeps every packet."""
    needs: dict[str, object] = {"buffer_size": None}
    if scenario.arrival_credit:
        needs["arrival_credit"] = 0.0
    if scenario.initial_queue == "uniform":
        needs["initial_queue"] = 0.0
    if not scenario.retransmit:
        needs["retransmit"] = True
    return needs


def conventional_1(scenario: Scenario, frame: int = EPISODE_SLOTS, **given: float) -> Baseline:
    """The paper's one endless frame, repeated at a finite length. Leftover bits carry over."""
    found, metrics = _best_schedule(scenario)
    settings = _filled_in(given, found)
    schedule = rules.Schedule(frame, settings["source_share"] * frame)
    rule: Rule = rules.take_turns
    parameters: object = schedule
    label = "Conventional Relaying 1"
    if scenario.mode == "power":
        water = rules.Water(1 / settings["cutoff"], scenario.relay_snr)
        _require_peak(label, scenario, water.level)
        rule, parameters = rules.take_turns_filling, rules.FilledSchedule(schedule, water)
    return Baseline(
        "conventional_1",
        label,
        scenario,
        rule,
        parameters,
        scheduled=True,
        settings=settings | {"frame": frame},
        needs=_unlimited_buffer(scenario),
        theory=metrics if settings == found else None,
    )


def conventional_2(scenario: Scenario) -> Baseline:
    """One slot for the source, then as many for the relay as a packet takes: one, in the paper."""
    link = slot_parameters(scenario)
    turns = math.ceil((link.source_rate - link.tolerance) / link.relay_rate)
    return Baseline(
        "conventional_2",
        "Conventional Relaying 2",
        scenario,
        rules.take_turns,
        rules.Schedule(1 + turns, 1.0),
        scheduled=True,
        needs={"retransmit": False},
        theory=_conventional_2_metrics(scenario, turns)
        if has_independent_slots(scenario)
        else None,
    )


def _conventional_2_metrics(scenario: Scenario, turns: int) -> Metrics:
    states, rate = states_of(scenario), scenario.source_rate
    paper = theory.conventional_2(states, rate)
    packets = float(states.source_success) / (1 + turns)  # that arrive in a slot
    throughput = float(paper.throughput) * 2 / (1 + turns)
    unused = 1 - rate / (1 + turns) / full_rate(scenario)  # 0 if the rates fit the turns
    queue = packets * turns * (rate - scenario.relay_rate * (turns - 1) / 2)
    sent = 1 / (1 + turns) if scenario.outdated_csi else packets  # by the source
    return Metrics(
        throughput=throughput,
        outage=unused + (1 - unused) * float(paper.outage),
        delay=ratio(queue, packets * rate),
        mean_queue=queue,
        power=sent * scenario.source_snr + packets * turns * scenario.relay_snr,
        dropped=packets * rate * float(states.relay_outage),
    )


def _budget(scenario: Scenario) -> float:
    """Γ, or the highest power level within it."""
    if scenario.power_levels is None:
        return scenario.power_budget
    levels = RelayActions(scenario).powers
    return float(levels[levels <= scenario.power_budget * (1 + ROUNDING)].max())


def greedy(scenario: Scenario) -> Baseline:
    """Forward whenever the buffer holds data and the relay's link can carry some."""
    forward = [0, 1] if scenario.mode == "fixed" else [1, 1]
    table = rules.table(scenario, [[[0, 0]], [forward], [forward]], _budget(scenario))
    return Baseline("greedy", "Forward whenever possible", scenario, rules.look_up, table)


def random(scenario: Scenario) -> Baseline:
    """Choose the link by a fair coin."""
    table = rules.table(scenario, 0.5, _budget(scenario))
    return Baseline("random", "Fair coin", scenario, rules.look_up, table)


def alive_share(law: SlotLaw) -> float:
    """Pr{r > 0}. A trace may hold slots with a dead link, in which the relay spends no power."""
    return float(sum(share * snr.above(TINY) for share, snr in law.branches()))


def by_formula(
    throughput: Numbers,
    power: Numbers,
    outage: Numbers | None = None,
    mean_queue: Numbers = math.inf,
    dropped: Numbers = 0.0,
) -> Metrics:
    """Metrics of a protocol that discards nothing. NaN stands for what has no formula."""
    return Metrics(
        throughput=float(throughput),
        outage=None if outage is None else float(outage),
        delay=float(mean_queue) / float(throughput) if throughput > 0 else 0.0,
        mean_queue=float(mean_queue) if throughput > 0 else 0.0,
        power=float(power) if throughput > 0 or dropped > 0 else 0.0,
        dropped=float(dropped),
    )


def _require_peak(what: str, scenario: Scenario, peak: float) -> None:
    """Refuse water-filling that the scenario's actions could only clip or round."""
    if scenario.power_levels is not None:
        raise ValueError(
            f"{what} needs a continuous power: set power_levels=None, or use the 'exact' baseline"
        )
    if peak > scenario.peak_power * (1 + 1e-12):
        needed = math.ceil(1000 * math.log10(peak)) / 100
        raise ValueError(
            f"{what} needs peak_power_db of at least {needed:.2f}, "
            f"and the scenario has {10 * math.log10(scenario.peak_power):.2f}"
        )


def _filled_in(given: dict[str, float], found: dict[str, float]) -> dict[str, float]:
    """The settings that were found, under those given by hand. "Never" is left out."""
    return {name: value for name, value in (found | given).items() if value != math.inf}
