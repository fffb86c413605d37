from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class FullDuplex(rg.System):
    """A relay that can receive and send at once, and then disturbs itself.

    A hop moves a packet of `rate` bits if log2(1 + SNR) ≥ `rate`. While the relay sends, the first
    hop has SNR / (1 + the SNR of the relay's loop). All is seen before the choice: `first` is 1 if
    that hop is up, and 2 if it is up beside the loop. To do both needs a packet in the buffer and
    both hops, or nothing moves. A full buffer of `packets` may do both. A gain multiplies the mean
    SNR. A slot in which no packet moves is an `outage`.

    `duplex_first` does both whenever it can, and else acts as `half_duplex`, which uses either
    usable hop at random.

    After Razlighi and Zlatanov (arXiv 1610.08693), here at a fixed rate.
    """

    snr_db: float = 10
    rate: float = 2
    packets: int = 5
    source_gain: float = 1
    relay_gain: float = 1
    loop_gain: float = 0.3
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    actions = ("receive", "send", "both", "wait")
    maximize = "delivered"

    def state(self) -> dict:
        return {"queue": self.packets}

    def conditions(self) -> dict:
        least, fading = 2**self.rate - 1, (self.fading, self.fading_shape)

        def level(signal: float, loop: float) -> int:
            return (signal >= least) + (signal / (1 + loop) >= least)

        snrs = (rg.Snr(self.snr_db, gain, *fading) for gain in (self.source_gain, self.loop_gain))
        second = rg.Link(self.snr_db, self.rate, self.relay_gain, *fading)
        return {"first": rg.Region(level, *snrs), "second": second}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def allowed(self, s: Any, action: str) -> bool:
        can_receive, can_send = s.first and s.queue < self.packets, s.second and s.queue > 0
        can = {"receive": can_receive, "send": can_send, "both": can_send and s.first == 2}
        return action == "wait" or can[action]

    def step(self, s: Any, action: str, draw: Any) -> dict:
        done = action if self.allowed(s, action) else "wait"
        s.queue += (done == "receive") - (done == "send")
        delivered = self.rate * (done in ("send", "both"))
        return {"delivered": delivered, "held": self.rate * s.queue, "outage": done == "wait"}

    def baselines(self) -> dict:
        def half_duplex(s: Any) -> Any:
            usable = [action for action in ("receive", "send") if self.allowed(s, action)]
            return {action: 1 / len(usable) for action in usable} or "wait"

        def duplex_first(s: Any) -> Any:
            return "both" if self.allowed(s, "both") else half_duplex(s)

        return {"duplex_first": duplex_first, "half_duplex": half_duplex}
