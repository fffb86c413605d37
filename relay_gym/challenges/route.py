from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Route(rg.System):
    """Exploration: a long route pays well, and a weak direct link pays at once.

    One packet of 2 bits at a time must cross `hops` hops within `hops` + 2 slots, or it is dropped.
    An action names a hop. If the packet waits at that hop, it crosses with chance 0.9. The direct
    link delivers another packet with chance 0.24 / `hops`. Random actions all but never finish a
    long route.
    """

    hops: int = 10

    maximize = "delivered"

    @property
    def actions(self) -> list[int | str]:
        return [*range(self.hops), "direct"]

    def state(self) -> dict:
        return {"crossed": self.hops - 1, "age": self.hops + 1}

    def step(self, s: Any, action: int | str, draw: Any) -> dict:
        direct = action == "direct" and draw(0.24 / self.hops)
        if action != "direct" and s.crossed == action:
            s.crossed += draw(0.9)
        s.age += 1
        arrived = s.crossed == self.hops
        if arrived or s.age == self.hops + 2:
            s.crossed = s.age = 0
        return {"delivered": 2 * (direct or arrived)}
