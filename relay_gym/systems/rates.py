from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class Rates(rg.System):
    """Relays whose links adapt among a few rates.

    One link is used in a slot. It carries the greatest of the `rates` that log2(1 + SNR) reaches,
    cut to the room or the content of its relay's buffer. The rates and `buffer_size` are whole
    bits. Each link is seen before the choice, as the number of rates that it can carry. A gain
    multiplies the mean SNR, and is one number, or one for each relay. A slot in which no bit moves
    is an `outage`.

    `max_link` takes the strongest link that can move a bit.

    After Wicke, Zlatanov, Jamali and Schober (2017), "Buffer-Aided Relaying with Discrete
    Transmission Rates for the Two-Hop Half-Duplex Relay Network". Here there may be several relays,
    and a cut can give a rate that is not listed.
    """

    snr_db: float = 10
    rates: tuple[int, ...] = (1, 2, 3, 4, 5, 6)
    relays: int = 1
    buffer_size: int = 30
    source_gain: float | tuple[float, ...] = 1
    relay_gain: float | tuple[float, ...] = 1
    max_delay: float | None = None
    fading: str = "rayleigh"
    fading_shape: float | None = None

    maximize = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        hops = [(hop, k) for k in range(self.relays) for hop in ("first", "second")]
        return [*hops, ("wait", 0)]

    def state(self) -> dict:
        if any(rate % 1 for rate in self.rates):
            raise ValueError(f"rates must be whole bits, as the buffers are, not {self.rates}")
        return {"bits": [self.buffer_size] * self.relays}

    def conditions(self) -> dict:
        def links(field: str) -> list[rg.Link]:
            gains, fading = self.each(field, self.relays), (self.fading, self.fading_shape)
            return [rg.Link(self.snr_db, self.rates, gain, *fading) for gain in gains]

        return {"first": links("source_gain"), "second": links("relay_gain")}

    def limits(self) -> dict:
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def carried(self, s: Any, hop: str, k: int) -> int:
        if hop == "first":
            return min((0, *self.rates)[s.first[k]], self.buffer_size - s.bits[k])
        return min((0, *self.rates)[s.second[k]], s.bits[k]) if hop == "second" else 0

    def allowed(self, s: Any, action: tuple[str, int]) -> bool:
        return action == ("wait", 0) or self.carried(s, *action) > 0

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        (hop, k), bits = action, self.carried(s, *action)
        s.bits[k] += bits if hop == "first" else -bits
        return {"delivered": bits * (hop == "second"), "held": sum(s.bits), "outage": bits == 0}

    def baselines(self) -> dict:
        links = self.conditions()

        def max_link(s: Any) -> Any:
            usable = [action for action in self.actions[:-1] if self.allowed(s, action)]
            best = max((getattr(s, hop)[k] for hop, k in usable), default=0)
            tied = {(hop, k): links[hop][k] for hop, k in usable if getattr(s, hop)[k] == best}
            return rg.strongest(tied, level=best) or ("wait", 0)

        return {"max_link": max_link}
