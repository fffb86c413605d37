"""Every plot of a suite, as panels that the page and `export` both draw."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from relay_agents.jobs.task import slug
from relay_agents.report.plots import Panel
from relay_agents.report.wording import shorten, wrapped
from relay_agents.results.statistics import grouped
from relay_agents.suites import records, tables
from relay_agents.suites.challenge import SKILLS
from relay_agents.suites.facts import TaskFacts
from relay_agents.suites.records import Mark, SuiteRun
from relay_agents.suites.scores import THRESHOLDS, Overall, Scores, SuiteRow, overall_of
from relay_agents.suites.tasks import BOUNDED, limits_of, unit_of
from relay_baselines.plot_style import COLOURS, GREY, INK
from relay_gym.support import Floats

_TICKS = (0, 0.9, 0.99, 0.999, 1)
_BEYOND = 1.0001  # the axis of scores is logarithmic in the distance from here
_MARKERS = "os^Dv<>PX*ph"
_SHIPPED_LOOKS: tuple[dict[str, Any], ...] = (
    {"ls": "--", "marker": "x"},
    {"ls": "-.", "marker": "+"},
    {"ls": ":", "marker": "1"},
    {"ls": "-", "marker": "d", "ms": 3.5},
    {"ls": "--", "marker": "*", "ms": 5},
)


def panels(result: Scores) -> list[Panel]:
    """All of the report, in its order."""
    groups = overview, dials, learning_curves, regrets, violations, excesses, logged
    return [panel for group in groups for panel in group(result)]


def overview(result: Scores) -> list[Panel]:
    """In the standard suite it is over the tasks that all learners ran, if there are any."""
    if result.facts:
        return [Panel("skills", "Profile over skills", functools.partial(_skills, result))]
    if not tables.common_tasks(result):
        return []
    return [
        Panel("score", "Interquartile mean", functools.partial(_score, result)),
        Panel("profile", "Performance profile", functools.partial(_profile, result)),
    ]


def dials(result: Scores) -> list[Panel]:
    return [
        Panel(f"dial-{skill}", skill, functools.partial(_dial, result, skill))
        for skill in dict.fromkeys(each.skill for each in result.facts)
    ]


def learning_curves(result: Scores) -> list[Panel]:
    """For the tasks in which a learner of the user's yielded its policy on the way."""
    return [
        Panel(f"curve-{task.lower()}", task, functools.partial(_own, result, task, None))
        for task in dict.fromkeys(run.task for run in result.runs if run.curve)
    ]


def logged(result: Scores) -> list[Panel]:
    """For each name that a learner of the user's logged in a task."""
    pairs = dict.fromkeys((name, run.task) for run in result.runs for name in run.logged)
    names = list(dict.fromkeys(name for name, _ in pairs))
    return [
        Panel(
            f"logged-{names.index(name) + 1}-{slug(name).lower()}-{task.lower()}",
            f"{task}: {shorten(name, 20)}",
            functools.partial(_own, result, task, name),
        )
        for name, task in sorted(pairs, key=lambda pair: names.index(pair[0]))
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
        for limit in limits_of(task)
    ]


class _Drawn(NamedTuple):
    name: str
    style: dict[str, Any]
    overall: Overall
    runs: list[SuiteRun]
    rows: dict[str, SuiteRow]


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
                rows = {row.task: row for row in part.rows if row.learner == each.learner}
                yield _Drawn(name, next(own if part is result else ours), each, runs, rows)


