"""What follows from a scenario alone: the settings that suit it, its typical sizes, its inputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relay_agents.training import Inputs, Settings
from relay_baselines.exact import NotExact
from relay_baselines.exact.models.correlated.transitions import require_on_grid
from relay_gym.channels.feed import make_channel
from relay_gym.channels.identity import has_independent_slots
from relay_gym.channels.laws import outage_threshold
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.network.slot import network_parameters
from relay_gym.kinds import problem_of
from relay_gym.problem import Problem
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.scenario.limits import PRICES
from relay_gym.scenario.rules import NETWORK_FIELDS, network_field
from relay_gym.support import LN2, Floats, checks

#: The fields that give observations and actions their meaning.
INTERFACE = (*NETWORK_FIELDS, "mode", "power_levels", "observe_snr", "observe_source_snr")
#: A `Checkpoint` and the JSON of `solve` have these, whichever limits there are.
PRICE_COLUMNS = PRICES

_LONG_QUEUE = 150  # bits
# Without a delay limit the queue is scaled to the buffer, up to this many packets.
_MOST_PACKETS = 100
# However many relays share that range, each needs room to tell a short queue from a long one.
_LEAST_PACKETS = 3

_INPUTS = {
    "capacity_mean": checks.NON_NEGATIVE,
    "capacity_spread": checks.POSITIVE,
    "queue_range": checks.POSITIVE,
    "source_rate": checks.POSITIVE,
}
_ONE_RELAY_INPUTS = _INPUTS | {
    "relay_rate": checks.NONE | checks.POSITIVE,
    "buffer_size": checks.NONE | checks.POSITIVE,
}
_SOURCE_SNR_INPUTS = _ONE_RELAY_INPUTS | {
    "source_mean": checks.POSITIVE,
    "source_spread": checks.POSITIVE,
}
_NETWORK_INPUTS = _INPUTS | {
    "room": checks.NONE | checks.POSITIVE,
    "relays": checks.whole(1),
    "deadline": checks.whole(0),
    "relay_snr": checks.BOOLEAN,
    "source_snr": checks.BOOLEAN,
}


def price_columns(prices: Mapping[str, float]) -> dict[str, float]:
    """By the limit's name, as the `PRICE_COLUMNS`. One without a limit is 0."""
    return {column: prices.get(column.removesuffix("_price"), 0.0) for column in PRICE_COLUMNS}


def with_same_spaces(problem: object) -> Problem:
    """A stand-in for the scenario of a saved agent, whose trace or own channel may be gone."""
    kept = ["mode", "source_rate", "relay_rate", "buffer_size", "power_levels"]
    kept += ["observe_source_snr", *NETWORK_FIELDS]
    fields = problem_of(problem).fields()
    return problem_of({name: fields[name] for name in kept})


def as_learned(problem: Problem, settings: Settings) -> Problem:
    """Without prices, or a source's SNR that the inputs leave out, so that scores are exact."""
    unpriced = problem.unpriced()
    if not isinstance(scenario := unpriced.scenario, Scenario):
        return unpriced
    unused = settings["scale_inputs"] and has_independent_slots(scenario)
    if unused and not network_field(scenario):
        return unpriced.replace(observe_source_snr=False)
    return unpriced


def suits_post_decision_values(problem: Problem) -> bool:
    """Where a channel's memory is hidden, the queue hints at it. The values would then credit the
    queue with what the channel does. So they would where their tables cannot hold all the links.
    """
    scenario = as_scenario(problem)
    both_snrs = scenario.observe_snr and scenario.observe_source_snr
    held = scenario.correlation > 0 and both_snrs and scenario.relays == 1
    return has_independent_slots(scenario) or held


def preset_blocks(problem: Problem) -> dict[str, bool]:
    """The blocks of the presets that are for some kind of scenario, and whether each applies."""
    scenario = as_scenario(problem)
    delay, network = scenario.max_delay is not None, network_field(scenario) is not None
    return {
        scenario.mode: True,
        "long_queue": has_long_queue(scenario),
        "delay": delay,
        f"{scenario.mode}_delay": delay,
        "network": network,
        "network_delay": network and delay,
        "many_relays": scenario.relays > 4,
    }


