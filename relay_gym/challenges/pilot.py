from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Pilot(rg.System):
    """Memory: a pilot names the right beam long before the relay can use it.

    Each packet of 2 bits needs one of two beams, by a fair coin. The `pilot` shows that beam in the
    packet's first slot, and is 0 afterwards. The link is up with chance `up`. Then the packet goes
    out on the chosen beam, is lost if that beam is wrong, and the next packet comes.

    `memoryless` follows the pilot and otherwise guesses. No policy without memory does better,
    since an observation without a pilot says nothing of the beam.
    """

    up: float = 0.1

    actions = (1, 2)
    maximize = "delivered"
    hidden = ("beam",)

    def state(self) -> dict:
        return {"pilot": 2, "beam": 2}

    def start(self) -> dict:
        return {"pilot": 1, "beam": 1}

    def conditions(self) -> dict:
        return {"link": rg.Chance(self.up)}

    def step(self, s: Any, action: int, draw: Any) -> dict:
        sent = s.link and action == s.beam
        s.pilot = 0
        if s.link:
            s.pilot = s.beam = 1 + draw(0.5)
        return {"delivered": 2 * sent}

    def baselines(self) -> dict:
        return {"memoryless": lambda s: s.pilot or 1}
