"""A system of one's own. Try: relay-gym compare examples/harvesting.py:Harvesting"""

from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Harvesting(rg.System):
    """A relay that pays a cell of its battery for each packet that it sends."""

    snr_db: float = 10
    packets: int = 3
    cells: int = 3

    actions = ("receive", "send", "wait")
    maximize = "delivered"

    def state(self) -> dict:
        return {"queue": self.packets, "battery": self.cells}

    def conditions(self) -> dict:
        return {"first": rg.Link(self.snr_db, rate=2), "second": rg.Link(self.snr_db, rate=2)}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=3, per="delivered")}

    def step(self, s: Any, action: str, draw: Any) -> dict:
        sent = action == "send" and s.second and s.queue > 0 and s.battery > 0
        if sent:
            s.queue -= 1
            s.battery -= 1
        elif action == "receive" and s.first and s.queue < self.packets:
            s.queue += 1
        elif s.battery < self.cells:
            s.battery += draw(0.3)
        return {"delivered": 2 * sent, "held": 2 * s.queue}

    def baselines(self) -> dict:
        def one_at_a_time(s: Any) -> str:
            if s.queue:
                return "send"
            return "receive" if s.battery else "wait"

        return {"one_at_a_time": one_at_a_time}
