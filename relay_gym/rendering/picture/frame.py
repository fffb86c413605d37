"""Puts the parts of a picture together."""

import matplotlib.style
import numpy as np
from numpy.typing import NDArray

from relay_gym.rendering import words
from relay_gym.rendering.history import History
from relay_gym.rendering.picture.canvas import INK, Canvas
from relay_gym.rendering.picture.network import Network
from relay_gym.rendering.picture.one_relay import OneRelay
from relay_gym.rendering.picture.timeline import Timeline, top_of

_MARGIN, _HEADING, _SHOWN = 24, 48, 16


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

    def draw(self, history: History) -> NDArray[np.uint8]:
        self._progress.set_text(words.progress(history))
        if history.scenario.outdated_csi:
            rings = "; rings mark changes since" * (history.is_network and history.count > 0)
            self._shown.set_text(f"the agent saw {words.shown(history)}{rings}")
        for part in self._parts:
            part.update(history)
        return self._canvas.pixels()
