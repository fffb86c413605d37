"""A frame as a picture. The parts that never change are drawn once."""

from itertools import pairwise
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon, Rectangle
from matplotlib.text import Text
from numpy.typing import NDArray

from relay_gym.rendering.history import LENGTH, History

# Coordinates are pixels from the lower left. Video codecs like multiples of 16.
WIDTH, HEIGHT, DPI = 640, 400, 100

_INK, _MUTED, _PALE, _PAPER = "#1f2933", "#6b7785", "#e9edf1", "#ffffff"
_UP, _QUEUE = "#7cc4a8", "#5b6fa8"
_OUTCOMES = {"arrived": "#0072b2", "delivered": "#e69f00", "dropped": "#c8283c", "silent": _PALE}
_TEXT_STYLE: dict[str, Any] = {"size": 9, "color": _MUTED, "ha": "center", "va": "center_baseline"}

_NODES_X, _NODES_Y, _RADIUS = (70, 320, 570), 292, 28
_GAUGE = (230, 222, 180, 16)
_LEFT, _CELL = 100, 8.5
_STRIPS = {"source link": 156, "relay link": 140, "sender": 124}
_CHART_Y, _CHART_HEIGHT = 38, 72


class Picture:
    def __init__(self, history: History) -> None:
        self._moving: list[Any] = []
        with matplotlib.style.context("default"):
            self._figure = Figure((WIDTH / DPI, HEIGHT / DPI), DPI, facecolor=_PAPER)
            self._canvas: Any = FigureCanvasAgg(self._figure)
            self._add_background(history)
            self._add_network()
            self._add_history()
            self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(self._figure.bbox)

    def draw(self, history: History) -> NDArray[np.uint8]:
        self._update_network(history)
        self._update_history(history)
        self._canvas.restore_region(self._background)
        for artist in self._moving:
            self._figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()

    def _add(self, artist: Any, moving: bool = True) -> Any:
        artist.set(transform=None, animated=moving)
        self._figure.add_artist(artist)
        if moving:
            self._moving.append(artist)
        return artist

    def _text(self, x: float, y: float, fixed: str = "", **style: Any) -> Any:
        return self._add(Text(x, y, fixed, **_TEXT_STYLE | style), moving=not fixed)

    def _add_background(self, history: History) -> None:
        self._text(24, 376, history.heading(), size=11, color=_INK, ha="left", weight="bold")
        for x, name in zip(_NODES_X, ("source", "relay", "destination"), strict=True):
            self._text(x, _NODES_Y + _RADIUS + 13, name)
        x, y, width, height = _GAUGE
        for step in range(0, width, 4):  # an unlimited buffer fades out where a finite one ends
            alpha = 1 if history.scenario.buffer_size else min(1, 2.5 * (1 - step / width))
            track = Rectangle((x + step, y), 4, height, color=_PALE, alpha=alpha, lw=0)
            self._add(track, moving=False)
        self._add(Line2D([320, 320], [y + height, _NODES_Y], color=_PALE, lw=2), moving=False)
        self._text(x - 8, y + height / 2, "buffer", ha="right")

        for name, y in _STRIPS.items():
            self._text(_LEFT - 8, y + 6, name, size=8, ha="right")
        self._text(_LEFT - 8, _CHART_Y + _CHART_HEIGHT / 2, "queue", size=8, ha="right")
        self._text(_LEFT - 8, _CHART_Y + 3, "0", size=7, ha="right")
        for y in (_CHART_Y, _CHART_Y + _CHART_HEIGHT):
            ends = [_LEFT, _LEFT + LENGTH * _CELL]
            self._add(Line2D(ends, [y, y], color=_PALE, lw=1), moving=False)
        legend = [
            (0, "link up", _UP),
            (75, "source sends", _OUTCOMES["arrived"]),
            (185, "relay sends", _OUTCOMES["delivered"]),
            (285, "bits lost", _OUTCOMES["dropped"]),
        ]
        for x, name, colour in legend:
            self._add(Rectangle((_LEFT + x, 13), 8, 10, color=colour, lw=0), moving=False)
            self._text(_LEFT + x + 13, 18, name, size=8, ha="left")
        self._text(_LEFT + LENGTH * _CELL, 18, f"last {LENGTH} slots", size=8, ha="right")

    def _add_network(self) -> None:
        y = _NODES_Y
        self._links = []
        for left, right in pairwise(_NODES_X):
            start, tip = left + _RADIUS + 10, right - _RADIUS - 8
            line = self._add(Line2D([start, tip - 16], [y, y], solid_capstyle="butt"))
            head = self._add(Polygon([(tip - 18, y - 10), (tip, y), (tip - 18, y + 10)], lw=0))
            self._links.append((line, head, self._text((left + right) / 2, y + 18, color=_INK)))
        self._nodes = []
        for x, letter in zip(_NODES_X, "SRD", strict=True):
            disc = self._add(Circle((x, y), _RADIUS, lw=1.5))
            self._nodes.append((disc, self._text(x, y + 1, size=16, weight="bold")))
            self._nodes[-1][1].set_text(letter)
        x, y, width, height = _GAUGE
        self._gauge = self._add(Rectangle((x, y), 0, height, color=_QUEUE, lw=0))
        self._queue = self._text(x + width + 8, y + height / 2, ha="left", color=_INK)
        self._event = self._text(WIDTH / 2, 196, size=10, color=_INK)
        self._progress = self._text(WIDTH - 24, 376, ha="right", family="monospace")

    def _add_history(self) -> None:
        corners = np.array([(0, 0), (7, 0), (7, 12), (0, 12)])
        columns = np.round(_LEFT + _CELL * np.arange(LENGTH))
        cells = [corners + np.array([x, y]) for y in _STRIPS.values() for x in columns]
        self._cells = self._add(PolyCollection(cells, linewidths=0))
        self._area = self._add(Polygon([(0, 0)], color=_QUEUE, alpha=0.25, lw=0))
        self._curve = self._add(Line2D([], [], color=_QUEUE, lw=1.2))
        self._scale = self._text(_LEFT - 8, _CHART_Y + _CHART_HEIGHT - 3, size=7, ha="right")

    def _update_network(self, history: History) -> None:
        now = history.now
        colour = _OUTCOMES[now.outcome]
        sender = None if now.outcome == "silent" else int(bool(now.relay))
        for hop, state in enumerate(history.link_states()):
            line, head, label = self._links[hop]
            down, sending = state == "down", hop == sender
            idle = "#b4bcc6" if down else _UP
            line.set(color=colour if sending else idle, lw=5 if sending else 2.5)
            line.set_linestyle(":" if down else "-")
            head.set_color(colour if sending else idle)
            label.set_text(state)
        for node, (disc, letter) in enumerate(self._nodes):
            involved = sender is not None and node - sender in (0, 1)
            disc.set_facecolor(colour if node == sender else _PAPER)
            disc.set_edgecolor(colour if involved else _MUTED)
            letter.set_color(_PAPER if node == sender else _INK)
        self._gauge.set_width(_GAUGE[2] * min(1.0, history.fill()))
        self._queue.set_text(history.queue_text())
        self._event.set_text(history.event())
        self._progress.set_text(history.progress())

    def _update_history(self, history: History) -> None:
        slots = history.slots
        colours = np.tile(to_rgba(_PALE, 0.35), (len(_STRIPS), LENGTH, 1))
        link = [to_rgba(_PALE), to_rgba(_UP)]
        sender = {outcome: to_rgba(colour) for outcome, colour in _OUTCOMES.items()}
        for column, slot in enumerate(slots):
            colours[:, column] = link[slot.source_up], link[slot.relay_up], sender[slot.outcome]
        self._cells.set_facecolor(colours.reshape(-1, 4))

        scale = history.recent_scale()
        x = _LEFT + _CELL * np.arange(len(slots) + 1).repeat(2)
        heights = np.repeat([slot.queue / scale for slot in slots], 2)
        y = _CHART_Y + _CHART_HEIGHT * np.concatenate([[0], heights, [0]])
        self._area.set_xy(np.column_stack([x, y]))
        self._curve.set_data(x[1:-1], y[1:-1])
        self._scale.set_text(f"{scale:.6g} bits")
