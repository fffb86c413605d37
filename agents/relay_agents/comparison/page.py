"""A comparison as one web page that needs no other file, with its figures."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator, PercentFormatter

from relay_agents.comparison import tables
from relay_agents.comparison.records import Point
from relay_agents.comparison.relays import specifics_in
from relay_agents.comparison.results import (
    Results,
    Row,
    describe_job,
    looks,
    marks,
    plotted_name,
    ranked,
    share_name,
    title_of,
    verdict,
)
from relay_agents.comparison.specifics import Gallery, Tradeoff
from relay_agents.report import plots
from relay_agents.report.relays import USUAL_RIVAL
from relay_agents.report.tables import document, folded, image, listed, opening, tag
from relay_agents.report.wording import (
    legend_name,
    number,
    percent,
    setting,
    settings,
    shorten,
    unit,
    wrapped,
)
from relay_agents.results.scoring import same_problem
from relay_agents.results.statistics import grouped
from relay_baselines.plot_style import GREY, INK, add_legend, new_figure
from relay_gym.support import Floats

_LINE_HEIGHT = 0.17  # of a title, in inches
_LETTERS_PER_INCH = 14  # of the key beneath a ranking
_MOST_TICKS = 12
_MOST_CHARACTERS = 56  # of level labels along an axis
_AXIS_POINTS = 280

#: The height at which an objective is drawn at a point of a sweep.
_Scale = Callable[[Point, float], float | None]


def as_html(result: Results) -> str:
    return document(f"{result.name}: relay-gym comparison", _body(result))


def _body(result: Results) -> Iterator[str]:
    own = specifics_in(result)
    yield from opening(result.name, describe_job(result), tables.failures(result))
    about = f"The {own.problem.objective.name} of each policy"
    yield _panels(result, overview(result), about)

    yield tag("h2", "Scores")
    for point, table in zip(result.points, tables.tables_of(result), strict=True):
        yield tag("h3", tables.reference_line(result, point))
        yield table.as_html()
    yield tag("p", "A wider window shows more columns.", "narrow")
    yield listed(tables.notes(result))

    if any(run.history for run in result.runs):
        yield tag("h2", "Learning curves")
        yield tag("p", "Each line is one seed, scored at every checkpoint of its training.")
        yield _panels(result, learning_curves(result), "Learning curves")

    if (tradeoff := own.tradeoff) is not None:
        yield from (tag("h2", tradeoff.title), tag("p", tradeoff.about))
        yield _panels(result, tradeoffs(result, tradeoff), tradeoff.title)

    for gallery, points in own.galleries(result).items():
        if pictures := list(_pictures(result, gallery)):
            yield from (tag("h2", gallery.heading), tag("p", gallery.about), *pictures)
        elif any(point.reference.optimum is None for point in points):
            yield tag("h2", gallery.heading)
            yield tag("p", "A map compares a policy with the optimum, which is unknown here.")

    yield tag("h2", "Settings")
    for at, point in enumerate(result.points):
        lines = {"scenario": point.problem.fields()}
        lines["reference"] = {"method": point.reference.method}
        lines |= {x.label: x.settings for x in result.runs if x.point == at and x.settings}
        text = "\n\n".join(f"{name}: {settings(each)}" for name, each in lines.items())
        yield folded(_at(result, at, "The scenario and each policy"), tag("pre", text))
    yield tag("footer", f"Made by {result.made_by}.")


def _pictures(result: Results, gallery: Gallery) -> Iterator[str]:
    """Of several seeds, the worst is shown: it has the most to teach."""
    scored, first = [run for run in result.runs if run.score], None
    for row in ranked(result):
        runs = [r for r in scored if (r.point, r.policy) == (row.point, row.policy)]
        run = next((each for each in runs if each.seed == row.worst_seed), runs[0])
        if result.folder is None or run.folder is None:
            continue
        file = result.folder / run.folder / gallery.file
        if file.is_file() and file.resolve().is_relative_to(result.folder.resolve()):
            title = row.label + (f", worst seed ({run.seed})" if row.seeds > 1 else "")
            picture = gallery.as_html(file.read_bytes(), gallery.each.format(title))
            first = row.point if first is None else first
            yield folded(_at(result, row.point, title), picture, unfolded=row.point == first)


def _at(result: Results, at: int, title: str) -> str:
    if result.field is None:
        return title
    return f"{title} at {settings(result.swept_at(result.points[at]))}"


def _panels(result: Results, figure: Figure, description: str) -> str:
    return image(plots.as_png(figure), description, "single" if len(result.points) == 1 else "")


def headline(result: Results) -> Figure:
    """The ranking beside how it was learned or what it costs; or a sweep's curves."""
    own, learned = specifics_in(result), any(run.history for run in result.runs)
    if result.field is None and (learned or own.tradeoff):
        figure, (left, right) = new_figure(1, 2, (11, max(4.2, _ranking_height(result) + 0.4)))
        _ranking(left, result)
        plots.set_title(left, _objective(result))
        if learned:
            _learning(right, result, 0)
            plots.set_title(right, "Learning")
        elif own.tradeoff:
            own.tradeoff.draw(right, result, 0, named=False)
            plots.set_title(right, own.tradeoff.title)
    else:
        figure = overview(result)
    title = wrapped(title_of(result), 130)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * title.count("\n"))
    plots.set_caption(figure, title)
    return figure


