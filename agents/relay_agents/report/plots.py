"""The figures of a comparison, put together from its panels."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relay_agents.report import panels, sweep_panels, wording
from relay_agents.results.results import Results
from relay_baselines.plot_style import GREY, INK, new_figure

_LINE_HEIGHT = 0.17  # of a title, in inches


def as_png(figure: Figure, dpi: int = 140) -> bytes:
    picture = io.BytesIO()
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def headline(result: Results) -> Figure:
    """The ranking beside how it was learned or what delay it costs; or a sweep's curves."""
    if result.field is None:
        figure, (left, right) = new_figure(1, 2, (11, max(4.2, _ranking_height(result) + 0.4)))
        panels.ranking(left, result)
        set_title(left, "Throughput")
        if any(run.history for run in result.runs):
            panels.learning(right, result, 0)
            set_title(right, "Learning")
        else:
            panels.tradeoff(right, result, 0, named=False)
            set_title(right, "Throughput against delay")
    else:
        figure = overview(result)
    about = wording.describe_job(result)
    title = panels.wrapped(f"{result.name}: {about}", 130)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * title.count("\n"))
    figure.suptitle(title, x=0.008, ha="left", fontsize=10, color=GREY, parse_math=False)
    return figure


def overview(result: Results) -> Figure:
    if result.field is None:
        figure, axes = new_figure(size=(9, _ranking_height(result)))
        panels.ranking(axes, result)
        return figure
    figure, (left, right) = new_figure(1, 2, (11, 4.8))
    sweep_panels.draw(figure, left, right, result)
    set_title(left, "Throughput")
    set_title(right, f"Share of the {wording.share_name(result)}, near the top")
    return figure


def learning_curves(result: Results) -> Figure:
    trained = sorted({run.point for run in result.runs if run.history})
    return _grid(result, panels.learning, trained)


def tradeoffs(result: Results) -> Figure:
    return _grid(result, panels.tradeoff, range(len(result.points)))


def _grid(
    result: Results, draw: Callable[[Axes, Results, int], None], points: Sequence[int]
) -> Figure:
    columns = min(len(points), 2 if len(points) in (2, 4) else 3)
    rows = math.ceil(len(points) / columns)
    size = (8.0, 4.4) if len(points) == 1 else (11.0, 3.7 * rows)
    figure, grid = new_figure(rows, columns, size, squeeze=False)
    for axes, at in zip(grid.flat, points, strict=False):
        draw(axes, result, at)
        if result.field is not None:
            about = wording.settings(result.swept_at(result.points[at]))
            set_title(axes, panels.wrapped(about, 90 // columns))
    for axes in grid.flat[len(points) :]:
        axes.remove()
    if len(points) > 1:
        _one_legend(figure)
    return figure


def _one_legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
        if legend := axes.get_legend():
            legend.remove()
    panels.legend_below(figure, entries)


def _ranking_height(result: Results) -> float:
    return 1.1 + 0.42 * sum(row.variant is None for row in result.rows)


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=11.5, weight="bold", color=INK, parse_math=False)
