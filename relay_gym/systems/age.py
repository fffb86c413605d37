from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Age(rg.System):
    """Status updates over two hops, kept as fresh as a duty cycle allows.

    An age counts the slots since the newest update at a node was sampled. No link is seen before
    the choice, and a hop is up if log2(1 + SNR) ≥ `rate`. To sample makes the relay's age 0, if the
    first hop is up. To forward gives the destination the relay's age, if the second is. Then both
    ages grow by 1, up to `max_age`. The aim is the least mean age at the destination, with at most
    `max_duty` of the slots used. A gain multiplies the mean SNR.

    `greedy` forwards if the relay has something newer, and else samples. It keeps the limit by
    acting with chance `max_duty`.

    After Gu, Wang, Chen, Li and Vucetic (arXiv 2007.02531). They limit forwarding alone.
    """

    snr_db: float = 7
    rate: float = 2
    source_gain: float = 1
    relay_gain: float = 1
    max_age: int = 40
    max_duty: float | None = 0.4
    fading: str = "rayleigh"
    fading_shape: float | None = None

    actions = ("sample", "forward", "wait")
    minimize = "age"

    def state(self) -> dict:
        return {"relay": self.max_age, "destination": self.max_age}

    def limits(self) -> dict:
        return {"duty": rg.Limit("used", at_most=self.max_duty)}

    def link(self, gain: float) -> rg.Link:
        return rg.Link(self.snr_db, self.rate, gain, self.fading, self.fading_shape)

    def step(self, s: Any, action: str, draw: Any) -> dict:
        if action == "sample" and draw(self.link(self.source_gain)):
            s.relay = 0
        elif action == "forward" and draw(self.link(self.relay_gain)):
            s.destination = s.relay
        s.relay = min(s.relay + 1, self.max_age)
        s.destination = min(s.destination + 1, self.max_age)
        return {"age": s.destination, "used": action != "wait"}

    def baselines(self) -> dict:
        duty = 1 if self.max_duty is None else min(self.max_duty, 1)

        def greedy(s: Any) -> dict:
            return {"forward" if s.relay < s.destination else "sample": duty, "wait": 1 - duty}

        return {"greedy": greedy}
