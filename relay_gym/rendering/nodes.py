"""The middle of a picture: the nodes, their links and their buffers in the slot just played."""

from itertools import pairwise

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon, Rectangle
from matplotlib.text import Text

from relay_gym.rendering import words
from relay_gym.rendering.canvas import (
    DOWN,
    EXPIRED,
    INK,
    MUTED,
    OUTCOMES,
    PALE,
    PAPER,
    QUEUE,
    UP,
    Canvas,
    Gauge,
    Node,
    cell,
)
from relay_gym.rendering.history import History, Slot
from relay_gym.scenario import Scenario
from relay_gym.support import Floats

_NODES_X, _RADIUS = (70, 320, 570), 28  # of one relay's picture. The rest are a network's
_WIDTH, _END_X, _END_RADIUS = 800, 56, 26
_CAPTIONS, _TITLES, _LEAST_HEIGHT = 64, 24, 72
_AMOUNT, _EXPIRY = 52, 24  # the widths for a queue's number, and for a packet past the last age
_RING = 4  # the point of a link's curve, from the relay, that marks a change
_NO_PACKET = MUTED + "24"  # translucent, so that it shows on the band of the chosen row too


class _Nodes:
    """What one relay and a network show alike."""

    _nodes: list[Node]  # the source, each relay, and the destination
    _gauges: list[Gauge]
    _event: Text

    def update(self, history: History) -> None:
        now = history.now
        relay = 1 + (now.relay or 0)
        sender, receiver = (relay, len(self._nodes) - 1) if now.onward else (0, relay)
        for at, node in enumerate(self._nodes):
            sends, receives = now.sent and at == sender, now.moved and at == receiver
            node.update(OUTCOMES[now.outcome], sends, receives)
        for gauge, each in zip(self._gauges, now.relays, strict=True):
            gauge.update(history.fill(each))
        self._event.set_text(words.event(history))


class OneRelay(_Nodes):
    """The paper's three nodes in a line, with the buffer under the relay."""

    @staticmethod
    def size(scenario: Scenario) -> tuple[int, int]:
        return 640, 184

    def __init__(self, canvas: Canvas, scenario: Scenario, bottom: int) -> None:
        y = bottom + 124
        self._links = []
        for left, right in pairwise(_NODES_X):
            start, tip = left + _RADIUS + 10, right - _RADIUS - 8
            line = canvas.add(Line2D([start, tip - 16], [y, y], solid_capstyle="butt"))
            head = canvas.add(Polygon([(tip - 18, y - 10), (tip, y), (tip - 18, y + 10)], lw=0))
            self._links.append((line, head, canvas.text((left + right) / 2, y + 18, color=INK)))
        self._nodes = []
        for x, name in zip(_NODES_X, ("source", "relay", "destination"), strict=True):
            canvas.text(x, y + _RADIUS + 13, name)
            self._nodes.append(Node(canvas, x, y, _RADIUS, name[0].upper()))

        left, low, width, height = box = 230, bottom + 54, 180, 16
        self._gauges = [Gauge(canvas, box, finite=scenario.buffer_size is not None)]
        canvas.add(Line2D([320, 320], [low + height, y], color=PALE, lw=2), moving=False)
        canvas.text(left - 8, low + height / 2, "buffer", ha="right")
        self._queue = canvas.text(left + width + 8, low + height / 2, ha="left", color=INK)
        self._event = canvas.text(canvas.width / 2, bottom + 28, size=10, color=INK)

    def update(self, history: History) -> None:
        super().update(history)
        now, labels = history.now, words.link_labels(history)
        colour = OUTCOMES[now.outcome]
        for hop, state in enumerate(words.link_states(history)):
            line, head, label = self._links[hop]
            down, sending = state == "down", now.sent and hop == now.link
            idle = DOWN if down else UP
            line.set(color=colour if sending else idle, lw=5 if sending else 2.5)
            line.set_linestyle(":" if down else "-")
            head.set_color(colour if sending and now.moved else idle)
            label.set_text(labels[hop])
        self._queue.set_text(words.queue(history))


