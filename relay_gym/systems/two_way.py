import itertools
from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class TwoWay(rg.System):
    """Two users who exchange packets through a relay.

    Each user's link has one SNR both ways, and moves a packet of `rate` bits if log2(1 + SNR) ≥
    `rate`. The relay holds up to `packets` from each user. In a slot it receives from either user
    or both, or sends to either or both. To receive from both needs both links, and log2(1 + the sum
    of their SNRs) ≥ 2 `rate`. Before the choice, `links` shows whether each link is up, and whether
    the relay can receive from both. An action moves all of its packets or none, and a slot in which
    none moves is an `outage`. `gain` multiplies the mean SNR, and is one number, or one for each.

    `most_packets` takes any action that moves the most packets. `mabc`, for multiple access and
    broadcast, moves packets only in pairs.

    After Jamali, Zlatanov and Schober (arXiv 1403.2535). Here both directions share one delay.
    """

    snr_db: float = 10
    rate: float = 2
    packets: int = 5
    gain: float | tuple[float, ...] = 1
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    # Each action names the users whose packets it moves.
    actions = (*itertools.product(("receive", "send"), [(0,), (1,), (0, 1)]), ("wait", ()))
    maximize = "delivered"

    def state(self) -> dict:
        return {"queue": [self.packets] * 2}  # by the user that the packets are from

    def conditions(self) -> dict:
        least, least_sum = 2**self.rate - 1, 4**self.rate - 1

        def links(one: float, other: float) -> tuple[bool, ...]:
            both = min(one, other) >= least and one + other >= least_sum
            return one >= least, other >= least, both

        gains, fading = self.each("gain", 2), (self.fading, self.fading_shape)
        return {"links": rg.Region(links, *(rg.Snr(self.snr_db, gain, *fading) for gain in gains))}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def allowed(self, s: Any, action: tuple[str, tuple[int, ...]]) -> bool:
        mode, users = action
        if mode == "receive":
            decodable = s.links[2] if len(users) == 2 else s.links[users[0]]
            return decodable and all(s.queue[user] < self.packets for user in users)
        return all(s.links[1 - user] and s.queue[user] > 0 for user in users)

    def step(self, s: Any, action: tuple[str, tuple[int, ...]], draw: Any) -> dict:
        mode, users = action if self.allowed(s, action) else ("wait", ())
        for user in users:
            s.queue[user] += 1 if mode == "receive" else -1
        delivered = self.rate * len(users) * (mode == "send")
        return {"delivered": delivered, "held": self.rate * sum(s.queue), "outage": not users}

    def baselines(self) -> dict:
        def any_of(s: Any, packets: int) -> dict:
            usable = [x for x in self.actions if len(x[1]) == packets and self.allowed(s, x)]
            return {action: 1 / len(usable) for action in usable}

        return {
            "most_packets": lambda s: any_of(s, 2) or any_of(s, 1) or ("wait", ()),
            "mabc": lambda s: any_of(s, 2) or ("wait", ()),
        }