def overview(result: Results) -> Figure:
    if result.field is None:
        figure, axes = new_figure(size=(9, _ranking_height(result)))
        _ranking(axes, result)
        return figure
    has_reference = any(point.reference.known for point in result.points)
    figure, _ = new_figure(1, 1 + has_reference, (11, 4.8))
    _sweep(figure, result)
    return figure


def learning_curves(result: Results) -> Figure:
    trained = sorted({run.point for run in result.runs if run.history})
    return _grid(result, _learning, trained)


def tradeoffs(result: Results, tradeoff: Tradeoff) -> Figure:
    return _grid(result, functools.partial(tradeoff.draw, named=True), range(len(result.points)))


def _objective(result: Results) -> str:
    name, _, maximized, _ = result.points[0].problem.objective
    return name[:1].upper() + name[1:] + " (less is better)" * (not maximized)


def _grid(
    result: Results, draw: Callable[[Axes, Results, int], None], points: Sequence[int]
) -> Figure:
    columns = min(len(points), 2 if len(points) in (2, 4) else 3)
    size = (8.0, 4.4) if len(points) == 1 else (11.0, 3.7 * math.ceil(len(points) / columns))
    figure, panels = plots.new_grid(len(points), columns, size)
    for axes, at in zip(panels, points, strict=True):
        draw(axes, result, at)
        if result.field is not None:
            title = settings(result.swept_at(result.points[at]))
            plots.set_title(axes, wrapped(title, 90 // columns))
    if len(points) > 1:
        entries: dict[str, Artist] = {}
        for axes in panels:
            entries = plots.legend_entries(axes) | entries
            if legend := axes.get_legend():
                legend.remove()
        plots.legend_below(figure, entries)
    return figure


def _ranking_height(result: Results) -> float:
    return 1.1 + 0.42 * len(ranked(result))


def _needs_keys(result: Results) -> list[str]:
    return [f"{mark} with {changes}" for changes, mark in marks(result).items()]


def _ranking(axes: Axes, result: Results) -> None:
    point, rows, look = result.points[0], ranked(result), looks(result)
    reference = point.reference
    ends = [0.0, *(end for row in rows for end in row.interval or [row.objective])]
    ends += [reference.throughput] * reference.known
    least, span = min(ends), max(ends) - min(ends) or 1
    by_shares = specifics_in(result).by_shares(result)
    for place, row in enumerate(rows):
        colour = look[row.policy][0]
        if row.keeps_limits:
            axes.barh(place, row.objective, 0.62, color=colour)
        else:
            axes.barh(place, row.objective, 0.62, color="white", ec=colour, hatch="////", lw=0.9)
        if row.interval is not None:
            axes.plot(row.interval, [place, place], "|-", color=INK, linewidth=1, markersize=5)
        font = {"size": 9.5, "weight": "normal" if row.kind == "baseline" else "bold"}
        ink = INK if row.keeps_limits else GREY
        beside = point.gap(row.objective) if reference.known else row.objective
        text = percent(row.share) if by_shares else number(beside)
        axes.text(least + 1.03 * span, place, text, font, va="center", color=ink)
    keys, label = [], unit(point.problem)
    if reference.known:
        axes.axvline(reference.throughput, color=INK, linewidth=1, linestyle="--")
        keys.append(f"dashed: the {legend_name(reference)}")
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
    has_title = len(axes.figure.axes) > 1
    keys += ["less is better"] * (not point.problem.objective.maximized and not has_title)
    keys += ["hatched: over the limit"] * any(row.broken for row in rows)
    keys += _needs_keys(result)
    line = "     ".join(key.replace(" ", "\N{NO-BREAK SPACE}") for key in keys)
    width = round(_LETTERS_PER_INCH * axes.figure.bbox.width / axes.figure.dpi)
    axes.figure.supxlabel(
        wrapped(line, width), x=0.008, ha="left", fontsize=9, color=GREY, parse_math=False
    )


def _seeds_over(row: Row, result: Results) -> str:
    """A bar is of the seeds that keep the limits, so its label tells of the others."""
    several_over = row.seeds > 1 and row.broken
    return f"\n{verdict(row, result.points[0].problem)}" if several_over else ""


def _learning(axes: Axes, result: Results, at: int) -> None:
    """As shares of the reference, or as they are where a share has no meaning."""
    point, look = result.points[at], looks(result)
    held_out = point.is_held_out(result.train_part)
    rows = {row.policy: row for row in ranked(result, at)}
    runs = [run for run in result.runs if run.point == at and run.history]
    scores = [step.throughput for run in runs for step in run.history]
    as_shares = not held_out and None not in map(point.share, scores)

    def heights(objectives: list[float]) -> Floats:
        return np.array([point.share(x) if as_shares else x for x in objectives], float)

    levels = [] if held_out else _marks_to_beat(axes, result, at, heights)

    labelled: set[str] = set()
    for run in runs:
        colour, crowded = look[run.policy][0], len(runs) > 2
        steps = np.array([step.steps for step in run.history])
        shares = heights([step.throughput for step in run.history])
        kept = np.array([step.feasible for step in run.history])
        label = None if run.policy in labelled else plotted_name(result, rows[run.policy])
        labelled.add(run.policy)
        axes.plot(steps, shares, color=colour, linewidth=0.9 if crowded else 1.5, label=label)
        size = 2.8 if crowded else 4.2
        for which, fill in ((kept, colour), (~kept, "white")):
            axes.plot(steps[which], shares[which], "o", color=colour, mfc=fill, ms=size, mew=0.8)
        best = [step.chosen for step in run.history]
        axes.plot(steps[best], shares[best], "o", color=INK, mfc="none", ms=10, mew=1.1)
        levels += np.quantile(shares[min(1, len(shares) - 1) :], [0.15, 1]).tolist()
    axes.plot([], [], "o", color=INK, mfc="none", ms=9, mew=1.1, label="chosen checkpoint")
    if not all(step.feasible for run in runs for step in run.history):
        axes.plot([], [], "o", color=GREY, mfc="white", ms=4.2, label="over the limit")

    # The untrained policy is far below, and would flatten all that matters.
    if as_shares or held_out:
        span = max(max(levels) - min(levels), 0.004)
        axes.set_ylim(max(min(levels) - 0.75 * span, 0), max(levels) + 0.12 * span)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("training steps", fontsize=10)
    if not as_shares:
        label = unit(point.problem) + ", on the training rows" * held_out
        axes.set_ylabel(label, fontsize=10, parse_math=False)
    else:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylabel(f"share of the {point.reference.name}", fontsize=10)
    add_legend(axes, loc="best")


def _marks_to_beat(
    axes: Axes, result: Results, at: int, heights: Callable[[list[float]], Floats]
) -> list[float]:
    """Draw the reference and the best baseline, and return their heights."""
    reference = result.points[at].reference
    levels: list[float] = heights([reference.throughput] * reference.known).tolist()
    for level in levels:
        axes.axhline(level, color=INK, linewidth=1, linestyle="--", label=legend_name(reference))
    rivals = [r for r in ranked(result, at) if r.kind == "baseline" and r.keeps_limits]
    for row in [row for row in rivals if row.policy != "exact" and same_problem(row.needs)][:1]:
        levels += heights([row.objective]).tolist()
        colour = looks(result)[row.policy][0]
        axes.axhline(levels[-1], color=colour, linewidth=1.4, label=plotted_name(result, row))
    return [level for level in levels if math.isfinite(level)]


def _sweep(figure: Figure, result: Results) -> None:
    """Each policy's objective, and its share or its gap, against the swept field.

    Where more fields are swept, each of their values has a stretch of the axis to itself.
    """
    stretches, (left, *beside) = _stretches(result), figure.axes
    by_shares = specifics_in(result).by_shares(result)
    scales: list[_Scale] = [lambda _, x: x, Point.share if by_shares else Point.gap]
    for axes, scale in zip([left, *beside], scales, strict=False):
        places = _places(axes, result, stretches)
        for points in stretches.values():
            _curves(axes, result, sorted(points, key=lambda at: places[at]), places, scale)
    plots.set_title(left, _objective(result))
    left.set_ylabel(unit(result.points[0].problem), fontsize=10, parse_math=False)
    for right in beside:
        title = "Share of the {}, near the top" if by_shares else "Gap to the {}"
        plots.set_title(right, title.format(share_name(result)))
        if by_shares:
            right.yaxis.set_major_formatter(PercentFormatter(1))
            _zoom(right, ranked(result))

    if any(row.broken for row in ranked(result)):
        left.plot([], [], "o", color=GREY, mfc="white", label="hollow: over the limit")
    for key in _needs_keys(result):
        left.plot([], [], " ", label=key)
    plots.legend_below(figure, plots.legend_entries(left))


def _curves(axes: Axes, result: Results, order: list[int], places: Floats, scale: _Scale) -> None:
    """The reference and each policy, through the points of one stretch."""

    def height(at: int, objective: float) -> float | None:
        return scale(result.points[at], objective)

    def band(row: Row) -> list[float | None]:
        # A baseline that breaks a limit would only clutter the close view.
        hidden = scale is Point.share and row.kind == "baseline" and not row.keeps_limits
        figures = row.objective, *(row.interval or [row.objective] * 2)
        return [None if hidden else height(row.point, each) for each in figures]

    best = np.array([height(at, result.points[at].reference.throughput) for at in order], float)
    if any(point.reference.known for point in result.points):
        name = _reference_name(result)
        axes.plot(places[order], best, "--", color=INK, lw=1, zorder=5, label=name)
    look = looks(result)
    for every in grouped(ranked(result), lambda row: row.policy):
        label = " / ".join(dict.fromkeys(plotted_name(result, row) for row in every))
        if rows := [row for at in order for row in every if row.point == at]:
            at, bands = [row.point for row in rows], np.array(list(map(band, rows)), float)
            _series(axes, rows, places[at], bands, label, *look[rows[0].policy])


def _series(
    axes: Axes, rows: list[Row], places: Floats, bands: Floats, label: str, colour: str, marker: str
) -> None:
    """`bands` has each row's height, and the ends of its interval."""
    heights, low, high = bands.T
    broken, baseline = np.array([not row.keeps_limits for row in rows]), rows[0].kind == "baseline"
    size, layer = 8 if marker == "*" else 5.5, 3 if baseline else 4
    plot = functools.partial(axes.plot, color=colour, marker=marker, ms=size, zorder=layer)
    plot(places, heights, linewidth=1.1 if baseline else 2, label=label)
    plot(places[broken], heights[broken], linestyle="", mfc="white")
    if any(row.interval for row in rows):
        axes.fill_between(places, low, high, color=colour, alpha=0.18, linewidth=0)


def _reference_name(result: Results) -> str:
    references = [point.reference for point in result.points]
    if not any(each.sees_more for each in references):
        return share_name(result)
    return " / ".join(dict.fromkeys(map(legend_name, references)))


def _zoom(axes: Axes, rows: Sequence[Row]) -> None:
    """Show the user's policies, the best that keep the limits, and a network's usual rival."""
    shares = [1.0]
    for at in {row.point for row in rows}:
        here = [row for row in rows if row.point == at]
        best = [row for row in here if row.keeps_limits and same_problem(row.needs)][:3]
        chosen = best + [row for row in here if row.kind != "baseline"]
        chosen += [row for row in here if row.policy == USUAL_RIVAL and row.keeps_limits]
        shares += [row.share for row in chosen if row.share is not None]
    margin = max(0.2 * (max(shares) - min(shares)), 0.002)
    axes.set_ylim(max(0.0, min(shares) - margin), max(shares) + margin)


def _stretches(result: Results) -> dict[str, list[int]]:
    """The points that differ in the first swept field alone, under the values of the others."""
    found: dict[str, list[int]] = {}
    for at, point in enumerate(result.points):
        _, *others = result.swept_at(point).items()
        found.setdefault(settings(dict(others)), []).append(at)
    return found


def _places(axes: Axes, result: Results, stretches: dict[str, list[int]]) -> Floats:
    """Set up the x axis. Values stand at equal distances, unless they are one field's numbers."""
    field, *others = result.swept_at(result.points[0])
    values = [result.swept_at(point)[field] for point in result.points]
    numeric = not others and all(type(value) in (int, float) for value in values)
    places = np.array(values if numeric else range(len(values)), float)
    if others:
        for count, points in enumerate(stretches.values()):
            places[points] = np.arange(len(points)) + count * (len(points) + 0.5)
        names = [each.replace(", ", "\n") for each in stretches]
        middles = [places[points].mean() for points in stretches.values()]
        above = axes.secondary_xaxis("top")
        above.set_xticks(middles, names, parse_math=False, **_style(names, upright=True))
        above.tick_params(length=0)
    if numeric and places.min() > 0 and places.max() / places.min() >= 30:
        axes.set_xscale("log")
    if len(values) <= _MOST_TICKS or not numeric:
        texts = [shorten(setting(value), 28) for value in values]
        axes.set_xticks(places, texts, parse_math=False, **_style(texts, upright=bool(others)))
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(field, fontsize=10)
    return places


def _style(labels: list[str], upright: bool) -> dict[str, Any]:
    """Crowded labels turn. Among stretches, a slanted one would reach into its neighbour's."""
    if len(labels) * max(map(len, labels)) <= _MOST_CHARACTERS:
        return {}
    size = min(9, _AXIS_POINTS / len(labels))
    return {"rotation": 90, "fontsize": size} if upright else {"rotation": 30, "ha": "right"}
