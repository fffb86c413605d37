import itertools
from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Noma(rg.System):
    """A relay that serves a near and a far user, by non-orthogonal multiple access.

    The relay holds up to `packets` of `rate` bits for each user. In a slot it receives or sends a
    packet for either user, or one for each. The source's link carries as many packets as
    log2(1 + SNR) allows. With t = 2^`rate` − 1, one user needs SNR ≥ t, and both together need
    t / weaker SNR + t (t + 1) / stronger SNR ≤ 1. `first` and `second` show all that before the
    choice. An action moves all of its packets or none, and a slot in which none moves is an
    `outage`. The second user must get `min_far` bits a slot. A gain multiplies the mean SNR.

    `noma_first` sends if it can, and else receives: for both users, else for the far one, else for
    the near one. `oma` does the same with one packet at a time. Neither heeds `min_far`.

    After Zhang, Liang, Li and Qin (2017), "Buffer-Aided Non-Orthogonal Multiple Access Relaying
    Systems in Rayleigh Fading Channels". Here a user can be served alone, and `min_far` is new.
    """

    snr_db: float = 10
    rate: float = 1
    packets: int = 5
    source_gain: float = 1
    user_gain: float | tuple[float, ...] = (1, 0.1)
    min_far: float | None = 0.35
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    # Each action names the users whose packets it moves, in the baselines' order of preference.
    actions = (*itertools.product(("send", "receive"), [(0, 1), (1,), (0,)]), ("wait", ()))
    maximize = "delivered"

    def state(self) -> dict:
        return {"queue": [self.packets] * 2}

    def conditions(self) -> dict:
        t, fading = 2**self.rate - 1, (self.fading, self.fading_shape)

        def served(near: float, far: float) -> tuple[bool, ...]:
            weaker, stronger = sorted([near, far])
            return near >= t, far >= t, weaker > t and t / weaker + t * (t + 1) / stronger <= 1

        first = rg.Link(self.snr_db, [self.rate, 2 * self.rate], self.source_gain, *fading)
        snrs = (rg.Snr(self.snr_db, gain, *fading) for gain in self.each("user_gain", 2))
        return {"first": first, "second": rg.Region(served, *snrs)}

    def limits(self) -> dict:
        delay = rg.Limit("held", at_most=self.max_delay, per="delivered")
        return {"far": rg.Limit("to_far", at_least=self.min_far), "delay": delay}

    def allowed(self, s: Any, action: tuple[str, tuple[int, ...]]) -> bool:
        mode, users = action
        if mode == "send":
            reached = s.second[2] if len(users) == 2 else s.second[users[0]]
            return reached and all(s.queue[user] > 0 for user in users)
        return s.first >= len(users) and all(s.queue[user] < self.packets for user in users)

    def step(self, s: Any, action: tuple[str, tuple[int, ...]], draw: Any) -> dict:
        mode, users = action if self.allowed(s, action) else ("wait", ())
        for user in users:
            s.queue[user] += 1 if mode == "receive" else -1
        served = users if mode == "send" else ()
        packets = {"delivered": len(served), "to_far": 1 in served, "held": sum(s.queue)}
        return {name: self.rate * count for name, count in packets.items()} | {"outage": not users}

    def baselines(self) -> dict:
        def first_of(s: Any, most: int) -> Any:
            return next(x for x in self.actions if len(x[1]) <= most and self.allowed(s, x))

        return {"noma_first": lambda s: first_of(s, 2), "oma": lambda s: first_of(s, 1)}
