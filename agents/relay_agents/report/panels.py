"""The panels that show one scenario: the ranking, the learning curves, and throughput by delay."""

import itertools
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter

from relay_agents.report import glossary, wording
from relay_agents.results import frontier
from relay_agents.results.ranking import Row
from relay_agents.results.results import Results, ranked
from relay_agents.results.scoring import same_problem
from relay_baselines import plot_style
from relay_baselines.exact.hindsight import bound as hindsight
from relay_baselines.plot_style import GREY, INK, add_legend

_OWN = (plot_style.BLUE, plot_style.GREEN, plot_style.PURPLE, plot_style.SKY, "#332288", "#117733")
_LETTERS_PER_INCH = 14  # of the key beneath a ranking
_BASELINES = {
    "exact": (INK, "*"),
    "delay_limited": (plot_style.VERMILION, "s"),
    "optimal": (plot_style.ORANGE, "D"),
    "conventional_1": ("#8C6D46", "^"),
    "conventional_2": ("#B5A07A", "v"),
    "conventional_delay": ("#882255", "P"),
    "max_link": ("#CC3311", "d"),
    "max_max": ("#999933", "v"),
    "relay_first": ("#44AA99", "^"),
    "buffer_state": ("#DDAA33", "s"),
    "max_weight": ("#AA4499", "D"),
    "greedy": (GREY, "X"),
    "random": ("#A9A9A9", "p"),
}


def looks(result: Results) -> dict[str, tuple[str, str]]:
    """The colour and marker of each policy, alike in every panel."""
    others = dict.fromkeys(run.policy for run in result.runs if run.policy not in _BASELINES)
    shapes = (shape for shape in itertools.cycle("oh<>") for _ in _OWN)
    return _BASELINES | dict(zip(others, zip(itertools.cycle(_OWN), shapes), strict=False))


def shorten(text: str, length: int = 36) -> str:
    return text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}"


def wrapped(text: str, width: int) -> str:
    """In lines that end between settings, or after a comma in a list that no line can hold."""
    lines = [""]
    for word in re.findall("[^ ]+ *", text):
        for piece in [word] if len(word) <= width else re.findall(f"[^,]{{0,{width}}},? *", word):
            if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def name(result: Results, row: Row, parting: str = ": ") -> str:
    """With a few words on a policy of the paper, after `parting`."""
    # matplotlib leaves out of a legend any label that starts with an underscore.
    label = f"{' ' * row.label.startswith('_')}{shorten(row.label)}{wording.mark(result, row)}"
    tag = glossary.tag_of(row.label) if row.kind == "baseline" else None
    return label if tag is None else f"{label}{parting}{tag}"


def needs_keys(result: Results) -> list[str]:
    return [f"{mark} with {changes}" for changes, mark in wording.marks(result).items()]


def legend_below(figure: Figure, entries: dict[str, Any]) -> None:
    """In as many columns as fit."""
    style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 9}
    for columns in range(5, 0, -1):
        legend = figure.legend(entries.values(), entries, ncols=columns, **style)
        for text in legend.get_texts():
            text.set_parse_math(False)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()


def ranking(axes: Axes, result: Results) -> None:
    rows, reference, look = ranked(result), result.points[0].reference, looks(result)
    longest = max([reference.throughput, *((r.interval or [r.throughput])[-1] for r in rows)]) or 1
    for place, row in enumerate(rows):
        colour = look[row.policy][0]
        fill: dict[str, Any] = {"color": colour}
        if not row.keeps_limits:
            fill = {"color": "white", "edgecolor": colour, "hatch": "////", "linewidth": 0.9}
        axes.barh(place, row.throughput, height=0.62, **fill)
        if row.interval is not None:
            axes.plot(row.interval, [place, place], "|-", color=INK, linewidth=1, markersize=5)
        font = {"size": 9.5, "weight": "normal" if row.kind == "baseline" else "bold"}
        ink = INK if row.keeps_limits else GREY
        axes.text(1.03 * longest, place, wording.percent(row.share), font, va="center", color=ink)
    axes.axvline(reference.throughput, color=INK, linewidth=1, linestyle="--")
    labels = [name(result, row, ":\n") + _seeds_over(row, result) for row in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set(fontsize=10, weight="normal" if row.kind == "baseline" else "bold")
    axes.set(xlim=(0, 1.2 * longest), ylim=(max(len(rows), 1) - 0.45, -0.6))
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= 1.02 * longest])
    axes.spines["bottom"].set_bounds(0, longest)
    axes.tick_params(axis="y", length=0)
    axes.grid(visible=False, axis="y")
    keys = [f"dashed: the {wording.legend_name(reference)}"]
    keys += ["hatched: over the limit"] * any(row.broken for row in rows)
    keys += needs_keys(result)
    axes.set_xlabel(f"bits per slot, and share of the {reference.name}", fontsize=10)
    line = "     ".join(key.replace(" ", "\N{NO-BREAK SPACE}") for key in keys)
    width = round(_LETTERS_PER_INCH * axes.figure.bbox.width / axes.figure.dpi)
    axes.figure.supxlabel(wrapped(line, width), x=0.008, ha="left", fontsize=9, color=GREY)