def is_simulated(problem: Problem) -> bool:
    """Whether the channel leaves checkpoints without an exact score."""
    scenario = as_scenario(problem)
    beyond_the_paper = scenario.correlation or scenario.outdated_csi or scenario.trace is not None
    return bool(beyond_the_paper) and not on_snr_grid(scenario)


def has_long_queue(scenario: Scenario) -> bool:
    """Whether power is controlled over so long a queue that an exact score takes many seconds."""
    long = scenario.buffer_size is None or scenario.buffer_size > _LONG_QUEUE
    return long and scenario.mode == "power" and scenario.max_delay is None


def on_snr_grid(scenario: Scenario) -> bool:
    """Whether `evaluate` scores its policies there."""
    if not (scenario.correlation or scenario.outdated_csi):
        return False
    try:
        require_on_grid(scenario)
    except NotExact:
        return False
    return True


@dataclass(frozen=True)
class Scales:
    """Sizes in bits, from the scenario's numbers and a sample of its channel. They let one set of
    settings serve every SNR, rate and gain.

    Attributes:
        capacity_mean, capacity_spread: Of log2(1 + r(i)).
        source_mean, source_spread: Of log2(1 + s(i)).
        packet: What a busy slot moves: the less of what the source and the relay send.
        flow: The throughput of taking turns blindly. Any sensible policy is of this order.
        queue: The range in which a relay's queue moves under a sensible policy.
        down: For each relay, the chances that its first and its second link are down, never 0.
    """

    capacity_mean: float
    capacity_spread: float
    source_mean: float
    source_spread: float
    packet: float
    flow: float
    queue: float
    down: Floats


def measure_scales(scenario: Scenario, rng: np.random.Generator) -> Scales:
    sample = dynamics_of(scenario).feed(make_channel(scenario), rng, 1024).draw(32)
    capacity, spread = _mean_and_spread(sample.capacity)
    source = _mean_and_spread(np.log1p(sample.source_snr) / LN2)
    hops = (sample.source_snr, scenario.source_rate), (sample.relay_snr, scenario.relay_rate)
    up = np.array([snrs.reshape(-1, scenario.relays) >= outage_threshold(x) for snrs, x in hops])
    source_up, relay_up = np.maximum(up.any(axis=2).mean(axis=1), 1e-3).tolist()
    down = np.maximum(1 - up.mean(axis=1).T, 1 / up.shape[1])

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
    return Scales(capacity, spread, *source, min(scenario.source_rate, burst), flow, queue, down)


def _mean_and_spread(capacities: Floats) -> tuple[float, float]:
    """The floors keep the scales finite where a link is all but dead, or does not vary."""
    mean = max(float(capacities.mean()), 1e-9)
    return mean, max(float(capacities.std()), mean / 100)


def inputs_for(scenario: Scenario, scales: Scales) -> Inputs:
    """The arguments of the layer in `training.network` that suits the scenario."""
    shared: dict[str, float | None] = {
        "capacity_mean": scales.capacity_mean if scenario.observe_snr else 0.0,
        "capacity_spread": scales.capacity_spread,
        "queue_range": scales.queue,
        "source_rate": scenario.source_rate,
    }
    if not network_field(scenario):
        if scenario.observe_source_snr:
            shared |= {"source_mean": scales.source_mean, "source_spread": scales.source_spread}
        return shared | {
            "relay_rate": scenario.relay_rate if scenario.mode == "fixed" else None,
            "buffer_size": scenario.buffer_size,
        }
    params = network_parameters(scenario)
    # At a fixed rate an SNR adds to a link's flag only what it foretells. Where it foretells
    # nothing it would be noise to the learner, and would bar exact scores.
    foretells = not has_independent_slots(scenario)
    return shared | {
        "capacity_mean": scales.capacity_mean,
        "room": params.room if math.isfinite(params.room) else None,
        "relays": params.relays,
        "deadline": params.deadline,
        "relay_snr": foretells and params.observe_snr,
        "source_snr": foretells and params.observe_source_snr,
    }


def check_inputs(stored: Inputs) -> Inputs:
    """The clean form of a saved agent's inputs."""
    if stored is None:
        return None
    one_relay = _SOURCE_SNR_INPUTS if "source_mean" in stored else _ONE_RELAY_INPUTS
    kinds = _NETWORK_INPUTS if "relays" in stored else one_relay
    return {name: kind(name, stored[name]) for name, kind in kinds.items()}
