"""What the figures of all reports share."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relay_baselines.plot_style import GREY, INK, new_figure

#: The share of a figure's width that a legend may take.
FULL = 0.97


class Panel(NamedTuple):
    """One plot of a report. The page sets several side by side, and `export` gives each a file.

    Attributes:
        name: Unique within its report, and fit for a file's name.
        draw: Draws all but the title and the legend. A labelled line is a curve, and so an entry
            of the legend.
    """

    name: str
    title: str
    draw: Callable[[Axes], None]


def as_png(figure: Figure, dpi: int = 140) -> bytes:
    picture = io.BytesIO()
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def grid_of(panels: Sequence[Panel], columns: int, size: tuple[float, float]) -> Figure:
    """A figure with these panels and their titles, row by row."""
    figure, grid = new_figure(math.ceil(len(panels) / columns), columns, size, squeeze=False)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes, panel in zip(figure.axes, panels, strict=True):
        panel.draw(axes)
        set_title(axes, panel.title)
    return figure


def set_title(axes: Axes, text: str, size: float = 11.5) -> None:
    axes.set_title(text, loc="left", fontsize=size, weight="bold", color=INK, parse_math=False)


def set_caption(figure: Figure, text: str) -> None:
    figure.suptitle(text, x=0.008, ha="left", fontsize=10, color=GREY, parse_math=False)


def legend_entries(*panels: Axes) -> dict[str, Artist]:
    """Of each in turn: the curves, and then the keys, which are lines without points."""
    lines = (x for axes in panels for x in sorted(axes.lines, key=lambda x: not len(x.get_path())))
    return {label: line for line in lines if not (label := str(line.get_label())).startswith("_")}


def legend_below(figure: Figure, entries: Mapping[str, Artist], **options: Any) -> None:
    """In as many columns as fit."""
    options = {"loc": "outside lower center", "frameon": False, "fontsize": 9, **options}
    for columns in range(5, 0, -1):
        legend = figure.legend(entries.values(), entries, ncols=columns, **options)
        for text in legend.get_texts():
            text.set_parse_math(False)
        if columns == 1 or legend.get_window_extent().width <= FULL * figure.bbox.width:
            return
        legend.remove()
