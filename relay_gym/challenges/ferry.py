from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Ferry(rg.System):
    """Credit over a long delay: a moving relay, which is paid for a choice a whole trip later.

    A trip takes `slots` slots. In the first, the ferry either sends, and so forwards 0.6 bit at
    once, or receives, and so loads a packet of 2 bits if the link is up, as it is with chance 0.7.
    In the last slot, to send delivers the load. No choice in between matters. Random actions
    deliver a load on many trips, so the task asks for no exploration.
    """

    slots: int = 200

    actions = ("receive", "send")
    maximize = "delivered"

    def state(self) -> dict:
        return {"clock": self.slots - 1, "loaded": 1}

    def conditions(self) -> dict:
        return {"link": rg.Chance(0.7)}

    def step(self, s: Any, action: str, draw: Any) -> dict:
        delivered = 0.0
        if s.clock == 0:
            delivered = 0.6 * (action == "send")
            s.loaded = action == "receive" and s.link
        elif s.clock == self.slots - 1:
            delivered = 2 * s.loaded * (action == "send")
            s.loaded = 0
        s.clock = (s.clock + 1) % self.slots
        return {"delivered": delivered}
