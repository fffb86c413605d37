"""Declared systems for the benchmarks and the tests: four from textbooks, and one of relays."""

from dataclasses import dataclass
from typing import Any

import relay_gym as rg


@dataclass(frozen=True)
class RiverSwim(rg.System):
    """A small reward lies downstream, and a large one at the far end, against the current."""

    length: int = 6

    actions = ("left", "right")
    maximize = "reward"

    def state(self) -> dict:
        return {"place": self.length - 1}

    def step(self, s: Any, action: str, draw: Any) -> dict:
        last = self.length - 1
        if action == "left":
            reward, move = 0.005 * (s.place == 0), -1
        else:
            reward, move = s.place == last, draw(rg.Levels({-1: 0.05, 0: 0.6, 1: 0.35}))
        s.place = min(max(s.place + move, 0), last)
        return {"reward": reward}


@dataclass(frozen=True)
class Inventory(rg.System):
    """An order has a fixed cost and arrives at once. Demand that finds no stock is lost."""

    shelf: int = 8
    demand: tuple[float, ...] = (0.2, 0.3, 0.3, 0.2)
    min_service: float | None = 0.95

    minimize = "cost"

    @property
    def actions(self) -> range:
        return range(self.shelf + 1)

    def state(self) -> dict:
        return {"stock": self.shelf}

    def limits(self) -> dict:
        if self.min_service is None:
            return {}
        return {"service": rg.Limit("sold", at_least=self.min_service, per="asked")}

    def allowed(self, s: Any, action: int) -> bool:
        return s.stock + action <= self.shelf

    def step(self, s: Any, action: int, draw: Any) -> dict:
        s.stock = min(s.stock + action, self.shelf)
        asked = draw(rg.Levels(self.demand))
        sold = min(asked, s.stock)
        s.stock -= sold
        cost = 4 * (action > 0) + 0.5 * s.stock + 2 * (asked - sold)
        return {"cost": cost, "sold": sold, "asked": asked}

    def baselines(self) -> dict:
        return {"top_up": lambda s: self.shelf - s.stock if s.stock < 2 else 0}


@dataclass(frozen=True)
class Queue(rg.System):
    """A server picks its speed, and pays in power. The aim is a short queue."""

    room: int = 20
    arrival: float = 0.4
    max_power: float = 0.5

    actions = (0.0, 0.5, 0.9)
    minimize = "waiting"

    def state(self) -> dict:
        return {"jobs": self.room}

    def limits(self) -> dict:
        return {"power": rg.Limit("power", at_most=self.max_power)}

    def step(self, s: Any, action: float, draw: Any) -> dict:
        if s.jobs > 0:
            s.jobs -= draw(action)
        s.jobs = min(s.jobs + draw(self.arrival), self.room)
        return {"waiting": s.jobs, "power": 2 * action**2}


@dataclass(frozen=True)
class Tandem(rg.System):
    """One server works at any of three queues in a line. A job that finds no room costs extra."""

    room: int = 5
    arrival: float = 0.2

    actions = (0, 1, 2)
    minimize = "cost"

    def state(self) -> dict:
        return {"jobs": [self.room] * 3}

    def step(self, s: Any, at: int, draw: Any) -> dict:
        if s.jobs[at] and (at == 2 or s.jobs[at + 1] < self.room) and draw((0.9, 0.7, 0.8)[at]):
            s.jobs[at] -= 1
            if at < 2:
                s.jobs[at + 1] += 1
        arrived = draw(self.arrival)
        lost = arrived and s.jobs[0] == self.room
        s.jobs[0] += arrived - lost
        return {"cost": s.jobs[0] + 2 * s.jobs[1] + 1.5 * s.jobs[2] + 100 * lost}


@dataclass(frozen=True)
class Relays(rg.System):
    """Relays side by side. With `cells`, each pays a cell of its battery for a packet."""

    snr_db: float = 10
    source_gain: tuple[float, ...] = (1, 1)
    relay_gain: tuple[float, ...] = (1, 1)
    packets: int = 3
    cells: int | None = None
    max_delay: float | None = None

    maximize = "delivered"

    @property
    def actions(self) -> list[tuple[str, int]]:
        hops = [(hop, k) for k in range(len(self.source_gain)) for hop in ("receive", "send")]
        return [*hops, ("wait", 0)]

    def state(self) -> dict:
        relays = len(self.source_gain)
        return {"queue": [self.packets] * relays, "battery": [self.cells or 0] * relays}

    def conditions(self) -> dict:
        hops = {"first": self.source_gain, "second": self.relay_gain}
        return {hop: [rg.Link(self.snr_db, 2, gain) for gain in hops[hop]] for hop in hops}

    def limits(self) -> dict:
        if self.max_delay is None:
            return {}
        return {"delay": rg.Limit("held", at_most=self.max_delay, per="delivered")}

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        hop, k = action
        received = hop == "receive" and s.first[k] and s.queue[k] < self.packets
        sent = hop == "send" and s.second[k] and s.queue[k] > 0
        sent = sent and (self.cells is None or s.battery[k] > 0)
        s.queue[k] += received - sent
        if self.cells is not None:
            s.battery[k] -= sent
            for relay, charge in enumerate(s.battery):
                if charge < self.cells and not (relay == k and (received or sent)):
                    s.battery[relay] += draw(0.3)
        return {"delivered": 2 * sent, "held": 2 * sum(s.queue)}
