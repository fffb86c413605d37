import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

import relay_gym as rg


@dataclass(frozen=True)
class Secrecy(rg.System):
    """Relays that an eavesdropper overhears.

    One link is used in a slot. It moves a packet of `rate` bits in secret if its ratio,
    (1 + SNR) / (1 + the eavesdropper's SNR from that sender), is at least 2^`rate`. That is seen
    before the choice. All first hops share the source's one link to the eavesdropper. Each relay
    holds up to `packets`. A gain multiplies the mean SNR: a hop's is one number, or one for each
    relay, and `tap_gain` is the eavesdropper's. A slot in which no packet moves is an `outage`.

    `max_ratio` takes the link of the greatest ratio among those that can move a packet.

    After Chen, Tian, Gong, Chen and Chambers (2014), "Max-Ratio Relay Selection in Secure
    Buffer-Aided Cooperative Wireless Networks", in their case of exact knowledge of the channels.
    """

    snr_db: float = 10
    rate: float = 1
    relays: int = 2
    packets: int = 3
    source_gain: float | tuple[float, ...] = 1
    relay_gain: float | tuple[float, ...] = 1
    tap_gain: float = 0.5
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    maximize = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        hops = [(hop, k) for k in range(self.relays) for hop in ("first", "second")]
        return [*hops, ("wait", 0)]

    def state(self) -> dict:
        return {"queue": [self.packets] * self.relays}

    def secure(self, hop: str, k: int, margin: Any = 0) -> np.ndarray:
        """Pr{ratio ≥ 2^rate + margin}, at each point of a quadrature over the source's tap."""
        gain = self.each("source_gain" if hop == "first" else "relay_gain", self.relays)[k]
        snr = rg.Snr(self.snr_db, gain, self.fading, self.fading_shape)
        taps, weights = self.tap
        chances = snr.above(np.multiply.outer(2**self.rate + margin, 1 + taps) - 1)
        return chances if hop == "first" else np.average(chances, -1, weights, keepdims=True)

    @functools.cached_property
    def tap(self) -> tuple[np.ndarray, np.ndarray]:
        return rg.Snr(self.snr_db, self.tap_gain, self.fading, self.fading_shape).quadrature()

    def joint(self, flags: tuple[int, ...]) -> np.ndarray:
        """The probability of these flags of the first hops, together with each point of the tap."""
        up = np.array([self.secure("first", k) for k in range(self.relays)])
        return self.tap[1] * np.where(np.c_[list(flags)], up, 1 - up).prod(axis=0)

    def conditions(self) -> dict:
        if self.relays < 1:
            raise ValueError(f"relays must be at least one, not {self.relays}")
        first = {x: self.joint(x).sum() for x in itertools.product((0, 1), repeat=self.relays)}
        second = [rg.Chance(self.secure("second", k).item()) for k in range(self.relays)]
        return {"first": rg.Levels(first), "second": second}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def allowed(self, s: Any, action: tuple[str, int]) -> bool:
        hop, k = action
        if hop == "first":
            return s.first[k] and s.queue[k] < self.packets
        return hop == "wait" or (s.second[k] and s.queue[k] > 0)

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action if self.allowed(s, action) else ("wait", 0)
        s.queue[k] += (hop == "first") - (hop == "second")
        delivered = self.rate * (hop == "second")
        return {"delivered": delivered, "held": self.rate * sum(s.queue), "outage": hop == "wait"}

    def baselines(self) -> dict:
        known: dict[tuple, dict] = {}

        def max_ratio(s: Any) -> Any:
            usable = [action for action in self.actions[:-1] if self.allowed(s, action)]
            if (key := (s.first, *usable)) not in known:
                wins = rg.strongest({x: functools.partial(self.secure, *x) for x in usable})
                joint = self.joint(s.first)  # given the tap, the ratios are independent
                known[key] = {x: (wins[x] * joint).sum() / joint.sum() for x in usable}
            return known[key] or ("wait", 0)

        return {"max_ratio": max_ratio}
