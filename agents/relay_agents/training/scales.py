"""The typical sizes in a scenario, which let one set of settings serve every SNR, rate and gain."""

import math
from dataclasses import dataclass

import numpy as np

from relay_gym import Scenario
from relay_gym.channels.feed import make_channel
from relay_gym.channels.laws import outage_threshold
from relay_gym.dynamics import dynamics_of
from relay_gym.scenario.rules import network_field
from relay_gym.support import LN2, Floats

# Without a delay limit the queue is scaled to the buffer, up to this many packets.
_MOST_PACKETS = 100
# However many relays share that range, each needs room to tell a short queue from a long one.
_LEAST_PACKETS = 3


@dataclass(frozen=True)
class Scales:
    """Sizes in bits, from the scenario's numbers and a sample of its channel.

    Attributes:
        capacity_mean, capacity_spread: Of log2(1 + r(i)).
        source_mean, source_spread: Of log2(1 + s(i)).
        packet: What a busy slot moves: the less of what the source and the relay send.
        flow: The throughput of taking turns blindly. Any sensible policy is of this order.
        queue: The range in which a relay's queue moves under a sensible policy.
    """

    capacity_mean: float
    capacity_spread: float
    source_mean: float
    source_spread: float
    packet: float
    flow: float
    queue: float


def measure_scales(scenario: Scenario, rng: np.random.Generator) -> Scales:
    sample = dynamics_of(scenario).feed(make_channel(scenario), rng, 1024).draw(32)
    capacity, spread = _mean_and_spread(sample.capacity)
    source = _mean_and_spread(np.log1p(sample.source_snr) / LN2)
    source_up = _any_up(sample.source_snr, scenario.source_rate, scenario.relays)
    relay_up = _any_up(sample.relay_snr, scenario.relay_rate, scenario.relays)

    fixed = scenario.mode == "fixed"
    burst = scenario.relay_rate if fixed else capacity
    inflow, outflow = scenario.source_rate * source_up, burst * (relay_up if fixed else 1.0)
    flow = inflow * outflow / (inflow + outflow)

    queue = _MOST_PACKETS * max(scenario.source_rate, burst)
    if scenario.max_delay is not None:
        # By Little's law the mean queue is the delay times the flow.
        queue = min(queue, scenario.source_rate + 3 * scenario.max_delay * flow)
    if network_field(scenario):
        queue = min(queue, (scenario.deadline or math.inf) * scenario.source_rate)
        queue = max(queue / scenario.relays, _LEAST_PACKETS * scenario.source_rate)
    queue = min(queue, scenario.buffer_size or math.inf)
    return Scales(capacity, spread, *source, min(scenario.source_rate, burst), flow, queue)


def _mean_and_spread(capacities: Floats) -> tuple[float, float]:
    """The floors keep the scales finite where a link is all but dead, or does not vary."""
    mean = max(float(capacities.mean()), 1e-9)
    return mean, max(float(capacities.std()), mean / 100)


def _any_up(snrs: Floats, rate: float, relays: int) -> float:
    """The share of slots in which some relay's link on this hop carries the rate."""
    up = snrs.reshape(-1, relays) >= outage_threshold(rate)
    return max(float(up.any(axis=1).mean()), 1e-3)
