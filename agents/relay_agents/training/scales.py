"""The typical sizes in a scenario, which let one set of settings serve every SNR, rate and gain."""

from dataclasses import dataclass

import numpy as np

from relay_gym import Scenario
from relay_gym.channels.feed import Feed, make_channel
from relay_gym.systems.one_relay.slot import slot_parameters

# Without a delay limit the queue is scaled to the buffer, up to this many packets.
_MOST_PACKETS = 100


@dataclass(frozen=True)
class Scales:
    """Sizes in bits, from the scenario's numbers and a sample of its channel.

    Attributes:
        capacity_mean, capacity_spread: Of log2(1 + r(i)).
        packet: What a busy slot moves: the less of what the source and the relay send.
        flow: The throughput of taking turns blindly. Any sensible policy is of this order.
        queue: The range in which the queue of a sensible policy moves.
    """

    capacity_mean: float
    capacity_spread: float
    packet: float
    flow: float
    queue: float


def measure_scales(scenario: Scenario, rng: np.random.Generator) -> Scales:
    params = slot_parameters(scenario)
    sample = Feed(make_channel(scenario), rng, 1024).draw(32)
    # The floors keep the scales finite where a link is all but dead, or does not vary.
    capacity = max(float(sample.capacity.mean()), 1e-9)
    spread = max(float(sample.capacity.std()), capacity / 100)
    source_up = max(float(np.mean(sample.source_snr >= params.source_threshold)), 1e-3)
    relay_up = max(float(np.mean(sample.relay_snr >= params.relay_threshold)), 1e-3)

    fixed = scenario.mode == "fixed"
    burst = scenario.relay_rate if fixed else capacity
    inflow, outflow = scenario.source_rate * source_up, burst * (relay_up if fixed else 1.0)
    flow = inflow * outflow / (inflow + outflow)

    queue = min(params.buffer_size, _MOST_PACKETS * max(scenario.source_rate, burst))
    if scenario.max_delay is not None:
        # By Little's law the mean queue is the delay times the flow.
        queue = min(queue, scenario.source_rate + 3 * scenario.max_delay * flow)
    return Scales(capacity, spread, min(scenario.source_rate, burst), flow, queue)
