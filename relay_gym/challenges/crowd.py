from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Crowd(rg.System):
    """Scale: many moving relays, of which the source and the destination each meet one in a slot.

    `first` and `second` are the numbers of those two, drawn evenly. Each relay holds one packet of
    2 bits. An action names a hop and a relay, and moves a packet if that relay is in reach and has
    room, or a packet to send. Each further relay doubles the states of the queues.
    """

    relays: int = 9

    maximize = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        return [(hop, k) for k in range(self.relays) for hop in ("first", "second")]

    def state(self) -> dict:
        return {"queue": [1] * self.relays}

    def conditions(self) -> dict:
        met = rg.Levels([1 / self.relays] * self.relays)
        return {"first": met, "second": met}

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action
        received = hop == "first" and s.first == k and s.queue[k] == 0
        sent = hop == "second" and s.second == k and s.queue[k] == 1
        s.queue[k] += received - sent
        return {"delivered": 2 * sent}
