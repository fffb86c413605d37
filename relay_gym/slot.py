"""The dynamics of one slot (Section II-C of the paper).

Each function here is pure, and runs both as plain Python and compiled by numba. Conditional
expressions stand in for branches, which the fading would make unpredictable.
"""

import math
from typing import Any, NamedTuple

from relay_gym.channels.laws import outage_threshold
from relay_gym.scenario import Scenario

FIXED, MIXED, POWER = 0, 1, 2
LN2 = math.log(2)

# Twice the relative error of a float32 observation, with room to spare.
OBSERVATION_SLACK = 2.5e-7

INFO_KEYS = (
    "delivered",
    "arrived",
    "dropped",
    "queue",
    "power",
    "delay_cost",
    "power_cost",
    "cost",
)


class Link(NamedTuple):
    """The numbers of a scenario that the dynamics need."""

    mode: int
    source_rate: float
    relay_rate: float
    source_threshold: float
    relay_threshold: float
    source_power: float
    relay_power: float
    buffer_size: float
    tolerance: float
    discards: bool
    max_delay: float  # 0 where there is no limit
    power_budget: float
    peak_power: float
    power_exponent: float
    delay_price: float
    power_price: float
    arrival_credit: float


def link_of(scenario: Scenario) -> Link:
    return Link(
        mode={"fixed": FIXED, "mixed": MIXED, "power": POWER}[scenario.mode],
        source_rate=scenario.source_rate,
        relay_rate=scenario.relay_rate,
        source_threshold=outage_threshold(scenario.source_rate),
        relay_threshold=outage_threshold(scenario.relay_rate),
        source_power=scenario.source_snr,
        relay_power=scenario.relay_snr,
        buffer_size=math.inf if scenario.buffer_size is None else scenario.buffer_size,
        # Rates such as 0.1 do not add exactly. Queues this close count as equal.
        tolerance=1e-7 * min(scenario.source_rate, scenario.relay_rate),
        discards=not scenario.retransmit,
        max_delay=scenario.max_delay or 0.0,
        power_budget=scenario.power_budget,
        peak_power=scenario.peak_power,
        power_exponent=math.log2(scenario.peak_power / scenario.power_budget),
        delay_price=scenario.delay_price,
        power_price=scenario.power_price,
        arrival_credit=scenario.arrival_credit,
    )


def relay_power(link: Link, level: Any) -> Any:
    """The power of an action component in [−1, 1]: silence at −1, Γ at 0, the peak at 1."""
    return link.peak_power * ((level + 1) / 2) ** link.power_exponent


def seen_to_fit(queue: Any, packet: float, size: float) -> Any:
    """Whether a packet fits into `size` bits, judged from a queue observed as float32."""
    return queue + packet <= size * (1 + OBSERVATION_SLACK)


def transfer(
    link: Link,
    queue: float,
    source_up: bool,
    relay_up: bool,
    relay_snr: float,
    capacity: float,
    relay: bool,
    power: float,
) -> tuple[float, float, float, float, float, float]:
    """Move the bits of one slot.

    `capacity` is log2(1 + `relay_snr`), `relay` is the paper's d_i, and `power` is the relay's
    power, read in power mode only. Returns the bits delivered, arrived, overflowed and discarded,
    the queue Q(i), and the power spent. A node with no link or no data stays silent.
    """
    if link.mode == FIXED:
        rate = link.relay_rate if relay & (relay_up | link.discards) else 0.0
        lost = not relay_up
        power = link.relay_power
    elif link.mode == MIXED:
        rate = capacity if relay else 0.0
        lost = False
        power = link.relay_power
    else:
        rate = math.log1p(relay_snr * power / link.relay_power) / LN2 if relay else 0.0
        lost = False
    sent = queue if (rate > 0.0) & (queue <= rate + link.tolerance) else rate
    discarded = sent if lost else 0.0

    offered = link.source_rate if source_up & (not relay) else 0.0
    filled = queue + offered
    fits = filled <= link.buffer_size + link.tolerance
    arrived = offered if fits else 0.0
    queue = (filled if fits else queue) - sent
    queue = queue if queue < link.buffer_size else link.buffer_size

    spent = link.source_power if offered > 0.0 else power if sent > 0.0 else 0.0
    return sent - discarded, arrived, offered - arrived, discarded, queue, spent


def score(
    link: Link, delivered: float, arrived: float, queue: float, power: float
) -> tuple[float, float, float, float]:
    """The reward of a slot, its delay cost, its power cost, and the one of them that is `cost`."""
    limited = link.max_delay > 0.0
    delay_cost = queue - link.max_delay * delivered if limited else 0.0
    power_cost = power / link.power_budget - 1.0 if link.mode == POWER else 0.0
    credit = link.arrival_credit
    reward = (
        (1.0 - credit) * delivered
        + credit * arrived
        - link.delay_price * delay_cost
        - link.power_price * power_cost
    )
    return reward, delay_cost, power_cost, delay_cost if limited else power_cost


def wasted_share(link: Link, delivered: float, arrived: float, discarded: float) -> float:
    """The share of a fixed-rate slot that moved no useful bits.

    Its long-run mean is the paper's outage 1 − τ/τ_0, without the subtraction that would lose a
    small outage's digits.
    """
    return 1.0 - (arrived - discarded) / link.source_rate - delivered / link.relay_rate