def _seeds_over(row: Row, result: Results) -> str:
    """A bar is of the seeds that keep the limits, so its label tells of the others."""
    several_over = row.seeds > 1 and row.broken
    return f"\n{wording.verdict(row, result.points[0].scenario)}" if several_over else ""


def learning(axes: Axes, result: Results, at: int) -> None:
    """As shares of the reference, or in bits where that belongs to other rows of the trace."""
    reference, look = result.points[at].reference, looks(result)
    held_out = result.points[at].is_held_out(result.train_part)
    unit = 1.0 if held_out else reference.throughput or 1.0
    rows = {row.policy: row for row in ranked(result, at)}
    runs = [run for run in result.runs if run.point == at and run.history]
    levels = [] if held_out else _marks_to_beat(axes, result, at, unit)

    labelled: set[str] = set()
    for run in runs:
        colour, crowded = look[run.policy][0], len(runs) > 2
        steps = np.array([step.steps for step in run.history])
        shares = np.array([step.throughput for step in run.history]) / unit
        kept = np.array([step.feasible for step in run.history])
        label = None if run.policy in labelled else name(result, rows[run.policy])
        labelled.add(run.policy)
        axes.plot(steps, shares, color=colour, linewidth=0.9 if crowded else 1.5, label=label)
        dots: dict[str, Any] = {"ls": "", "marker": "o", "ms": 2.8 if crowded else 4.2, "mew": 0.8}
        axes.plot(steps[kept], shares[kept], color=colour, **dots)
        axes.plot(steps[~kept], shares[~kept], color=colour, mfc="white", **dots)
        best = [step.chosen for step in run.history]
        axes.plot(steps[best], shares[best], "o", color=INK, mfc="none", ms=10, mew=1.1)
        levels += np.quantile(shares[min(1, len(shares) - 1) :], [0.15, 1]).tolist()
    axes.plot([], [], "o", color=INK, mfc="none", ms=9, mew=1.1, label="chosen checkpoint")
    if not all(step.feasible for run in runs for step in run.history):
        axes.plot([], [], "o", color=GREY, mfc="white", ms=4.2, label="over the limit")

    # The untrained policy is far below, and would flatten all that matters.
    span = max(max(levels) - min(levels), 0.004)
    axes.set_ylim(max(min(levels) - 0.75 * span, 0), max(levels) + 0.12 * span)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("training steps", fontsize=10)
    if held_out:
        axes.set_ylabel("bits per slot, on the training rows", fontsize=10)
    else:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylabel(f"share of the {reference.name}", fontsize=10)
    add_legend(axes, loc="best")


def _marks_to_beat(axes: Axes, result: Results, at: int, unit: float) -> list[float]:
    """Draw the reference and the best baseline, and return their heights."""
    label = wording.legend_name(result.points[at].reference)
    axes.axhline(1, color=INK, linewidth=1, linestyle="--", label=label)
    rivals = [r for r in ranked(result, at) if r.kind == "baseline" and r.keeps_limits]
    levels = [1.0]
    for row in [row for row in rivals if row.policy != "exact" and same_problem(row.needs)][:1]:
        levels.append(row.throughput / unit)
        colour = looks(result)[row.policy][0]
        axes.axhline(levels[-1], color=colour, linewidth=1.4, label=name(result, row))
    return levels


def tradeoff(axes: Axes, result: Results, at: int, named: bool = True) -> None:
    """Beside the ranking, whose colours tell the policies apart, they need not be `named`."""
    point, look = result.points[at], looks(result)
    reference, limit = point.reference, point.scenario.max_delay
    rows = frontier.drawn(ranked(result, at))
    if curve := frontier.to_draw(point, rows):
        axes.plot(*np.transpose(curve), color=INK, linewidth=1.2, label="optimum at each delay")
    else:
        heeds_limits = reference.optimum or hindsight.METHOD in reference.method
        within = " within the limits" * bool(heeds_limits and point.scenario.limits)
        label = wording.legend_name(reference) + within
        axes.axhline(reference.throughput, color=INK, lw=1, ls="--", label=label)
    if limit is not None:
        axes.axvline(limit, color=GREY, linewidth=1, linestyle=":", label="delay limit")
    for row in rows:
        colour, marker = look[row.policy]
        axes.plot(
            row.limited_delay,
            row.throughput,
            marker,
            color=colour,
            mfc=colour if row.keeps_limits else "white",
            ms=13 if marker == "*" else 7,
            zorder=3 if row.kind == "baseline" else 4,
            label=name(result, row) if named else None,
        )
        if row.interval is not None:
            axes.vlines(row.limited_delay, *row.interval, color=colour, linewidth=1)
    if not axes.dataLim.x1 > 0:  # nothing is delivered, so there is no delay to scale by
        axes.set_xlim(1, 5)
    axes.set_xscale("log")
    axes.set_xlim(0.85, max(axes.get_xlim()[1], 5))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if axes.get_xlim()[1] < 500 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    lossy = wording.discards(point.scenario) or any("retransmit" in row.needs for row in rows)
    axes.set_xlabel(f"mean {'queue over throughput,' if lossy else 'delay'} in slots", fontsize=10)
    axes.set_ylabel("bits per slot", fontsize=10)
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    add_legend(axes, **(beside if named else {"loc": "best"}))
