"""A panel for a paper: as a figure one column wide, and as the numbers of its curves."""

import io
import itertools
from collections.abc import Iterator

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from relay_agents.report.plots import FULL, Panel, legend_below, legend_entries
from relay_agents.report.wording import wrapped
from relay_baselines.plot_style import new_figure

_WIDTH, _HEIGHT, _MOST_HEIGHT = 3.5, 2.4, 9  # in inches: a column of an IEEE journal
_POINTS = 8
_LETTERS_PER_INCH = 16
_LEGEND = {"fontsize": _POINTS, "columnspacing": 1, "labelspacing": 0.45, "borderpad": 0}


def as_pdf(panel: Panel) -> bytes:
    """It has no title, since a paper gives it a caption."""
    pdf = io.BytesIO()
    # A user's matplotlibrc could crop the page. Publishers refuse the default Type 3 fonts.
    with matplotlib.style.context(["default", {"pdf.fonttype": 42}]):
        about = {"Title": panel.title, "CreationDate": None}
        in_a_column(panel).savefig(pdf, format="pdf", metadata=about)
    return pdf.getvalue()


def in_a_column(panel: Panel) -> Figure:
    """The figure grows in height until its labels have room."""
    figure, axes = new_figure(size=(_WIDTH, _HEIGHT))
    panel.draw(axes)
    axes.tick_params(which="both", labelsize=_POINTS)
    for text in figure.findobj(Text):
        text.set_fontsize(_POINTS)
    _narrow_names(figure, axes)
    if legend_entries(axes):
        _grow(figure, _add_legend(figure, axes).height)

    figure.draw_without_rendering()
    for label, room in zip((axes.xaxis.label, axes.yaxis.label), axes.bbox.size, strict=True):
        label.set_text(_in_lines(label.get_text(), int(_LETTERS_PER_INCH * room / figure.dpi)))
    if _crowded(figure, axes.xaxis):
        for label in axes.get_xticklabels():
            label.set(rotation=90, ha="center")
        _grow(figure, max(label.get_window_extent().height for label in axes.get_xticklabels()))
    while _crowded(figure, axes.yaxis) and figure.get_figheight() < _MOST_HEIGHT:
        _grow(figure, 0.3 * figure.dpi)
    return figure


def _narrow_names(figure: Figure, axes: Axes) -> None:
    """Those of the rows may take half of the width."""
    labels = axes.get_yticklabels()
    names = [label.get_text() for label in labels]
    for letters in (26, 20, 14):
        if any(label.get_window_extent().width > figure.bbox.width / 2 for label in labels):
            axes.set_yticks(axes.get_yticks(), [_in_lines(name, letters) for name in names])


def _add_legend(figure: Figure, axes: Axes) -> Bbox:
    """Its labels are in lines as long as fit, which depends on their letters."""
    for letters in (50, 42, 34, 24):
        figure.legends.clear()
        entries = {_in_lines(name, letters): x for name, x in legend_entries(axes).items()}
        legend_below(figure, entries, **_LEGEND)
        if (box := figure.legends[0].get_window_extent()).width <= FULL * figure.bbox.width:
            break
    return box


def _in_lines(text: str, letters: int) -> str:
    return "\n".join(wrapped(line, letters) for line in text.split("\n"))


def _grow(figure: Figure, pixels: float) -> None:
    figure.set_figheight(figure.get_figheight() + pixels / figure.dpi)


def _crowded(figure: Figure, axis: Axis) -> bool:
    """Whether neighbouring tick labels come within two points of each other."""
    figure.draw_without_rendering()
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    shown = [label for place, label in ticks if low <= place <= high]
    boxes = [label.get_window_extent().padded(figure.dpi / 72) for label in shown]
    return any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


def points_of(panel: Panel) -> Iterator[dict[str, object]]:
    """A record for each point of each curve."""
    _, axes = new_figure()
    panel.draw(axes)
    for curve, hollow in _curves(axes):
        for x, y in _points(curve):
            # Points may coincide, with only some of them over a limit.
            if over := (x, y) in hollow:
                hollow.remove((x, y))
            yield {
                "figure": panel.name,
                "title": panel.title,
                "curve": str(curve.get_label()).strip().replace("\n", " "),
                "run": curve.get_gid(),
                "x_label": axes.get_xlabel(),
                "x": x,
                "y_label": axes.get_ylabel(),
                "y": y,
                "note": "over the limit" * over,
            }


def _curves(axes: Axes) -> list[tuple[Line2D, list[tuple[object, object]]]]:
    """Each labelled line, with the points of it that are drawn hollow, by itself or just after."""
    curves: list[tuple[Line2D, list[tuple[object, object]]]] = []
    for line in axes.lines:
        if not str(line.get_label()).startswith("_"):
            curves.append((line, []))
        if curves and same_color(line.get_markerfacecolor(), "white"):
            curves[-1][1].extend(_points(line))
    return curves


def _points(line: Line2D) -> list[tuple[object, object]]:
    """As they were given: numbers, or the names of categories. NaN is a gap in the line."""
    xs, ys = (np.ravel(each).tolist() for each in line.get_data(orig=True))
    return [(x, y) for x, y in zip(xs, ys, strict=True) if x == x and y == y]
