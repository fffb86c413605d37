"""Every plot of a comparison, as panels that the page and `export` both draw."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from relay_agents.comparison import sweeps
from relay_agents.comparison.drawing import (
    Look,
    add_footnotes,
    add_key,
    hollow,
    looks,
    plotted_name,
    scale_as_shares,
)
from relay_agents.comparison.relays import specifics_in
from relay_agents.comparison.results import Results, Row, ranked, verdict
from relay_agents.comparison.specifics import shown_share
from relay_agents.jobs.task import slug
from relay_agents.report.plots import Panel
from relay_agents.report.wording import legend_name, number, settings, unit
from relay_agents.results.scoring import same_problem
from relay_baselines.plot_style import GREY, INK
from relay_gym.support import Floats


def panels(result: Results) -> list[Panel]:
    """All of the report, in its order, each with a name that is fit for a file."""
    every = [panel for group in overview(result) for panel in group]
    named, numbers = dict[str, Panel](), itertools.count(2)
    for panel in [*every, *learning_curves(result), *tradeoffs(result)]:
        # Some file systems ignore case, and a sign must not be lost.
        name = stem = slug(panel.name.lower().replace("=-", " minus "))
        while name in named:
            name = f"{stem}-{next(numbers)}"
        named[name] = panel._replace(name=name)
    return list(named.values())


def overview(result: Results) -> list[list[Panel]]:
    """The ranking or a sweep's curves, in groups. With several fields, each measure is a group."""
    if result.field is None:
        title = specifics_in(result).objective().title
        return [[Panel("ranking", title, functools.partial(_ranking, result))]]
    groups = sweeps.curves(result)
    return groups if any(group[1:] for group in groups) else [[panel for [panel] in groups]]


def learning_curves(result: Results) -> list[Panel]:
    found = []
    for at in sorted({run.point for run in result.runs if run.history}):
        where = f" at {settings(result.swept_at(result.points[at]))}" * bool(result.field)
        draw = functools.partial(_learning, result, at)
        found.append(Panel(f"learning{where}", f"Learning{where}", draw))
    return found


def tradeoffs(result: Results) -> list[Panel]:
    """Those that a sweep over a limit traces, or without a sweep the problem's own."""
    if result.field is None and (own := specifics_in(result).tradeoff):
        return [Panel("tradeoff", own.title, functools.partial(own.draw, result))]
    return list(sweeps.tradeoffs(result))


def _ranking(result: Results, axes: Axes) -> None:
    point, rows, look = result.points[0], ranked(result), looks(result)
    reference = point.reference
    ends = [0.0, *(end for row in rows for end in row.interval or [row.objective])]
    ends += [reference.throughput] * reference.known
    least, span = min(ends), max(ends) - min(ends) or 1
    by_shares = specifics_in(result).by_shares(result)
    for place, row in enumerate(rows):
        colour = look[row.policy]["color"]
        if row.keeps_limits:
            axes.barh(place, row.objective, 0.62, color=colour)
        else:
            axes.barh(place, row.objective, 0.62, color="white", ec=colour, hatch="////", lw=0.9)
        if row.interval is not None:
            axes.plot(row.interval, [place, place], "|-", color=INK, linewidth=1, markersize=5)
        font = {"size": 9.5, "weight": "normal" if row.kind == "baseline" else "bold"}
        ink = INK if row.keeps_limits else GREY
        beside = point.gap(row.objective) if reference.known else row.objective
        text = shown_share(result, row) if by_shares else number(beside)
        axes.text(least + 1.03 * span, place, text, font, va="center", color=ink)
    label = unit(point.problem)
    if reference.known:
        axes.axvline(reference.throughput, color=INK, linewidth=1, linestyle="--")
        add_key(axes, legend_name(reference), "--", color=INK, linewidth=1)
        label += f", and {'share of' if by_shares else 'gap to'} the {reference.name}"
    axes.set_xlabel(label, size=10, parse_math=False)
    labels = [plotted_name(result, row, ":\n") + _seeds_over(row, result) for row in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    for name, row in zip(axes.get_yticklabels(), rows, strict=True):
        name.set(fontsize=10, weight="normal" if row.kind == "baseline" else "bold")
    axes.set(xlim=(least, least + 1.2 * span), ylim=(max(len(rows), 1) - 0.45, -0.6))
    axes.set_xticks([tick for tick in axes.get_xticks() if 0 <= tick - least <= 1.02 * span])
    axes.spines["bottom"].set_bounds(least, least + span)
    axes.tick_params(axis="y", length=0)
    axes.grid(visible=False, axis="y")
    add_footnotes(axes, result, [0], "hatched", " ")


def _seeds_over(row: Row, result: Results) -> str:
    """A bar is of the seeds that keep the limits, so its label tells of the others."""
    several_over = row.seeds > 1 and row.broken
    return f"\n{verdict(row, result.points[0].problem)}" if several_over else ""


def _learning(result: Results, at: int, axes: Axes) -> None:
    """As shares of the reference, or as they are where a share has no meaning."""
    point, look = result.points[at], looks(result)
    held_out = point.is_held_out(result.train_part)
    rows = {row.policy: row for row in ranked(result, at)}
    runs = [run for run in result.runs if run.point == at and run.history]
    every = [step for run in runs for step in run.history]
    as_shares = not held_out and all(point.share(step.throughput) is not None for step in every)

    def heights(objectives: list[float]) -> Floats:
        return np.array([point.share(x) if as_shares else x for x in objectives], float)

    size: Look = {"ms": 3.2, "lw": 0.9} if len(runs) > 2 else {"ms": 4.6, "lw": 1.5}
    for run in runs:
        steps = np.array([step.steps for step in run.history])
        shares = heights([step.throughput for step in run.history])
        style, name = look[run.policy] | size, plotted_name(result, rows[run.policy])
        axes.plot(steps, shares, label=name, gid=f"seed {run.seed}", **style)
        over = [not step.feasible for step in run.history]
        axes.plot(steps[over], shares[over], **hollow(style))
        best = [step.chosen for step in run.history]
        axes.plot(steps[best], shares[best], "o", color=INK, mfc="none", ms=10, mew=1.1, zorder=5)

    if not held_out:
        ends = [0, max(step.steps for step in every)]
        for name, objective, style in _marks_to_beat(result, at):
            axes.plot(ends, heights([objective] * 2), label=name, zorder=1.9, **style)
    add_key(axes, "chosen checkpoint", "o", color=INK, mfc="none", ms=9, mew=1.1)
    if not all(step.feasible for step in every):
        add_key(axes, "hollow: over the limit", "o", mfc="white")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("training steps", fontsize=10)
    if as_shares:
        scale_as_shares(axes, point.reference.name)
    else:
        label = unit(point.problem) + ", on the training rows" * held_out
        axes.set_ylabel(label, fontsize=10, parse_math=False)


def _marks_to_beat(result: Results, at: int) -> Iterator[tuple[str, float, Look]]:
    """The name, the objective and the look of the reference and of the best baseline."""
    if (reference := result.points[at].reference).known:
        yield legend_name(reference), reference.throughput, {"color": INK, "ls": "--", "lw": 1}
    rivals = [r for r in ranked(result, at) if r.kind == "baseline" and r.keeps_limits]
    for row in [row for row in rivals if row.policy != "exact" and same_problem(row.needs)][:1]:
        yield plotted_name(result, row), row.objective, looks(result)[row.policy]
