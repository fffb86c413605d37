"""The dynamics of one slot of a network. Each function runs both plain and compiled.

A state holds the number of packets in each relay. Under a deadline each relay's *ages* follow: a
number whose bit a is set if the relay holds a packet that would have a delay of a + 1 if it were
sent now. Each field of the fading has an entry for each relay.
"""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.channels.laws import outage_threshold
from relay_gym.dynamics.outcome import Choice, Fading, Outcome, State
from relay_gym.scenario import Scenario
from relay_gym.support import Amount, Observations
from relay_gym.support.elementary import capacities_of

#: The columns of a relay's row of the observation. The flags of its ages come last.
SOURCE_UP, RELAY_UP, RELAY_CAPACITY, QUEUE, SOURCE_CAPACITY = range(5)


class NetworkParameters(NamedTuple):
    relays: int
    deadline: int  # 0 for none
    observe_snr: bool
    observe_source_snr: bool
    outdated: bool
    rate: float
    threshold: float
    source_power: float
    relay_power: float
    room: float  # the packets that one relay can hold


def network_parameters(scenario: Scenario) -> NetworkParameters:
    rate, size = scenario.source_rate, scenario.buffer_size
    room = math.inf if size is None else math.floor(size / rate + 1e-7)
    return NetworkParameters(
        relays=scenario.relays,
        deadline=scenario.deadline or 0,
        observe_snr=scenario.observe_snr,
        observe_source_snr=scenario.observe_source_snr,
        outdated=scenario.outdated_csi,
        rate=rate,
        threshold=outage_threshold(rate),
        source_power=scenario.source_snr,
        relay_power=scenario.relay_snr,
        room=float(room),
    )


def row_width(params: NetworkParameters) -> int:
    return int(4 + params.observe_source_snr + params.deadline)


def without_oldest(ages: int) -> int:
    younger = ages >> 1
    for shift in (1, 2, 4, 8, 16):
        younger |= younger >> shift
    return ages & younger


def transfer(params: NetworkParameters, state: State, link: int, up: float) -> Outcome:
    """Use one link. Link 2k goes from the source to relay k, and link 2k + 1 on from there.

    Ones and zeros stand in for branches, which the fading would make unpredictable.
    """
    relay, onward = link >> 1, link & 1
    held = state[relay]
    sent, offered = up * onward * min(held, 1.0), up * (1 - onward)
    arrived = offered * min(params.room - held, 1.0)
    state[relay] = held + arrived - sent
    if params.deadline:
        ages = int(state[params.relays + relay])
        state[params.relays + relay] = ages - sent * (ages - without_oldest(ages)) + arrived / 2

    total = expired = 0.0
    for each in range(params.relays):
        if params.deadline:
            ages = int(2 * state[params.relays + each])  # in which the new packet becomes bit 0
            late = ages >> params.deadline
            state[params.relays + each] = float(ages - (late << params.deadline))
            state[each] -= late
            expired += late
        total += state[each]

    rate, power = params.rate, offered * params.source_power + sent * params.relay_power
    if params.outdated:  # then a node also sends into an outage
        power = (1 - onward) * params.source_power + onward * min(held, 1.0) * params.relay_power
    overflowed = offered - arrived
    return sent * rate, arrived * rate, overflowed * rate, expired * rate, total * rate, power


def snr_of(fading: Fading, link: int) -> float:
    source, relay = fading[0][link >> 1], fading[1][link >> 1]
    return relay if link & 1 else source


def step(params: NetworkParameters, state: State, fading: Fading, choice: Choice) -> Outcome:
    link = int(choice[0])
    source_up = 1.0 if fading[0][link >> 1] >= params.threshold else 0.0
    relay_up = 1.0 if fading[1][link >> 1] >= params.threshold else 0.0
    return transfer(params, state, link, source_up + (link & 1) * (relay_up - source_up))


def _reaches(snr: Amount, threshold: float) -> Amount:
    """1 or 0. A comparison that is stored as float32 would compile to a branch."""
    return 0.5 + np.copysign(0.5, snr - threshold)


def show_fading(params: NetworkParameters, fading: Fading, observation: Observations) -> None:
    for relay in range(params.relays):
        row = relay * row_width(params)
        observation[row + SOURCE_UP] = _reaches(fading[0][relay], params.threshold)
        observation[row + RELAY_UP] = _reaches(fading[1][relay], params.threshold)
        observation[row + RELAY_CAPACITY] = fading[2][relay] if params.observe_snr else 0.0
        if params.observe_source_snr:
            observation[row + SOURCE_CAPACITY] = capacities_of(fading[0][relay])


def show_state(params: NetworkParameters, state: State, observation: Observations) -> None:
    width = row_width(params)
    for relay in range(params.relays):
        observation[relay * width + QUEUE] = state[relay] * params.rate
        if params.deadline:
            first, ages = (relay + 1) * width - params.deadline, int(state[params.relays + relay])
            for age in range(params.deadline):
                observation[first + age] = ages >> age & 1
