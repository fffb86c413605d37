"""What a frame shows: the slot that was just played, and those before it."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from relay_gym.scenario import Scenario

LENGTH = 60


class Slot(NamedTuple):
    """One slot. `relay` is the paper's d_i, and None before the first action."""

    source_up: bool
    relay_up: bool
    capacity: float
    queue: float
    relay: bool | None = None
    delivered: float = 0.0
    arrived: float = 0.0
    dropped: float = 0.0
    power: float = 0.0

    @property
    def outcome(self) -> str:
        if self.dropped > 0:
            return "dropped"
        return "delivered" if self.delivered > 0 else "arrived" if self.arrived > 0 else "silent"


class History:
    """The recent slots of an episode, and the words for them that all modes share."""

    def __init__(self, scenario: Scenario, observation: Any) -> None:
        self.scenario = scenario
        self.slots: deque[Slot] = deque(maxlen=LENGTH)
        self.count = 0
        self._delivered = 0.0
        self._next = _seen(observation)
        self._peak = self._next.queue

    def record(self, relay: bool, info: Mapping[str, float], observation: Any) -> None:
        moved = (info[key] for key in ("delivered", "arrived", "dropped", "power"))
        self.slots.append(Slot(*self._next[:3], info["queue"], relay, *moved))
        self._next = _seen(observation)
        self.count += 1
        self._delivered += info["delivered"]
        self._peak = max(self._peak, info["queue"])

    @property
    def now(self) -> Slot:
        return self.slots[-1] if self.slots else self._next

    def fill(self) -> float:
        """The share of the buffer in use. An unlimited one is drawn to a scale that grows."""
        return self.now.queue / (self.scenario.buffer_size or self._round_up(1.25 * self._peak))

    def recent_scale(self) -> float:
        """A round number of bits that holds the recent queues."""
        scale = self._round_up(max(slot.queue for slot in self.slots or [self.now]))
        return min(scale, self.scenario.buffer_size or math.inf)

    def _round_up(self, bits: float) -> float:
        packet = self.scenario.source_rate
        return packet * 2.0 ** math.ceil(math.log2(max(4, bits / packet)))

    def heading(self) -> str:
        mode = {"fixed": "Fixed rate", "mixed": "Mixed rate", "power": "Power control"}
        limit = self.scenario.max_delay
        return mode[self.scenario.mode] + ("" if limit is None else f", delay limit {limit:g}")

    def progress(self) -> str:
        return f"slot {self.count:,}   throughput {self._delivered / max(1, self.count):.3f}"

    def link_states(self) -> tuple[str, str]:
        """Outside fixed mode the relay adapts its rate, so its link has a capacity instead."""
        source, relay = ("up" if up else "down" for up in self.now[:2])
        return source, relay if self.scenario.mode == "fixed" else f"{self.now.capacity:.1f} bits"

    def queue_text(self) -> str:
        size = self.scenario.buffer_size
        queue = f"{round(self.now.queue, 2 if self.scenario.source_rate >= 0.1 else 8):.6g}"
        return f"{queue} bits, unlimited" if size is None else f"{queue} of {size:g} bits"

    def event(self) -> str:
        slot = self.now
        if slot.relay is None:
            return "waiting for the first action"
        if slot.outcome == "dropped":
            cause = "the relay sends into an outage" if slot.relay else "the buffer is full"
            return f"{cause}: {slot.dropped:.3g} bits are lost"
        if slot.outcome == "arrived":
            return f"the source sends {slot.arrived:.3g} bits"
        if slot.outcome == "silent":
            return f"the {'relay' if slot.relay else 'source'} is chosen and stays silent"
        text = f"the relay delivers {slot.delivered:.3g} bits"
        if self.scenario.mode == "power":
            text += f" at {slot.power / self.scenario.power_budget:.2f} times the power budget"
        return text


def _seen(observation: Any) -> Slot:
    source_up, relay_up, capacity, queue = observation.tolist()
    return Slot(source_up > 0, relay_up > 0, capacity, queue)
