"""A frame as a picture: a heading, the nodes, and a timeline of the recent slots."""

from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon, Rectangle

from relay_gym.rendering import words
from relay_gym.rendering.canvas import (
    DOWN,
    EXPIRED,
    INK,
    OUTCOMES,
    PALE,
    QUEUE,
    UP,
    Canvas,
    Pixels,
    cell,
)
from relay_gym.rendering.history import LENGTH, History, Slot
from relay_gym.rendering.nodes import Network, OneRelay
from relay_gym.support import Floats

_MARGIN, _HEADING, _SHOWN = 24, 48, 16
_LEFT, _RIGHT_MARGIN = 100, 30
_CHART_Y, _CHART_HEIGHT, _STRIPS_Y = 38, 72, 124
_PALE, _UP = np.array(to_rgba(PALE)), np.array(to_rgba(UP))


class Picture:
    def __init__(self, history: History) -> None:
        nodes = Network if history.is_network else OneRelay
        bottom = top_of(history) + _SHOWN * history.scenario.outdated_csi
        width, height = nodes.size(history.scenario)
        height = -(-(bottom + height + _HEADING) // 16) * 16  # video codecs like multiples of 16
        with matplotlib.style.context("default"):
            self._canvas = canvas = Canvas(width, height)
            y, title = height - _MARGIN, words.heading(history)
            canvas.text(_MARGIN, y, title, size=11, color=INK, ha="left", weight="bold")
            self._progress = canvas.text(width - _MARGIN, y, ha="right", family="monospace")
            self._parts = nodes(canvas, history.scenario, bottom), Timeline(canvas, history)
            self._shown = canvas.text(width / 2, bottom + 7)
            canvas.keep_background()

    def draw(self, history: History) -> Pixels:
        self._progress.set_text(words.progress(history))
        if history.scenario.outdated_csi:
            rings = "; rings mark changes since" * (history.is_network and history.count > 0)
            self._shown.set_text(f"the agent saw {words.shown(history)}{rings}")
        for part in self._parts:
            part.update(history)
        return self._canvas.pixels()


class _Strip(NamedTuple):
    label: str
    height: int = 12
    gap: int = 4  # below it


def _strips(history: History) -> list[_Strip]:
    """From the top: the two hops, a strip for each relay, and the expiries."""
    relays, (inward, onward) = history.scenario.relays, words.hop_names(history)
    if relays == 1:
        strips = [_Strip(inward), _Strip(onward), _Strip("sender")]
    else:
        height, every = (11, 1) if relays <= 8 else (6, 2) if relays <= 16 else (3, 4)
        labels = [f"relay {at}" if at % every == 0 else "" for at in range(relays)]
        strips = [_Strip(inward), _Strip(onward, gap=8)]
        strips += [_Strip(label, height, 1 + (every == 1)) for label in labels]
        strips[-1] = strips[-1]._replace(gap=8)
    # Apart from the senders, because a packet can expire in a slot whose transfer succeeds.
    return strips + [_Strip("expired")] * (history.scenario.deadline is not None)


def top_of(history: History) -> int:
    """The height at which the timeline ends."""
    strips = _strips(history)
    return _STRIPS_Y + sum(each.height + each.gap for each in strips) - strips[-1].gap


class Timeline:
    """A column for each recent slot: strips of coloured cells above a chart of the queue."""

    def __init__(self, canvas: Canvas, history: History) -> None:
        # Among several relays, the one that was chosen must show even if nothing was sent.
        self._outcomes = OUTCOMES | {"silent": DOWN} if history.is_network else OUTCOMES
        right = canvas.width - _RIGHT_MARGIN
        self._pitch = (right - _LEFT) / LENGTH
        columns, y, cells = np.round(_LEFT + self._pitch * np.arange(LENGTH)), top_of(history), []
        for label, height, gap in _strips(history):
            if label:
                canvas.text(_LEFT - 8, y - height / 2, label, size=8, ha="right")
            cells += [cell(x, y - height, int(self._pitch) - 1, height) for x in columns]
            y -= height + gap
        self._cells = canvas.add(PolyCollection(cells, linewidths=0))
        self._shape = len(cells) // LENGTH, LENGTH, 1

        name = "all queues" if history.scenario.relays > 1 else "queue"
        canvas.text(_LEFT - 8, _CHART_Y + _CHART_HEIGHT / 2, name, size=8, ha="right")
        canvas.text(_LEFT - 8, _CHART_Y + 3, "0", size=7, ha="right")
        for y in (_CHART_Y, _CHART_Y + _CHART_HEIGHT):
            canvas.add(Line2D([_LEFT, right], [y, y], color=PALE, lw=1), moving=False)
        self._area = canvas.add(Polygon([(0, 0)], color=QUEUE, alpha=0.25, lw=0))
        self._curve = canvas.add(Line2D([], [], color=QUEUE, lw=1.2))
        self._scale = canvas.text(_LEFT - 8, _CHART_Y + _CHART_HEIGHT - 3, size=7, ha="right")
        self._add_legend(canvas, history)
        canvas.text(right, 18, f"last {LENGTH} slots", size=8, ha="right")

    def _add_legend(self, canvas: Canvas, history: History) -> None:
        legend = [
            (0, "link up", UP),
            (75, "source sends", OUTCOMES["arrived"]),
            (185, "relay sends", OUTCOMES["delivered"]),
            (285, "buffer full" if history.is_network else "bits lost", OUTCOMES["lost"]),
        ]
        if history.is_network:
            legend.append((378, "silent", self._outcomes["silent"]))
        if history.scenario.deadline:
            legend.append((445, "expired", EXPIRED))
        if history.scenario.outdated_csi:
            legend.append((legend[-1][0] + 75, "failed", OUTCOMES["failed"]))
        for x, name, colour in legend:
            canvas.add(Rectangle((_LEFT + x, 13), 8, 10, color=colour, lw=0), moving=False)
            canvas.text(_LEFT + x + 13, 18, name, size=8, ha="left")

    def update(self, history: History) -> None:
        slots = history.slots
        colours = np.tile(to_rgba(PALE, 0.35), self._shape)
        for column, slot in enumerate(slots):
            self._paint(colours[:, column], slot)
        self._cells.set_facecolor(colours.reshape(-1, 4).tolist())

        scale = history.recent_scale()
        x = _LEFT + self._pitch * np.arange(len(slots) + 1).repeat(2)
        heights = np.repeat([slot.queue / scale for slot in slots], 2)
        y = _CHART_Y + _CHART_HEIGHT * np.concatenate([[0], heights, [0]])
        self._area.set_xy(np.column_stack([x, y]))
        self._curve.set_data(x[1:-1], y[1:-1])
        self._scale.set_text(f"{scale:.6g} bits")

    def _paint(self, column: Floats, slot: Slot) -> None:
        column[:] = _PALE
        for hop in (0, 1):
            column[hop] += slot.count_up(hop) / len(slot.relays) * (_UP - _PALE)
        column[2 + (slot.relay or 0)] = to_rgba(self._outcomes[slot.outcome])
        if slot.expired_at is not None:
            column[-1] = to_rgba(EXPIRED)
