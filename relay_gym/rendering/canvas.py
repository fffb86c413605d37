"""A picture's colours and shapes, and a surface that draws the parts that never change once."""

from typing import Any, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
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

Pixels = NDArray[np.uint8]
Drawn = TypeVar("Drawn", bound=Artist)


class Canvas:
    """Coordinates are pixels from the lower left."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height = width, height
        # Some versions of matplotlib round down, and 464 / 100 * 100 is just short of 464.
        inches = np.nextafter([width / DPI, height / DPI], np.inf)
        self._figure = Figure(tuple(inches), DPI, facecolor=PAPER)
        self._agg = FigureCanvasAgg(self._figure)
        self._moving: list[Artist] = []

    def add(self, artist: Drawn, moving: bool = True) -> Drawn:
        artist.set(transform=None, animated=moving)
        self._figure.add_artist(artist)
        if moving:
            self._moving.append(artist)
        return artist

    def text(self, x: float, y: float, fixed: str = "", **style: Any) -> Text:
        return self.add(Text(x, y, fixed, **_TEXT_STYLE | style), moving=not fixed)

    def keep_background(self) -> None:
        self._agg.draw()
        self._background = self._agg.copy_from_bbox(self._figure.bbox)

    def pixels(self) -> Pixels:
        self._agg.restore_region(self._background)
        for artist in self._moving:
            self._figure.draw_artist(artist)
        return np.asarray(self._agg.buffer_rgba())[..., :3].copy()


class Node:
    def __init__(
        self, canvas: Canvas, x: float, y: float, radius: float, name: str, size: float = 16
    ) -> None:
        self._disc = canvas.add(Circle((x, y), radius, lw=min(1.5, radius / 10)))
        self._name = canvas.text(x, y + (radius > 20), size=size, weight="bold")
        self._name.set_text(name)

    def update(self, colour: str, sends: bool, receives: bool) -> None:
        self._disc.set_facecolor(colour if sends else PAPER)
        self._disc.set_edgecolor(colour if sends or receives else MUTED)
        self._name.set_color(PAPER if sends else INK)


class Gauge:
    """How full a buffer is. An unlimited one fades out where a finite one ends."""

    def __init__(self, canvas: Canvas, box: tuple[int, int, int, int], finite: bool) -> None:
        x, y, self._width, height = box
        for step in range(0, self._width, 4):
            alpha = 1 if finite else min(1, 2.5 * (1 - step / self._width))
            track = Rectangle((x + step, y), 4, height, color=PALE, alpha=alpha, lw=0)
            canvas.add(track, moving=False)
        self._bar = canvas.add(Rectangle((x, y), 0, height, color=QUEUE, lw=0))

    def update(self, share: float) -> None:
        self._bar.set_width(self._width * share)


def cell(x: float, y: float, width: float, height: float) -> list[tuple[float, float]]:
    """The corners of a rectangle, for a `PolyCollection`."""
    return [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]
