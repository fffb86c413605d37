"""What each protocol does in one slot. The signature is `relay_gym.policies.rules.Rule`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import OBSERVATION_SLACK, seen_to_fit
from relay_gym.support import LN2, Floats


class Table(NamedTuple):
    """Pr{d_i = 1}, flattened from [queue is empty, at most one packet, or longer][O_S][O_R]."""

    relay: Floats
    packet: float
    power: float


def table(scenario: Scenario, relay: ArrayLike, power: float = 0.0) -> Table:
    """A `Table` from probabilities that broadcast to the shape (3, 2, 2)."""
    flat = np.broadcast_to(np.asarray(relay, np.float64), (3, 2, 2)).flatten()
    return Table(flat, scenario.relay_rate * (1 + OBSERVATION_SLACK), power)


def look_up(
    p: Table, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Every fixed-rate protocol. A table has no branch for the fading to make unpredictable."""
    index = 4 * (int(queue > 0.0) + int(queue > p.packet)) + 2 * int(source_up) + int(relay_up)
    return p.relay[np.uint64(index)], p.power


class Threshold(NamedTuple):
    """The relay wins a contested slot from the capacity `high` on, and by `coin` from `low` on."""

    low: float
    high: float
    coin: float


def rate_threshold(
    p: Threshold, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Theorem 7."""
    contested = p.coin if capacity >= p.low else 0.0
    return 1.0 if (capacity >= p.high) | (not source_up) else contested, 0.0


class QueueLimit(NamedTuple):
    threshold: Threshold
    source_rate: float
    queue_limit: float


def limited_queue(
    p: QueueLimit, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Proposition 2."""
    unlimited = rate_threshold(p.threshold, source_up, relay_up, capacity, queue, slot)[0]
    can_receive = source_up & seen_to_fit(queue, p.source_rate, p.queue_limit)
    contested = unlimited if queue >= capacity else 0.0
    return contested if can_receive else 1.0, 0.0


class Water(NamedTuple):
    """The power max(0, 1/λ − 1/h_R), where `level` is 1/λ and h_R = r / `relay_snr`."""

    level: float
    relay_snr: float


def _fill(water: Water, capacity: float) -> float:
    snr = math.expm1(capacity * LN2)
    return water.level - water.relay_snr / snr if snr * water.level > water.relay_snr else 0.0


class WaterFilling(NamedTuple):
    threshold: Threshold
    water: Water


def water_filling(
    p: WaterFilling, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Theorem 8."""
    relay = rate_threshold(p.threshold, source_up, relay_up, capacity, queue, slot)[0]
    return relay, _fill(p.water, capacity)


class Schedule(NamedTuple):
    """The source has the first `source_slots` of each `frame` slots; a coin settles a fraction."""

    frame: int
    source_slots: float


def take_turns(
    p: Schedule, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Conventional Relaying 1 and 2, and Proposition 3."""
    return min(max(slot % p.frame + 1 - p.source_slots, 0.0), 1.0), 0.0


class FilledSchedule(NamedTuple):
    schedule: Schedule
    water: Water


def take_turns_filling(
    p: FilledSchedule, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Conventional Relaying 1 with power allocation."""
    relay = take_turns(p.schedule, source_up, relay_up, capacity, queue, slot)[0]
    return relay, _fill(p.water, capacity)
