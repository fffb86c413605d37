"""`conventional_1` and `conventional_2`: the source and the relay take turns by the clock."""

import math
from typing import Any

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.protocols import rules
from relay_baselines.protocols.common import alive_share, by_formula, filled_in, require_peak
from relay_baselines.protocols.optimal import states_of
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import has_independent_slots, law_of, per_scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters
from relay_gym.metrics import full_rate
from relay_gym.problem import ratio
from relay_gym.scenario.ids import EPISODE_SLOTS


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


def _unlimited_buffer(scenario: Scenario) -> dict[str, Any]:
    """The changes that give a scenario an unlimited buffer which keeps every packet."""
    needs: dict[str, Any] = {"buffer_size": None}
    if scenario.arrival_credit:
        needs["arrival_credit"] = 0.0
    if scenario.initial_queue == "uniform":
        needs["initial_queue"] = 0.0
    if not scenario.retransmit:
        needs["retransmit"] = True
    return needs


def first(scenario: Scenario, frame: int = EPISODE_SLOTS, **given: Any) -> Baseline:
    """The paper's one endless frame, repeated at a finite length. Leftover bits carry over."""
    found, metrics = _best_schedule(scenario)
    settings = filled_in(given, found)
    schedule = rules.Schedule(frame, settings["source_share"] * frame)
    rule: Any = rules.take_turns
    parameters: Any = schedule
    label = "Conventional Relaying 1"
    if scenario.mode == "power":
        water = rules.Water(1 / settings["cutoff"], scenario.relay_snr)
        require_peak(label, scenario, water.level)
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


def second(scenario: Scenario) -> Baseline:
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
        theory=_second_metrics(scenario, turns) if has_independent_slots(scenario) else None,
    )


def _second_metrics(scenario: Scenario, turns: int) -> Metrics:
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
