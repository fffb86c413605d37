from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class MultiHop(rg.System):
    """A line of hops, with a relay between each two.

    Any one of the `hops` is used in a slot. It moves a packet of `rate` bits if log2(1 + SNR) ≥
    `rate`, and all hops are seen before the choice. Each relay holds up to `packets`. `gain`
    multiplies the mean SNR, and is one number, or one for each hop. A slot in which no packet moves
    is an `outage`.

    `max_link` takes the strongest hop that can move a packet, and `last_hop` the one nearest to the
    destination.

    After Manoj, Mallik and Bhatnagar (2016), "Buffer-Aided Multi-Hop DF Cooperative Networks: A
    State-Clustering Based Approach".
    """

    snr_db: float = 10
    rate: float = 2
    hops: int = 4
    packets: int = 3
    gain: float | tuple[float, ...] = 1
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    maximize = "delivered"

    @property
    def actions(self) -> list[int | str]:
        return [*range(self.hops), "wait"]

    def state(self) -> dict:
        return {"queue": [self.packets] * (self.hops - 1)}

    def conditions(self) -> dict:
        gains, fading = self.each("gain", self.hops), (self.fading, self.fading_shape)
        return {"up": [rg.Link(self.snr_db, self.rate, gain, *fading) for gain in gains]}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def allowed(self, s: Any, hop: Any) -> bool:
        if hop == "wait":
            return True
        has_packet = hop == 0 or s.queue[hop - 1] > 0
        has_room = hop == self.hops - 1 or s.queue[hop] < self.packets
        return has_packet and has_room and s.up[hop]

    def step(self, s: Any, action: Any, draw: Any) -> dict:
        hop = action if self.allowed(s, action) else "wait"
        for relay in range(self.hops - 1):
            s.queue[relay] += (hop == relay) - (hop == relay + 1)
        delivered = self.rate * (hop == self.hops - 1)
        return {"delivered": delivered, "held": self.rate * sum(s.queue), "outage": hop == "wait"}

    def baselines(self) -> dict:
        links = self.conditions()["up"]

        def usable(s: Any) -> list[int]:
            return [hop for hop in range(self.hops) if self.allowed(s, hop)]

        return {
            "max_link": lambda s: rg.strongest({hop: links[hop] for hop in usable(s)}) or "wait",
            "last_hop": lambda s: max(usable(s), default="wait"),
        }
