from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Battery(rg.System):
    """Relays that live on harvested energy.

    One link is used in a slot. It moves a packet of `rate` bits if log2(1 + SNR) ≥ `rate`, and all
    links are seen before the choice. Each relay holds up to `packets`, and stores up to `cells`.
    To send, it needs and spends a cell. Each relay that moves no packet gains a cell with chance
    `harvest`. A gain multiplies the mean SNR, and is one number, or one for each relay. A slot in
    which no packet moves is an `outage`.

    `max_link` takes the strongest link that can move a packet.

    After Lin and Liu (2021), "Relay Selection for Energy-Harvesting Relays with Finite Data Buffer
    and Energy Storage". Their relays harvest from the source's signal.
    """

    snr_db: float = 10
    rate: float = 2
    relays: int = 2
    packets: int = 3
    cells: int = 3
    harvest: float = 0.3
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
        return {"queue": [self.packets] * self.relays, "battery": [self.cells] * self.relays}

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
            return s.first[k] and s.queue[k] < self.packets
        return hop == "wait" or (s.second[k] and s.queue[k] > 0 and s.battery[k] > 0)

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action if self.allowed(s, action) else ("wait", 0)
        sent = hop == "second"
        s.queue[k] += (hop == "first") - sent
        s.battery[k] -= sent
        for relay in range(self.relays):
            if (hop == "wait" or relay != k) and s.battery[relay] < self.cells:
                s.battery[relay] += draw(self.harvest)
        held = self.rate * sum(s.queue)
        return {"delivered": self.rate * sent, "held": held, "outage": hop == "wait"}

    def baselines(self) -> dict:
        links = self.conditions()

        def max_link(s: Any) -> Any:
            usable = [action for action in self.actions[:-1] if self.allowed(s, action)]
            return rg.strongest({(hop, k): links[hop][k] for hop, k in usable}) or ("wait", 0)

        return {"max_link": max_link}
