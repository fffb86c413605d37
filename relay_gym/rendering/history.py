"""What a frame shows: the slot that was just played, and those before it."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from relay_gym.dynamics import dynamics_of
from relay_gym.scenario import Scenario
from relay_gym.support import Observations

LENGTH = 60


class Relay(NamedTuple):
    """A relay's links during a slot, and what it holds after it.

    A packet's age is the delay that it would have if it were sent in the next slot.
    """

    source_up: bool
    relay_up: bool
    capacity: float
    queue: float
    ages: tuple[int, ...]
    source_capacity: float = 0.0  # if it is observed


def _links_up(relays: tuple[Relay, ...]) -> list[bool]:
    return [up for each in relays for up in (each.source_up, each.relay_up)]


class Slot(NamedTuple):
    """One slot. Link 2k goes to relay k and 2k + 1 on from it; None is before the first action."""

    relays: tuple[Relay, ...]
    queue: float
    link: int | None = None
    delivered: float = 0.0
    arrived: float = 0.0
    lost: float = 0.0  # on the link that was used, so without the bits that expired
    power: float = 0.0
    expired_at: int | None = None  # no two packets have the same age, so at most one expires
    shown_up: tuple[bool, ...] = ()  # by link, what the agent saw, if that was outdated

    @property
    def relay(self) -> int | None:
        return None if self.link is None else self.link // 2

    @property
    def onward(self) -> bool:
        return self.link is not None and self.link % 2 == 1

    @property
    def outcome(self) -> str:
        """What became of the link that was used."""
        if self.lost > 0:
            return "lost"
        if self.delivered > 0 or self.arrived > 0:
            return "delivered" if self.delivered > 0 else "arrived"
        return "failed" if self.shown_up and self.power > 0 else "silent"

    @property
    def sent(self) -> bool:
        return self.outcome != "silent"

    @property
    def moved(self) -> bool:
        """Whether bits left the sender, even if they were lost."""
        return self.outcome not in ("silent", "failed")

    @property
    def links_up(self) -> list[bool]:
        return _links_up(self.relays)

    def count_up(self, hop: int) -> int:
        """How many of the source's links (hop 0) or of the relays' (hop 1) are up."""
        return sum(self.links_up[hop::2])


class History:
    """The recent slots of an episode, and the scales to which all modes draw them."""

    def __init__(self, scenario: Scenario, observation: Observations) -> None:
        self.scenario = scenario
        self.slots: deque[Slot] = deque(maxlen=LENGTH)
        self.count = 0
        self.delivered = 0.0
        #: Whether there is more to show than the paper's three nodes.
        self.is_network = scenario.relays > 1 or scenario.deadline is not None
        self._dynamics = dynamics_of(scenario)
        self._next = self._seen(observation)
        self._peak = max(each.queue for each in self._next)

    def record(self, link: int, info: Mapping[str, float], observation: Observations) -> None:
        before, self._next = self._next, self._seen(observation)
        delivered, arrived, queue = info["delivered"], info["arrived"], info["queue"]
        # An observation rounds a queue to float32, and the info has only the sum of the queues.
        queues = [each.queue for each in self._next] if self.is_network else [queue]
        # Outdated knowledge shows a slot's own links only in the observation after it.
        outdated = self.scenario.outdated_csi
        links, shown = (self._next, tuple(_links_up(before))) if outdated else (before, ())
        relays = tuple(
            true._replace(queue=held, ages=new.ages)
            for true, new, held in zip(links, self._next, queues, strict=True)
        )
        due = (at for at, each in enumerate(before) if self.scenario.deadline in each.ages)
        expired_at = next((at for at in due if not (delivered and at == link // 2)), None)
        lost = info["dropped"] - (expired_at is not None) * self.scenario.source_rate
        outcome = delivered, arrived, lost, info["power"], expired_at
        self.slots.append(Slot(relays, queue, link, *outcome, shown))
        self.count += 1
        self.delivered += delivered
        self._peak = max(self._peak, *queues)

    @property
    def now(self) -> Slot:
        if self.slots:
            return self.slots[-1]
        return Slot(self._next, sum(each.queue for each in self._next))

    def fill(self, relay: Relay) -> float:
        """The share of its buffer in use. Unlimited ones are drawn to one scale, which grows."""
        size = self.scenario.buffer_size or self._round_up(1.25 * self._peak)
        return min(1.0, relay.queue / size)

    def recent_scale(self) -> float:
        """A round number of bits that holds the recent queues."""
        scale = self._round_up(max(slot.queue for slot in self.slots or [self.now]))
        return min(scale, self.scenario.relays * (self.scenario.buffer_size or math.inf))

    def _round_up(self, bits: float) -> float:
        packet = self.scenario.source_rate
        return packet * 2.0 ** math.ceil(math.log2(max(4, bits / packet)))

    def _seen(self, observation: Observations) -> tuple[Relay, ...]:
        packet, relays = self.scenario.source_rate, []
        for row in self._dynamics.rows(observation).tolist():
            source_up, relay_up, capacity, queue = row[:4]
            flags = row[len(row) - (self.scenario.deadline or 0) :]
            ages = tuple(age for age, flag in enumerate(flags, 1) if flag)
            queue = round(queue / packet) * packet if self.is_network else queue  # whole packets
            source = row[4] if self.scenario.observe_source_snr else 0.0
            relays.append(Relay(source_up > 0, relay_up > 0, capacity, queue, ages, source))
        return tuple(relays)
