"""The figures of a suite."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, PercentFormatter

from relay_agents.report.panels import legend_below, wrapped
from relay_agents.report.plots import set_title
from relay_agents.suites import learning, tables
from relay_agents.suites.records import Mark, SuiteRun
from relay_agents.suites.scores import Scores
from relay_agents.suites.summary import THRESHOLDS, Overall, overall_of
from relay_agents.suites.tasks import SUITE_TASKS
from relay_baselines.plot_style import COLOURS, GREY, INK, new_figure
from relay_gym.support import Floats

_TICKS = (0.0, 0.5, 0.9, 0.99, 0.999, 0.9999)
_SHIPPED_STYLES = ("--", "-.", ":")


class _Drawn(NamedTuple):
    name: str
    style: dict[str, Any]
    overall: Overall
    runs: list[SuiteRun]


def _learners(result: Scores) -> Iterator[_Drawn]:
    """The user's in colour, and ours in grey. `overall` is over the tasks that all ran."""
    own = ({"color": c, "ls": ls, "lw": 2} for ls in ("-", "--") for c in COLOURS)
    ours = ({"color": GREY, "ls": ls, "lw": 1.3} for ls in _SHIPPED_STYLES)
    styles, common = (itertools.cycle(own), itertools.cycle(ours)), tables.common_tasks(result)
    for part in tables.parts(result):
        for each in overall_of(part.runs, common):
            runs = [run for run in part.runs if run.learner == each.learner and run.final]
            if runs:
                yield _Drawn(
                    tables.name(result, part, each), next(styles[part is not result]), each, runs
                )


def _stretched(scores: Any) -> Any:
    """Each further nine gets as much room."""
    return -np.log10(np.maximum(1 - np.asarray(scores), 1 - _TICKS[-1]))


def overview(result: Scores) -> Figure:
    drawn = [each for each in _learners(result) if each.overall.iqm is not None]
    figure, (left, right) = new_figure(1, 2, (11, max(4.0, 1.6 + 0.45 * len(drawn))))
    for at, (_, style, overall, _) in enumerate(drawn):
        left.plot(
            _stretched(overall.iqm_ci or []),
            [at] * len(overall.iqm_ci or []),
            lw=3,
            c=style["color"],
        )
        left.plot(_stretched(overall.iqm), at, "o", color=style["color"], mec="white", ms=9)
        right.step(_stretched(THRESHOLDS), overall.profile, where="pre", **style)
    left.set_yticks(range(len(drawn)), [wrapped(x.name, 28) for x in drawn], parse_math=False)
    left.set(ylim=(max(len(drawn), 1) - 0.5, -0.5), xlabel="Score, with its 95% interval")
    right.set(ylim=(-0.02, 1.02), xlabel="Score", ylabel="Runs that score higher")
    right.yaxis.set_major_formatter(PercentFormatter(1))
    for axes, title in ((left, "Interquartile mean"), (right, "Performance profile")):
        axes.set_xticks(_stretched(_TICKS), [f"{each:g}" for each in _TICKS])
        axes.set_xlim(-0.1, 4.1)
        set_title(axes, title)
    _legend(figure, drawn)
    return figure


def regrets(result: Scores) -> Figure:
    """Without limits the constrained regret is the regret."""

    def draw(axes: Axes, task: str, _: str) -> None:
        _curves(axes, result, task, lambda mark: learning.constrained_regret(mark, task))
        if SUITE_TASKS[task].limits:
            steps = np.linspace(0, result.steps, 26).round().astype(int).tolist()
            axes.plot(steps, [learning.sampling_floor(task, x) for x in steps], color=INK, lw=0.9)
        _from_zero(axes)

    return _grid(result, [(task, "") for task in result.tasks], draw, "Constrained regret (bits)")


def violations(result: Scores) -> Figure:
    def draw(axes: Axes, task: str, limit: str) -> None:
        _curves(axes, result, task, lambda mark: learning.violation(mark, task)[limit])
        _from_zero(axes)

    return _grid(result, limits_of(result), draw, "Violation")


def limits_of(result: Scores) -> list[tuple[str, str]]:
    return [(task, limit.name) for task in result.tasks for limit in SUITE_TASKS[task].limits]


def _from_zero(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_ylim(0, max(axes.get_ylim()[1], 1))


def excesses(result: Scores) -> Figure:
    def draw(axes: Axes, task: str, limit: str) -> None:
        _curves(axes, result, task, lambda mark: 1 + learning.excess(mark, task)[limit], np.max)
        axes.axhline(1, color=INK, lw=0.9)
        low, high = axes.dataLim.intervaly
        if high > 5 * max(low, 0.1):
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
            axes.set_ylim(0, 1.3 * high)
            above = [2, 5, 10, 20, 50] if high < 100 else np.logspace(1, 12, 12)
            axes.set_yticks([tick for tick in (0, 1, *above) if tick <= 1.3 * high])
        axes.yaxis.set_major_formatter("{x:g}")

    return _grid(result, limits_of(result), draw, "Mean so far / limit")


def _curves(
    axes: Axes,
    result: Scores,
    task: str,
    read: Callable[[Mark], float],
    line: Callable[..., Floats] = np.mean,
) -> None:
    """A `line` over the seeds, up to the budget, in a band from the least to the greatest."""
    for each in _learners(result):
        runs = [run for run in each.runs if run.task == task and run.total.steps]
        if not (seeds := [marks for run in runs if (marks := run.marks_until(result.steps))]):
            continue
        steps = [mark.steps for mark in min(seeds, key=lambda marks: marks[-1].steps)]
        courses = [np.array([(x.steps, min(read(x), 1e12)) for x in marks]) for marks in seeds]
        values = np.array([np.interp(steps, each[:, 0], each[:, 1]) for each in courses])
        axes.plot(steps, line(values, axis=0), marker="o" * (len(steps) == 1), **each.style)
        axes.fill_between(
            steps, *np.quantile(values, [0, 1], 0), fc=each.style["color"], alpha=0.15
        )


def _grid(
    result: Scores,
    panels: list[tuple[str, str]],
    draw: Callable[[Axes, str, str], None],
    label: str,
) -> Figure:
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    figure, grid = new_figure(
        rows, columns, (11, 0.7 + (2.7 if columns > 1 else 4) * rows), squeeze=False
    )
    for axes, (task, limit) in zip(grid.flat, panels, strict=False):
        draw(axes, task, limit)
        set_title(axes, f"{task}: {limit}" if limit else task)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes in grid.flat[len(panels) - columns : len(panels)]:
        axes.set_xlabel("Steps")
    for axes in grid[:, 0]:
        axes.set_ylabel(label)
    _legend(figure, list(_learners(result)))
    return figure


def _legend(figure: Figure, drawn: list[_Drawn]) -> None:
    if drawn:
        legend_below(figure, {each.name: Line2D([], [], **each.style) for each in drawn})
