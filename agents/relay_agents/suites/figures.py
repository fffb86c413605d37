"""Every plot of a suite, as panels that the page and `export` both draw."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from relay_agents.report.plots import Panel
from relay_agents.report.wording import wrapped
from relay_agents.suites import records, tables
from relay_agents.suites.records import Mark, SuiteRun
from relay_agents.suites.scores import THRESHOLDS, Overall, Scores, overall_of
from relay_agents.suites.tasks import BOUNDED, LIMITS_OF
from relay_baselines.plot_style import COLOURS, GREY, INK
from relay_gym.support import Floats

_TICKS = (0, 0.9, 0.99, 0.999, 1)
_BEYOND = 1.0001  # the axis of scores is logarithmic in the distance from here
_MARKERS = "os^Dv<>PX*ph"
_SHIPPED_LOOKS = (
    {"ls": "--", "marker": "x"},
    {"ls": "-.", "marker": "+"},
    {"ls": ":", "marker": "1"},
)


def panels(result: Scores) -> list[Panel]:
    """All of the report, in its order."""
    return [*overview(result), *regrets(result), *violations(result), *excesses(result)]


def overview(result: Scores) -> list[Panel]:
    """Over the tasks that all learners ran, if there are any."""
    if not tables.common_tasks(result):
        return []
    return [
        Panel("score", "Interquartile mean", functools.partial(_score, result)),
        Panel("profile", "Performance profile", functools.partial(_profile, result)),
    ]


def regrets(result: Scores) -> list[Panel]:
    return [
        Panel(f"regret-{task.lower()}", task, functools.partial(_regret, result, task))
        for task in result.tasks
    ]


def violations(result: Scores) -> list[Panel]:
    return _for_each_limit(result, "violation", _violation)


def excesses(result: Scores) -> list[Panel]:
    return _for_each_limit(result, "level", _excess)


def _for_each_limit(
    result: Scores, name: str, draw: Callable[[Scores, str, str, Axes], None]
) -> list[Panel]:
    return [
        Panel(
            f"{limit}-{name}-{task.lower()}",
            f"{task}: {limit}",
            functools.partial(draw, result, task, limit),
        )
        for task in result.tasks
        for limit in LIMITS_OF[task]
    ]


class _Drawn(NamedTuple):
    name: str
    style: dict[str, Any]
    overall: Overall
    runs: list[SuiteRun]


def _learners(result: Scores) -> Iterator[_Drawn]:
    """The user's in colour, and ours in grey. `overall` is over the tasks that all ran."""
    looks = zip(itertools.cycle(COLOURS), itertools.cycle(_MARKERS))
    own = ({"color": colour, "marker": marker, "ms": 5, "lw": 2} for colour, marker in looks)
    ours = ({"color": GREY, "lw": 1.3, **look} for look in itertools.cycle(_SHIPPED_LOOKS))
    for part in tables.parts(result):
        for each in overall_of(part.runs, tables.common_tasks(result)):
            runs = [run for run in part.runs if run.learner == each.learner and run.final]
            if runs:
                name = tables.name(result, part, each)
                name = " " * name.startswith("_") + name  # or matplotlib's legend omits it
                yield _Drawn(name, next(own if part is result else ours), each, runs)


