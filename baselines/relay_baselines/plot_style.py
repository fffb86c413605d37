"""Colours, and styled figures that touch neither pyplot nor the global rcParams."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any kind of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = COLOURS
INK, GREY, GRID = "#1A1A1A", "#707070", "#E3E3E3"
DPI = 200


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **options: Any
) -> tuple["Figure", Any]:
    """A figure of `size` inches and its styled axes, as `pyplot.subplots` would return them."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=DPI, layout="constrained", facecolor="white")
    panels = figure.subplots(rows, columns, **options)
    for axes in figure.axes:
        axes.set_prop_cycle(color=COLOURS)
        axes.set_axisbelow(True)
        axes.grid(color=GRID, linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=9)
    return figure, panels


def add_legend(axes: "Axes", **options: Any) -> None:
    """A legend whose labels stay plain text, since they may hold a user's dollar signs."""
    legend = axes.legend(**{"fontsize": 8.5, "edgecolor": GRID, "framealpha": 0.95, **options})
    for text in legend.get_texts():
        text.set_parse_math(False)
