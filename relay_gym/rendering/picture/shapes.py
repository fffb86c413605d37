"""The shapes that one relay and a network have in common."""

from matplotlib.patches import Circle, Rectangle

from relay_gym.rendering.picture.canvas import INK, MUTED, PALE, PAPER, QUEUE, Canvas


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
