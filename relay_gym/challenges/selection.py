from dataclasses import dataclass
from typing import Any, ClassVar

import relay_gym as rg


@dataclass(frozen=True)
class Selection(rg.System):
    """Tight limits: relay selection, as in a `Scenario` with several relays.

    One link is used in a slot. It moves a packet of `rate` bits if log2(1 + SNR) ≥ `rate`, and all
    links are seen before the choice. Each relay holds up to `packets`, and all together hold at
    most `max_queue` bits on average. A gain multiplies the mean SNR, and is one number, or one for
    each relay. A slot in which no packet moves is an `outage`.
    """

    relays: int = 1
    snr_db: float = 10
    rate: float = 2
    packets: int = 5
    source_gain: float | tuple[float, ...] = 1
    relay_gain: float | tuple[float, ...] = 1
    max_queue: float | None = None

    maximize: ClassVar[str | None] = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        return [(hop, k) for k in range(self.relays) for hop in ("first", "second")]

    def state(self) -> dict:
        return {"queue": [self.packets] * self.relays}

    def conditions(self) -> dict:
        def links(field: str) -> list[rg.Link]:
            return [rg.Link(self.snr_db, self.rate, x) for x in self.each(field, self.relays)]

        return {"first": links("source_gain"), "second": links("relay_gain")}

    def limits(self) -> dict:
        return {"queue": rg.Limit("queue", at_most=self.max_queue)}

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action
        received = hop == "first" and s.first[k] and s.queue[k] < self.packets
        sent = hop == "second" and s.second[k] and s.queue[k] > 0
        s.queue[k] += received - sent
        held = self.rate * sum(s.queue)
        return {"delivered": self.rate * sent, "queue": held, "outage": 1 - received - sent}


@dataclass(frozen=True)
class RareOutage(Selection):
    """Rare events: three unequal relays, whose outage falls steeply with `snr_db`.

    The objective is the least outage. That is also the most throughput, but at a high SNR all
    sensible policies have the same throughput to several digits.
    """

    relays: int = 3
    snr_db: float = 15
    rate: float = 1
    source_gain: float | tuple[float, ...] = (1.60, 0.94, 0.45)
    relay_gain: float | tuple[float, ...] = (0.53, 0.94, 2.83)

    maximize = None
    minimize = "outage"
