"""Seeded random scenarios, and steep smooth policies like those that training makes."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_gym import Scenario
from relay_gym.channels.feed import Feed, make_channel
from relay_gym.dynamics.one_relay.slot import SlotParameters, relay_power, slot_parameters
from relay_gym.policies.rules import RulePolicy

MODES = ("fixed", "mixed", "power")


def scenario_of(seed: int) -> Scenario:
    """The modes take turns, with power mode twice in four, since it has most to go wrong."""
    rng = np.random.default_rng([2013, seed])

    def pick(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    def spread(low: float, high: float) -> float:
        return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.2g}")

    mode, snr_db = MODES[min(seed % 4, 2)], int(rng.integers(-5, 41))
    fields = {"mode": mode, "snr_db": snr_db}
    fields |= {"source_gain": spread(0.1, 10), "relay_gain": spread(0.1, 10)}
    # A rate that the link never carries makes every score 0, which tests nothing.
    mean = 10 ** (snr_db / 10) * fields["source_gain"]
    rates = [rate for rate in (0.1, 0.5, 1, 1.3, 2, 2.5, 3, 4, 5, 6) if 2**rate - 1 < 3 * mean]
    fields["source_rate"] = packet = pick(*rates[-7:])
    if mode == "fixed":
        mean = 10 ** (snr_db / 10) * fields["relay_gain"]
        rates = [rate for rate in (0.1, 0.5, 1, 2, 3, 4) if 2**rate - 1 < 3 * mean]
        fields |= {"relay_rate": pick(*rates), "retransmit": pick(True, True, True, False)}
    packets = pick(1, 1.5, 2, 3.3, 5, 10, 20, 60, None, None)
    fields["buffer_size"] = packets and round(packets * packet, 6)
    if mode == "power":
        fields["power_budget_db"] = snr_db + int(rng.integers(-10, 6))
        fields["power_levels"] = pick(None, None, None, 2, 2, 3, 5, 9)
    fading, shape = pick(
        ("rayleigh", None), ("nakagami", spread(0.5, 5)), ("rician", spread(1, 10))
    )
    scenario = Scenario(**fields, fading=fading, fading_shape=shape)
    if rng.random() < 0.5:
        return scenario
    return scenario.replace(max_delay=round(spread(1.3, 12) * _slots_to_forward(scenario), 1))


def _capacities(scenario: Scenario) -> Any:
    return Feed(make_channel(scenario), np.random.default_rng(0), 1).draw(4096).capacity


def _slots_to_forward(scenario: Scenario) -> float:
    """About how long a packet takes to leave."""
    sent = _capacities(scenario)
    if scenario.mode == "fixed":
        sent = (sent >= scenario.relay_rate) * min(scenario.relay_rate, scenario.source_rate)
    return max(1.0, scenario.source_rate / max(sent.mean(), 1e-3))


class Sigmoid(NamedTuple):
    params: SlotParameters
    levels: int
    steepness: float
    queue: float  # where the relay takes over, at the median capacity
    capacity: float
    bits_per_capacity: float
    if_source_down: float
    power: tuple[float, float, float]
    sampled: bool


def sigmoid_rule(
    p: Sigmoid, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    better = capacity - p.capacity
    lead = queue - p.queue + p.bits_per_capacity * better + p.if_source_down * (not source_up)
    relay = (1 + math.tanh(p.steepness * lead / 2)) / 2 if p.sampled else 1.0 * (lead > 0)
    level = math.tanh(p.power[0] + p.power[1] * better + p.power[2] * math.log1p(queue))
    if p.levels:
        level = 2 * round((level + 1) / 2 * (p.levels - 1)) / (p.levels - 1) - 1
    return relay, relay_power(p.params, level)


def steep_policy(scenario: Scenario, seed: int, sampled: bool) -> RulePolicy:
    """A sigmoid in the queue and the capacity, or if not `sampled`, its likeliest action."""
    rng = np.random.default_rng([2014, seed, sampled])
    packet = scenario.source_rate
    steepness = math.exp(rng.uniform(math.log(4), math.log(120))) / packet
    # A threshold that a blocked buffer cannot reach would stall it for longer than any simulation.
    highest = min((scenario.buffer_size or math.inf) - packet + 4 / steepness * sampled, 6 * packet)
    parameters = Sigmoid(
        slot_parameters(scenario),
        scenario.power_levels or 0,
        steepness,
        highest * min(rng.uniform(0.1, 1.3), 0.999),
        float(np.median(_capacities(scenario))),
        rng.choice([0.0, 0.1, 1.0]) * packet,
        rng.choice([0.0, 3.0]) * packet,
        (rng.uniform(0.0, 0.3), rng.uniform(0.0, 1.0), rng.uniform(0.0, 0.2)),
        sampled,
    )
    return RulePolicy(scenario, sigmoid_rule, parameters, seed=seed)