def _marked(axes: Axes, style: dict[str, Any], points: int) -> dict[str, Any]:
    """About five markers. Each curve starts them elsewhere, to show where curves coincide."""
    every = max(points // 5, 1)
    return style | {"markevery": (3 * len(axes.lines) % every, every)}


def _score(result: Scores, axes: Axes) -> None:
    drawn = [each for each in _learners(result) if each.overall.iqm is not None]
    names = [each.name for each in drawn]
    scores = np.array([each.overall.iqm for each in drawn])
    axes.plot(scores, names, "o", c=INK, ms=5, zorder=3, label="score")
    for name, style, overall, *_ in drawn:
        if overall.iqm_ci:
            axes.plot(overall.iqm_ci, [name] * 2, lw=3, c=style["color"], label="95% interval")
    axes.set_yticks(names, [wrapped(name, 26) for name in names], parse_math=False)
    axes.set_ylim(max(len(drawn), 1) - 0.5, -0.5)
    _axis_of_scores(result, axes, "Score (IQM)")


def _profile(result: Scores, axes: Axes) -> None:
    for name, style, overall, *_ in _learners(result):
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


def _scores_in(drawn: _Drawn, tasks: list[TaskFacts]) -> Floats:
    """A row of the median, the least and the greatest score for each task, or NaN without any."""
    rows = (drawn.rows.get(each.task) for each in tasks)
    scores = [(x.score, *x.score_range) if x and x.score_range else [np.nan] * 3 for x in rows]
    return np.array(scores, float)


def _skills(result: Scores, axes: Axes) -> None:
    """A skill's figure is the mean over its tasks. One far below the floor would hide the rest."""
    groups = grouped(result.facts, lambda each: each.skill)
    names = [tasks[0].skill for tasks in groups]
    for drawn in _learners(result):
        means = [_scores_in(drawn, tasks)[:, 0].clip(0).mean() for tasks in groups]
        axes.plot(names, means, label=drawn.name, **drawn.style)
    axes.set(ylim=(-0.04, 1.04), ylabel="Mean score, from 0")
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right")


def _dial(result: Scores, skill: str, axes: Axes) -> None:
    tasks = [each for each in result.facts if each.skill == skill]
    values = [each.value for each in tasks]
    for drawn in _learners(result):
        median, least, greatest = _scores_in(drawn, tasks).T
        if not np.isnan(median).all():
            axes.plot(values, median, label=drawn.name, **drawn.style)
            axes.vlines(values, least, greatest, drawn.style["color"], lw=3, alpha=0.25)
    if limited := [each.score(each.memoryless) for each in tasks if each.memoryless is not None]:
        axes.plot(values, limited, "_-", color=INK, lw=0.9, ms=12, label="best without memory")
    easiest, _, hardest = SKILLS[skill].levels
    axes.xaxis.set_inverted(hardest < easiest)
    if len(values) <= 5:
        axes.set_xticks(values, [f"{value:g}" for value in values])
    axes.set_xlabel(f"{tasks[0].dial}, harder to the right")
    _axis_with_negative_scores(axes)


def _axis_with_negative_scores(axes: Axes) -> None:
    """Below the floor the scale is logarithmic, and leaves the room to the scores from 0 to 1."""
    lowest = min(axes.dataLim.y0, 0.0)

    def place(scores: Floats) -> Floats:
        return np.where(scores < 0, -np.log1p(5 * np.abs(scores)) / 10, scores)

    def score(places: Floats) -> Floats:
        return np.where(places < 0, -np.expm1(10 * np.abs(places.clip(-9, 0))) / 5, places)

    axes.set_yscale("function", functions=(place, score))
    ticks = [*(x for x in (-100, -10, -2, -0.3) if x >= 1.4 * lowest), 0, 0.2, 0.4, 0.6, 0.8, 1]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(ylim=(1.4 * lowest - 0.08, max(axes.dataLim.y1, 1) + 0.04), ylabel="Score")


def _own(result: Scores, task: str, name: str | None, axes: Axes) -> None:
    """A line for each seed: of the values logged under a name, or else of its learning curve."""
    for drawn in _learners(replace(result, shipped=[])):
        runs = (run for run in drawn.runs if run.task == task)
        courses = [(x.seed, x.curve if name is None else x.logged.get(name)) for x in runs]
        for seed, course in (each for each in courses if each[1]):
            style = _marked(axes, drawn.style | {"lw": 1.2, "ms": 4}, len(course or ()))
            axes.plot(*np.array(course, float).T, label=drawn.name, gid=f"seed {seed}", **style)
    _axis_of_steps(result, axes)
    if name is None:
        _axis_with_negative_scores(axes)
    else:
        axes.set_ylabel(shorten(name), parse_math=False)


def _regret(result: Scores, task: str, axes: Axes) -> None:
    """Without limits the constrained regret is the regret."""
    _curves(axes, result, task, lambda mark: records.constrained_regret(mark, task))
    if limits_of(task):
        steps = np.linspace(0, result.steps, 26).round().astype(int).tolist()
        floor = [records.sampling_floor(task, x) for x in steps]
        axes.plot(steps, floor, color=INK, lw=0.9, label="floor")
    name = "Constrained regret" if limits_of(task) else "Regret"
    _from_zero(axes, f"{name}{' against a bound' * (task == BOUNDED)} ({unit_of(task)})")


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
    _axis_of_steps(result, axes)


def _axis_of_steps(result: Scores, axes: Axes) -> None:
    axes.set(xlim=(0, max(1.03 * result.steps, axes.dataLim.x1)), xlabel="Steps")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