def _marked(axes: Axes, style: dict[str, Any], points: int) -> dict[str, Any]:
    """About five markers. Each curve starts them elsewhere, to show where curves coincide."""
    every = max(points // 5, 1)
    return style | {"markevery": (3 * len(axes.lines) % every, every)}


def _score(result: Scores, axes: Axes) -> None:
    drawn = [each for each in _learners(result) if each.overall.iqm is not None]
    names = [each.name for each in drawn]
    scores = np.array([each.overall.iqm for each in drawn])
    axes.plot(scores, names, "o", c=INK, ms=5, zorder=3, label="score")
    for name, style, overall, _ in drawn:
        if overall.iqm_ci:
            axes.plot(overall.iqm_ci, [name] * 2, lw=3, c=style["color"], label="95% interval")
    axes.set_yticks(names, [wrapped(name, 26) for name in names], parse_math=False)
    axes.set_ylim(max(len(drawn), 1) - 0.5, -0.5)
    _axis_of_scores(result, axes, "Score (IQM)")


def _profile(result: Scores, axes: Axes) -> None:
    for name, style, overall, _ in _learners(result):
        if overall.profile:
            look = _marked(axes, style, len(THRESHOLDS))
            axes.step(THRESHOLDS, overall.profile, where="pre", label=name, **look)
    axes.set(ylim=(-0.02, 1.02), ylabel="Runs that score higher")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _axis_of_scores(result, axes, "Score")


def _axis_of_scores(result: Scores, axes: Axes, label: str) -> None:
    """Each further nine gets as much room."""

    def place(scores: Floats) -> Floats:
        return -np.log10(np.maximum(_BEYOND - scores, 1e-9))

    if (common := tables.common_tasks(result)) != result.tasks:
        label += f", on {len(common)} of {len(result.tasks)} tasks"
    axes.set_xscale("function", functions=(place, lambda places: _BEYOND - 10.0**-places))
    axes.set_xticks(_TICKS, map(str, _TICKS))
    axes.set(xlim=(-0.3, (1 + _BEYOND) / 2), xlabel=label)


def _regret(result: Scores, task: str, axes: Axes) -> None:
    """Without limits the constrained regret is the regret."""
    _curves(axes, result, task, lambda mark: records.constrained_regret(mark, task))
    if LIMITS_OF[task]:
        steps = np.linspace(0, result.steps, 26).round().astype(int).tolist()
        floor = [records.sampling_floor(task, x) for x in steps]
        axes.plot(steps, floor, color=INK, lw=0.9, label="floor")
    name = "Constrained regret" if LIMITS_OF[task] else "Regret"
    _from_zero(axes, f"{name}{' against a bound' * (task == BOUNDED)} (bits)")


def _violation(result: Scores, task: str, limit: str, axes: Axes) -> None:
    _curves(axes, result, task, lambda mark: records.violation(mark, task)[limit])
    _from_zero(axes, f"Violation of the {limit} limit")


def _from_zero(axes: Axes, label: str) -> None:
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(ylim=(0, max(axes.get_ylim()[1], 1)), ylabel=label)


def _excess(result: Scores, task: str, limit: str, axes: Axes) -> None:
    _curves(axes, result, task, lambda mark: 1 + records.excess(mark, task)[limit], summed=False)
    axes.plot([0, result.steps], [1, 1], color=INK, lw=0.9, label="limit")
    low, high = axes.dataLim.intervaly
    if high > 5 * max(low, 0.1):
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.set_ylim(0, 1.3 * high)
        above = [2, 5, 10, 20, 50] if high < 100 else np.logspace(1, 12, 12)
        axes.set_yticks([tick for tick in (0, 1, *above) if tick <= 1.3 * high])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel(f"Worst mean {limit} / limit")


def _curves(
    axes: Axes,
    result: Scores,
    task: str,
    read: Callable[[Mark], float],
    summed: bool = True,
) -> None:
    """Up to the budget, in a band from the least seed to the greatest.

    A sum over the steps starts from 0, and its line is the mean. Any other line is the worst seed.
    """
    for each in _learners(result):
        runs = [run for run in each.runs if run.task == task and run.total.steps]
        if not (seeds := [marks for run in runs if (marks := run.marks_until(result.steps))]):
            continue
        steps = [mark.steps for mark in min(seeds, key=lambda marks: marks[-1].steps)]
        courses = [np.array([(x.steps, read(x)) for x in marks]) for marks in seeds]
        values = np.array([np.interp(steps, each[:, 0], each[:, 1]) for each in courses])
        if summed:
            steps, values = [0, *steps], np.insert(values, 0, 0.0, axis=1)
        style = _marked(axes, each.style, len(steps))
        axes.plot(steps, values.mean(0) if summed else values.max(0), label=each.name, **style)
        axes.fill_between(steps, values.min(0), values.max(0), fc=style["color"], alpha=0.15)
        if np.isinf(values).any():
            axes.plot([], [], " ", label="an infinite value is not drawn")
    axes.set(xlim=(0, 1.03 * result.steps), xlabel="Steps")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
