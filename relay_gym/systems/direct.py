from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Direct(rg.System):
    """Relays with buffers, beside a weak direct link from the source to the destination.

    One link is used in a slot. It moves a packet of `rate` bits if log2(1 + SNR) ≥ `rate`, and a
    direct packet has no delay. All links are seen before the choice. Each relay holds up to
    `packets`. A gain multiplies the mean SNR, and a hop's is one number, or one for each relay.
    A slot in which no packet moves is an `outage`.

    `max_link` takes the strongest link that can move a packet. `direct_first` takes the direct
    link whenever that is up.
    """

    snr_db: float = 10
    rate: float = 2
    relays: int = 1
    packets: int = 5
    source_gain: float | tuple[float, ...] = 1
    relay_gain: float | tuple[float, ...] = 1
    direct_gain: float = 0.125
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    maximize = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        hops = [(hop, k) for k in range(self.relays) for hop in ("first", "second")]
        return [*hops, ("direct", 0), ("wait", 0)]

    def state(self) -> dict:
        return {"queue": [self.packets] * self.relays}

    def conditions(self) -> dict:
        def link(gain: float) -> rg.Link:
            return rg.Link(self.snr_db, self.rate, gain, self.fading, self.fading_shape)

        return {
            "first": [link(gain) for gain in self.each("source_gain", self.relays)],
            "second": [link(gain) for gain in self.each("relay_gain", self.relays)],
            "direct": link(self.direct_gain),
        }

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def allowed(self, s: Any, action: tuple[str, int]) -> bool:
        hop, k = action
        if hop == "first":
            return s.first[k] and s.queue[k] < self.packets
        if hop == "second":
            return s.second[k] and s.queue[k] > 0
        return hop == "wait" or s.direct

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action if self.allowed(s, action) else ("wait", 0)
        s.queue[k] += (hop == "first") - (hop == "second")
        delivered = self.rate * (hop in ("second", "direct"))
        return {"delivered": delivered, "held": self.rate * sum(s.queue), "outage": hop == "wait"}

    def baselines(self) -> dict:
        links = self.conditions()
        links["direct"] = [links["direct"]]

        def max_link(s: Any) -> Any:
            usable = [action for action in self.actions[:-1] if self.allowed(s, action)]
            return rg.strongest({(hop, k): links[hop][k] for hop, k in usable}) or ("wait", 0)

        def direct_first(s: Any) -> Any:
            return ("direct", 0) if s.direct else max_link(s)

        return {"max_link": max_link, "direct_first": direct_first}
