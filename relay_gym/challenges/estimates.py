from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Estimates(rg.System):
    """Noise: a relay that sees only noisy estimates of its links.

    Each link is up in half the slots, and its estimate is wrong with chance `error`. The chosen
    link moves a packet of 2 bits if it is truly up. Toward an `error` of 0.5, the luck of a slot
    drowns what a good choice adds. The optimum has only the estimates too.
    """

    error: float = 0.47
    packets: int = 20

    actions = ("receive", "send")
    maximize = "delivered"

    def state(self) -> dict:
        return {"queue": self.packets}

    def conditions(self) -> dict:
        return {"first": rg.Chance(0.5), "second": rg.Chance(0.5)}

    def step(self, s: Any, action: str, draw: Any) -> dict:
        seems_up = s.first if action == "receive" else s.second
        up = draw(1 - self.error if seems_up else self.error)
        sent = action == "send" and up and s.queue > 0
        s.queue += (action == "receive" and up and s.queue < self.packets) - sent
        return {"delivered": 2 * sent}