def _pitch(scenario: Scenario) -> int:
    return max(14, min(44, 208 // scenario.relays))


def _curve(start: tuple[float, float], end: tuple[float, float]) -> Floats:
    """A link is level at both ends, so that the links stand apart where they meet the rows."""
    share = np.linspace(0, 1, 33)
    rise = share**3 * (10 - 15 * share + 6 * share**2)
    return start + np.column_stack([share, rise]) * np.subtract(end, start)


class Network(_Nodes):
    """A row for each relay, between links that fan out from the source and the destination."""

    @staticmethod
    def size(scenario: Scenario) -> tuple[int, int]:
        return _WIDTH, _CAPTIONS + max(_LEAST_HEIGHT, scenario.relays * _pitch(scenario)) + _TITLES

    def __init__(self, canvas: Canvas, scenario: Scenario, bottom: int) -> None:
        self._canvas, self._scenario, self._pitch = canvas, scenario, _pitch(scenario)
        middle = bottom + (self.size(scenario)[1] + _CAPTIONS - _TITLES) // 2
        top = middle + scenario.relays * self._pitch // 2
        self._rows = [top - self._pitch // 2 - at * self._pitch for at in range(scenario.relays)]
        self._bar = min(16, self._pitch - 4) // 2 * 2
        radius, deadline = min(17, self._pitch / 2 - (self._pitch > 20) * 2), scenario.deadline or 0
        gauge, age = (88, min(20, 192 // deadline)) if deadline else (160, 0)
        ages = deadline and deadline * age + _EXPIRY
        left = (_WIDTH - int(2 * radius + 10 + gauge + _AMOUNT + ages)) // 2
        gauge_x = left + int(2 * radius) + 10
        ages_x = gauge_x + gauge + _AMOUNT

        right = ages_x + ages
        self._band = canvas.add(Rectangle((left - 3, 0), right - left + 3, self._pitch, alpha=0.1))
        self._band.set_linewidth(0)
        self._add_links(middle, left - 5, right + 2)
        self._nodes = []
        for x, name in ((_END_X, "source"), (_WIDTH - _END_X, "destination")):
            canvas.text(x, middle + _END_RADIUS + 13, name)
            self._nodes.append(Node(canvas, x, middle, _END_RADIUS, name[0].upper()))
        self._add_relays(left + radius, radius, gauge_x, gauge, top + 8)
        if deadline:
            self._add_ages(ages_x, age, top + 8)
        self._event = canvas.text(_WIDTH / 2, bottom + (43 if deadline else 32), size=10, color=INK)
        self._expiry = canvas.text(_WIDTH / 2, bottom + 23, color=EXPIRED)

    def _add_links(self, middle: int, left: float, right: float) -> None:
        source, destination = _END_X + _END_RADIUS + 5, _WIDTH - _END_X - _END_RADIUS - 5
        self._paths = [
            _curve(*ends)
            for y in self._rows
            for ends in (((source, middle), (left, y)), ((right, y), (destination, middle)))
        ]
        self._links = self._canvas.add(LineCollection([]))
        self._used = self._canvas.add(Line2D([], [], lw=3.5, solid_capstyle="butt"))
        self._head = self._canvas.add(Polygon([(0, 0)], lw=0))
        rings = Line2D([], [], ls="", marker="o", ms=min(6, self._pitch / 3), mfc=PAPER, mec=INK)
        self._changed = self._canvas.add(rings)

    def _add_relays(self, x: float, radius: float, gauge_x: int, width: int, title: int) -> None:
        canvas, size = self._canvas, self._scenario.buffer_size
        canvas.text(x - 4 * (radius < 12), title, "relay", size=8)
        name = "unlimited buffer" if size is None else f"buffer of {size:g} bits"
        canvas.text(gauge_x, title, name, size=8, ha="left")
        self._gauges, self._amounts, name_size = [], [], min(12, max(6, 0.8 * radius))
        for at, y in enumerate(self._rows):
            self._nodes.insert(-1, Node(canvas, x, y, radius, str(at), name_size))
            self._amounts.append(canvas.text(gauge_x + width + 6, y, ha="left", color=INK, size=8))
            box = gauge_x, y - self._bar // 2, width, self._bar
            self._gauges.append(Gauge(canvas, box, finite=size is not None))

    def _add_ages(self, x: int, pitch: int, title: int) -> None:
        canvas, deadline = self._canvas, self._scenario.deadline or 0
        canvas.text(x + deadline * pitch / 2, title + 14, "packet age", size=8)
        for age in range(1, deadline + 1):
            if pitch >= 16 or age in (1, deadline) or (age % 5 == 0 and age < deadline - 2):
                canvas.text(x + (age - 0.5) * pitch - 1, title, str(age), size=7)
        cells = [
            cell(x + at * pitch, y - self._bar // 2, pitch - 1 - (pitch > 8), self._bar)
            for y in self._rows
            for at in range(deadline)
        ]
        self._ages = canvas.add(PolyCollection(cells, linewidths=0))
        # A packet past the last age. A cross here would read as a failure of the link beside it.
        past = Rectangle((x + deadline * pitch + 2, 0), min(14, pitch), self._bar, lw=0)
        self._expired = canvas.add(past)
        self._expired.set_color(EXPIRED)

    def update(self, history: History) -> None:
        super().update(history)
        now = history.now
        colour = OUTCOMES[now.outcome] if now.sent else MUTED
        self._band.set(visible=now.relay is not None, color=colour)
        self._band.set_y(self._rows[now.relay or 0] - self._pitch // 2)
        self._update_links(now, colour)
        for amount, relay in zip(self._amounts, now.relays, strict=True):
            amount.set_text(words.amount(self._scenario, relay.queue))
        if self._scenario.deadline:
            ages = range(1, self._scenario.deadline + 1)
            held = [age in relay.ages for relay in now.relays for age in ages]
            self._ages.set_facecolor([QUEUE if each else _NO_PACKET for each in held])
            y = self._rows[now.expired_at or 0] - self._bar // 2
            self._expired.set(visible=now.expired_at is not None, y=y)
        self._expiry.set_text(words.expiry(history))

    def _update_links(self, now: Slot, colour: str) -> None:
        up = now.links_up
        # Those that are up go on top, where the links run together.
        idle = sorted((link for link in range(len(up)) if link != now.link), key=up.__getitem__)
        width = min(2.0, self._pitch / 12)
        self._links.set_segments([self._paths[link] for link in idle])
        self._links.set_color([UP if up[link] else DOWN for link in idle])
        self._links.set_linewidth(width)
        self._links.set_linestyle(["-" if up[link] else ":" for link in idle])
        self._used.set_visible(now.link is not None)
        self._head.set_visible(now.moved)
        changed = (link for link, seen in enumerate(now.shown_up) if seen != up[link])
        rings = [self._paths[link][_RING if link % 2 else -1 - _RING] for link in changed]
        self._changed.set_data(*np.reshape(rings, (-1, 2)).T)
        if now.link is not None:
            path = self._paths[now.link]
            x, y = path[-1]
            self._used.set_data(*(path[path[:, 0] <= x - 6] if now.moved else path).T)
            self._used.set(color=colour, lw=3.5 if now.sent else 2.5)
            self._used.set_linestyle("-" if up[now.link] else ":")
            self._head.set(xy=[(x - 14, y - 8), (x + 2, y), (x - 14, y + 8)], color=colour)
