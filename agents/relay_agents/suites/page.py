"""A suite's results as one web page that needs no other file, with its figures."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, PercentFormatter
from numpy.typing import ArrayLike

from relay_agents.report.plots import as_png, legend_below, new_grid, set_title
from relay_agents.report.tables import document, image, listed, opening, tag
from relay_agents.report.wording import describe, wrapped
from relay_agents.suites import records, tables
from relay_agents.suites.records import Mark, SuiteRun
from relay_agents.suites.scores import THRESHOLDS, Overall, Scores, overall_of
from relay_agents.suites.tasks import LIMITS_OF, SUITE_TASKS
from relay_baselines.plot_style import COLOURS, GREY, INK, new_figure
from relay_gym.support import Floats

_TICKS = (0.0, 0.5, 0.9, 0.99, 0.999, 0.9999)
_SHIPPED_STYLES = ("--", "-.", ":")


def as_html(result: Scores) -> str:
    return document("relay-gym suite", _body(result))


def _body(result: Scores) -> Iterator[str]:
    yield from opening("relay-gym suite", tables.heading(result), tables.failures(result))
    yield tables.overall_table(result).as_html()
    if common := tables.common_tasks(result):
        yield image(as_png(overview(result)), "The overall score and the performance profile")
        if common != result.tasks:
            yield tag(
                "p", f"Both panels show the tasks that all learners ran: {', '.join(common)}."
            )
    yield listed(tables.notes(result))

    yield tag("h2", "Each task")
    for task in result.tasks:
        yield tag("h3", task) + tag("p", describe(SUITE_TASKS[task]))
        yield tables.task_table(result, task).as_html()

    yield tag("h2", "Regret while learning")
    yield tag(
        "p",
        "Lower is better. A line is the mean over seeds, and its band spans them. Without limits "
        "the constrained regret is the regret. Under a limit, the thin black line is its floor.",
    )
    yield image(as_png(regrets(result)), "The constrained regret in each task")
    if _limits_of(result):
        yield tag("h2", "Limits while learning")
        yield tag("p", "Each limit's summed cost so far, or 0 if that is negative.")
        yield image(as_png(violations(result)), "The violation of each limit")
        yield tag(
            "p",
            "The mean delay or power of all slots so far. Above 1 is over the limit. "
            "Here a line is the worst seed.",
        )
        yield image(as_png(excesses(result)), "The delay and the power against their limits")

    yield tag("h2", "To run it again")
    for part in tables.parts(result):
        whose = "These results" if part is result else "Shipped results"
        yield tag("p", f"{whose}, by {part.made_by}:") + tag("pre", part.command)


class _Drawn(NamedTuple):
    name: str
    style: dict[str, Any]
    overall: Overall
    runs: list[SuiteRun]


def _learners(result: Scores) -> Iterator[_Drawn]:
    """The user's in colour, and ours in grey. `overall` is over the tasks that all ran."""
    own = itertools.cycle({"color": c, "ls": ls, "lw": 2} for ls in ("-", "--") for c in COLOURS)
    ours = itertools.cycle({"color": GREY, "ls": ls, "lw": 1.3} for ls in _SHIPPED_STYLES)
    for part in tables.parts(result):
        for each in overall_of(part.runs, tables.common_tasks(result)):
            runs = [run for run in part.runs if run.learner == each.learner and run.final]
            if runs:
                style = next(own) if part is result else next(ours)
                yield _Drawn(tables.name(result, part, each), style, each, runs)


def _stretched(scores: ArrayLike) -> Floats:
    """Each further nine gets as much room."""
    return -np.log10(np.maximum(1 - np.asarray(scores), 1 - _TICKS[-1]))


def overview(result: Scores) -> Figure:
    drawn = [each for each in _learners(result) if each.overall.iqm is not None]
    figure, (left, right) = new_figure(1, 2, (11, max(4.0, 1.6 + 0.45 * len(drawn))))
    for at, (_, style, overall, _) in enumerate(drawn):
        ends = _stretched(overall.iqm_ci or [])
        left.plot(ends, [at] * len(ends), lw=3, c=style["color"])
        left.plot(_stretched(overall.iqm or 0.0), at, "o", color=style["color"], mec="white", ms=9)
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
        _curves(axes, result, task, lambda mark: records.constrained_regret(mark, task))
        if LIMITS_OF[task]:
            steps = np.linspace(0, result.steps, 26).round().astype(int).tolist()
            axes.plot(steps, [records.sampling_floor(task, x) for x in steps], color=INK, lw=0.9)
        _from_zero(axes)

    return _grid(result, [(task, "") for task in result.tasks], draw, "Constrained regret (bits)")


def violations(result: Scores) -> Figure:
    def draw(axes: Axes, task: str, limit: str) -> None:
        _curves(axes, result, task, lambda mark: records.violation(mark, task)[limit])
        _from_zero(axes)

    return _grid(result, _limits_of(result), draw, "Violation")


def _limits_of(result: Scores) -> list[tuple[str, str]]:
    return [(task, limit) for task in result.tasks for limit in LIMITS_OF[task]]


def _from_zero(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_ylim(0, max(axes.get_ylim()[1], 1))


def excesses(result: Scores) -> Figure:
    def draw(axes: Axes, task: str, limit: str) -> None:
        _curves(axes, result, task, lambda mark: 1 + records.excess(mark, task)[limit], np.max)
        axes.axhline(1, color=INK, lw=0.9)
        low, high = axes.dataLim.intervaly
        if high > 5 * max(low, 0.1):
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
            axes.set_ylim(0, 1.3 * high)
            above = [2, 5, 10, 20, 50] if high < 100 else np.logspace(1, 12, 12)
            axes.set_yticks([tick for tick in (0, 1, *above) if tick <= 1.3 * high])
        axes.yaxis.set_major_formatter("{x:g}")

    return _grid(result, _limits_of(result), draw, "Mean so far / limit")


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
    height = 0.7 + (2.7 if columns > 1 else 4) * math.ceil(len(panels) / columns)
    figure, grid = new_grid(len(panels), columns, (11, height))
    for axes, (task, limit) in zip(grid, panels, strict=True):
        draw(axes, task, limit)
        set_title(axes, f"{task}: {limit}" if limit else task)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in grid[-columns:]:
        axes.set_xlabel("Steps")
    for axes in grid[::columns]:
        axes.set_ylabel(label)
    _legend(figure, list(_learners(result)))
    return figure


def _legend(figure: Figure, drawn: list[_Drawn]) -> None:
    if drawn:
        legend_below(figure, {each.name: Line2D([], [], **each.style) for each in drawn})
