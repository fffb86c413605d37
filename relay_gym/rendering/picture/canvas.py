"""The colours of a picture, and a surface on which the parts that never change are drawn once."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import NDArray

DPI = 100

INK, MUTED, PALE, PAPER = "#1f2933", "#6b7785", "#e9edf1", "#ffffff"
UP, DOWN, QUEUE, EXPIRED = "#7cc4a8", "#b4bcc6", "#5b6fa8", "#a23fb8"
OUTCOMES = {
    "arrived": "#0072b2",
    "delivered": "#e69f00",
    "lost": "#c8283c",
    "failed": "#6b3e26",
    "silent": PALE,
}

_TEXT_STYLE: dict[str, Any] = {"size": 9, "color": MUTED, "ha": "center", "va": "center_baseline"}


class Canvas:
    """Coordinates are pixels from the lower left."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height = width, height
        # Some versions of matplotlib round down, and 464 / 100 * 100 is just short of 464.
        inches = np.nextafter([width / DPI, height / DPI], np.inf)
        self._figure = Figure(tuple(inches), DPI, facecolor=PAPER)
        self._agg: Any = FigureCanvasAgg(self._figure)
        self._moving: list[Any] = []

    def add(self, artist: Any, moving: bool = True) -> Any:
        artist.set(transform=None, animated=moving)
        self._figure.add_artist(artist)
        if moving:
            self._moving.append(artist)
        return artist

    def text(self, x: float, y: float, fixed: str = "", **style: Any) -> Any:
        return self.add(Text(x, y, fixed, **_TEXT_STYLE | style), moving=not fixed)

    def keep_background(self) -> None:
        self._agg.draw()
        self._background = self._agg.copy_from_bbox(self._figure.bbox)

    def pixels(self) -> NDArray[np.uint8]:
        self._agg.restore_region(self._background)
        for artist in self._moving:
            self._figure.draw_artist(artist)
        return np.asarray(self._agg.buffer_rgba())[..., :3].copy()
