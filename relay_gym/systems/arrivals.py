from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Arrivals(rg.System):
    """Relays behind a source whose packets arrive at random.

    One link is used in a slot. It moves a packet of `rate` bits if log2(1 + SNR) ≥ `rate`, and all
    links are seen before the choice. The source holds up to `source_packets`, and each relay up to
    `packets`. At the end of a slot a packet arrives with chance `arrival`. If the source is full,
    its bits are `lost`. The delay counts the wait at the source too. A gain multiplies the mean
    SNR, and is one number, or one for each relay.

    `backpressure` (Tassiulas and Ephremides, 1992) takes the usable link along which the queue
    falls most, if it falls at all, and breaks ties at random.

    After Cui, Lau and Yeh (2015), "Delay Optimal Buffered Decode-and-Forward for Two-Hop Networks
    with Random Link Connectivity". They have unlimited buffers, and minimise the queues.
    """

    snr_db: float = 10
    rate: float = 2
    relays: int = 1
    packets: int = 5
    source_packets: int = 5
    arrival: float = 0.4
    source_gain: float | tuple[float, ...] = 1
    relay_gain: float | tuple[float, ...] = 1
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    maximize = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        hops = [(hop, k) for k in range(self.relays) for hop in ("first", "second")]
        return [*hops, ("wait", 0)]

    def state(self) -> dict:
        return {"source": self.source_packets, "queue": [self.packets] * self.relays}

    def conditions(self) -> dict:
        def links(field: str) -> list[rg.Link]:
            gains, fading = self.each(field, self.relays), (self.fading, self.fading_shape)
            return [rg.Link(self.snr_db, self.rate, gain, *fading) for gain in gains]

        return {"first": links("source_gain"), "second": links("relay_gain")}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def allowed(self, s: Any, action: tuple[str, int]) -> bool:
        hop, k = action
        if hop == "first":
            return s.first[k] and s.source > 0 and s.queue[k] < self.packets
        return hop == "wait" or (s.second[k] and s.queue[k] > 0)

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action if self.allowed(s, action) else ("wait", 0)
        received, sent = hop == "first", hop == "second"
        s.queue[k] += received - sent
        s.source += draw(self.arrival) - received
        lost = s.source > self.source_packets
        s.source -= lost
        packets = {"delivered": sent, "held": s.source + sum(s.queue), "lost": lost}
        return {measure: self.rate * count for measure, count in packets.items()}

    def baselines(self) -> dict:
        def backpressure(s: Any) -> Any:
            usable = [action for action in self.actions[:-1] if self.allowed(s, action)]
            falls = [s.source - s.queue[k] if hop == "first" else s.queue[k] for hop, k in usable]
            best = [x for x, fall in zip(usable, falls, strict=True) if fall == max(falls) > 0]
            return {action: 1 / len(best) for action in best} or ("wait", 0)

        return {"backpressure": backpressure}
