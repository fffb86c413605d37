"""The dynamics of one slot (Section II-C of the paper).

Each function here is pure, and runs both as plain Python and compiled by numba. Conditional
expressions stand in for branches, which the fading would make unpredictable.
"""

import math
from typing import Any, NamedTuple

from relay_gym.channels.laws import outage_threshold
from relay_gym.dynamics.outcome import Choice, Fading, Outcome, State
from relay_gym.scenario import Scenario
from relay_gym.support import Amount, Observations
from relay_gym.support.elementary import capacities_of, capacity_of, raised

FIXED, MIXED, POWER = 0, 1, 2

# Twice the relative error of a float32 observation, with room to spare.
OBSERVATION_SLACK = 2.5e-7


class SlotParameters(NamedTuple):
    """The numbers of a scenario that the dynamics need."""

    mode: int
    discards: bool
    outdated: bool
    observe_source_snr: bool
    fourth_power: bool  # true of the default peak power, and far quicker
    source_rate: float
    relay_rate: float
    source_threshold: float
    relay_threshold: float
    source_power: float
    relay_power: float
    buffer_size: float
    tolerance: float
    observe_snr: bool
    peak_power: float
    power_exponent: float


def slot_parameters(scenario: Scenario) -> SlotParameters:
    exponent = math.log2(scenario.peak_power / scenario.power_budget)
    return SlotParameters(
        mode={"fixed": FIXED, "mixed": MIXED, "power": POWER}[scenario.mode],
        discards=not scenario.retransmit,
        outdated=scenario.outdated_csi,
        observe_source_snr=scenario.observe_source_snr,
        fourth_power=exponent == 4,
        source_rate=scenario.source_rate,
        relay_rate=scenario.relay_rate,
        source_threshold=outage_threshold(scenario.source_rate),
        relay_threshold=outage_threshold(scenario.relay_rate),
        source_power=scenario.source_snr,
        relay_power=scenario.relay_snr,
        buffer_size=math.inf if scenario.buffer_size is None else scenario.buffer_size,
        # Rates such as 0.1 do not add exactly. Queues this close count as equal.
        tolerance=1e-7 * min(scenario.source_rate, scenario.relay_rate),
        observe_snr=scenario.observe_snr,
        peak_power=scenario.peak_power,
        power_exponent=exponent,
    )


def relay_power(params: SlotParameters, level: Amount) -> Amount:
    """The power of an action component in [−1, 1]: silence at −1, Γ at 0, the peak at 1."""
    share = (level + 1.0) * 0.5
    share = share**4 if params.fourth_power else raised(share, params.power_exponent)
    return params.peak_power * share


def seen_to_fit(queue: Any, packet: float, size: float) -> Any:
    """Whether a packet fits into `size` bits, judged from a queue observed as float32."""
    return queue + packet <= size * (1 + OBSERVATION_SLACK)


def transfer(
    params: SlotParameters,
    queue: float,
    source_up: bool,
    relay_up: bool,
    relay_snr: float,
    capacity: float,
    relay: bool,
    power: float,
) -> Outcome:
    """Move the bits of one slot.

    `capacity` is log2(1 + `relay_snr`), `relay` is the paper's d_i, and `power` is the relay's
    power, read in power mode only. A node with no link or no data stays silent, but with
    outdated knowledge it cannot tell that it has no link.
    """
    if params.mode == FIXED:
        rate = params.relay_rate if relay and (relay_up or params.discards) else 0.0
        lost = not relay_up
        power = params.relay_power
    elif params.mode == MIXED:
        rate = capacity if relay else 0.0
        lost = False
        power = params.relay_power
    else:
        rate = capacity_of(relay_snr * power / params.relay_power) if relay else 0.0
        lost = False
    sent = queue if rate > 0.0 and queue <= rate + params.tolerance else rate
    discarded = sent if lost else 0.0

    offered = params.source_rate if source_up and not relay else 0.0
    filled = queue + offered
    fits = filled <= params.buffer_size + params.tolerance
    arrived = offered if fits else 0.0
    queue = (filled if fits else queue) - sent
    queue = queue if queue < params.buffer_size else params.buffer_size

    spent = params.source_power if offered > 0.0 else power if sent > 0.0 else 0.0
    if params.outdated:
        spent = params.source_power if not relay else power if filled > 0.0 else 0.0
    return sent - discarded, arrived, offered - arrived, discarded, queue, spent


def step(params: SlotParameters, state: State, fading: Fading, choice: Choice) -> Outcome:
    """The state is the queue alone. Link 0 is the source's, and link 1 the relay's."""
    source_snr, relay_snr, capacity = fading
    source_up, relay_up = source_snr >= params.source_threshold, relay_snr >= params.relay_threshold
    relay, power = choice[0] > 0.0, choice[1]
    outcome = transfer(params, state[0], source_up, relay_up, relay_snr, capacity, relay, power)
    state[0] = outcome[4]
    return outcome


def show_fading(params: SlotParameters, fading: Fading, observation: Observations) -> None:
    observation[0] = fading[0] >= params.source_threshold
    observation[1] = fading[1] >= params.relay_threshold
    observation[2] = fading[2] if params.observe_snr else 0.0
    if params.observe_source_snr:
        observation[4] = capacities_of(fading[0])


def show_state(params: SlotParameters, state: State, observation: Observations) -> None:
    observation[3] = state[0]
