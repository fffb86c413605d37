"""The plots of a sweep: each measure against the first field, and the trade-off under a limit."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.ticker import NullLocator

from relay_agents.comparison.drawing import (
    Look,
    add_footnotes,
    add_key,
    hollow,
    looks,
    plotted_name,
    scale_as_shares,
    scale_x_by_log,
)
from relay_agents.comparison.records import Point
from relay_agents.comparison.relays import specifics_in
from relay_agents.comparison.results import Results, Row, ranked, share_name
from relay_agents.comparison.specifics import Measure
from relay_agents.report.plots import Panel
from relay_agents.report.wording import legend_name, setting, settings, shorten
from relay_agents.results.statistics import grouped
from relay_baselines.plot_style import INK
from relay_gym.support import Floats

_MOST_TICKS = 12
_MOST_CHARACTERS = 40  # of upright labels along an axis
_LOG_SPAN = 30  # values that are this many times apart get a log axis
# An event that N slots do not show has a chance below 3/N, with 95% confidence.
_RULE_OF_THREE = 3
_REFERENCE: Look = {"color": INK, "ls": "--", "lw": 1, "ms": 8, "zorder": 5}
_ARROW = Path(
    [(0, -0.5), (0, -1.7), (-0.4, -1.2), (0, -1.7), (0.4, -1.2), (0, -1.7)],
    [Path.MOVETO, Path.LINETO] * 3,
)


def curves(result: Results) -> list[list[Panel]]:
    """For each measure, and then the share: a panel for each value of the other swept fields."""
    own, (field, *_) = specifics_in(result), result.swept_at(result.points[0])
    plots: list[tuple[str, str, Callable[..., None]]] = [
        (measure.name, measure.title, functools.partial(_measure, measure=measure))
        for measure in own.measures(result)
        if measure.is_objective or len(_all_values(result, measure))
    ]
    if any(point.reference.known for point in result.points):
        name, title = ("share", "Share of") if own.by_shares(result) else ("gap", "Gap to")
        plots.append((name, f"{title} the {share_name(result)}", _standing))
    return [list(_panels(result, field, *plot)) for plot in plots]


def tradeoffs(result: Results) -> Iterator[Panel]:
    """The objective against the level of each limit whose bound a swept field moves."""
    own, fields = specifics_in(result), result.swept_at(result.points[0])
    for field, limit in itertools.product(fields, own.limit_names(result)):
        bounds = (_bounds_of(limit, result, each) for each in _along(result, field).values())
        if any(len(np.unique(each)) > 1 for each in bounds):
            objective, level = own.objective(), own.level(result, limit)
            draw = functools.partial(_measure, measure=objective, level=level)
            title = f"{objective.title} against {limit}"
            yield from _panels(result, field, f"tradeoff {limit}", title, draw)


def _panels(
    result: Results, field: str, name: str, title: str, draw: Callable[..., None]
) -> Iterator[Panel]:
    for others, points in _along(result, field).items():
        where = f" at {others}" * bool(others)
        yield Panel(name + where, title + where, functools.partial(draw, result, points))


def _along(result: Results, field: str) -> dict[str, list[int]]:
    """The points that differ in this field alone, in its order, under the values of the others."""
    found: dict[str, list[int]] = {}
    for at in np.argsort(_numbers(result, field) or range(len(result.points))).tolist():
        others = {k: x for k, x in result.swept_at(result.points[at]).items() if k != field}
        found.setdefault(settings(others), []).append(at)
    return dict(sorted(found.items(), key=lambda each: min(each[1])))


def _numbers(result: Results, field: str) -> list[Any] | None:
    """A field's value at each point, if all are numbers."""
    values = [result.swept_at(point)[field] for point in result.points]
    return values if all(type(value) in (int, float) for value in values) else None


def _bounds_of(limit: str, result: Results, points: list[int]) -> Floats:
    """NaN where the limit is not set."""
    limits = [result.points[at].problem.limits.get(limit) for at in points]
    return np.array([each and each.bound for each in limits], float)


def _policies(result: Results, points: list[int]) -> Iterator[tuple[str, Look, list[Row | None]]]:
    """Each one's name, its look, and its row at each of the points, if it has one.

    Where the optimum is known, the baseline `exact` is left to the reference's own curve.
    """
    look, references = looks(result), [point.reference for point in result.points]
    rows = [x for x in ranked(result) if x.policy != "exact" or references[x.point].is_bound]
    for every in grouped(rows, lambda row: row.policy):
        first, by_point = every[0], {row.point: row for row in every}
        # A footnote's mark may be due at only some points.
        by_label = {row.label: row for row in sorted(every, key=lambda row: bool(row.needs))}
        name = " / ".join(plotted_name(result, row) for row in by_label.values())
        weight = {"lw": 1.1, "zorder": 3} if first.kind == "baseline" else {"lw": 2, "zorder": 4}
        if by_point.keys() & points:
            yield name, look[first.policy] | weight, list(map(by_point.get, points))


def _of_rows(rows: Sequence[Row | None], figure: Callable[[Row], float | None]) -> Floats:
    return np.array([row and figure(row) for row in rows], float)


def _references(
    result: Results, points: list[int], measure: Measure
) -> Iterator[tuple[str, Look, Floats]]:
    """The optimum and the bounds, as curves apart. A bound tells of the objective alone."""
    references = [result.points[at].reference for at in points]
    found: dict[str, Floats] = {}
    for place, each in enumerate(references):
        if each.known and (measure.is_objective or not each.is_bound):
            value = each.throughput if each.optimum is None else measure.of(each.optimum)
            found.setdefault(legend_name(each), np.full(len(points), np.nan))[place] = value
    for name, values in found.items():
        yield name, _REFERENCE | {"marker": "*" if name == "optimum" else "_"}, values


def _all_values(result: Results, measure: Measure) -> Floats:
    """Those that are finite."""
    points = list(range(len(result.points)))
    best = [values for _, _, values in _references(result, points, measure)]
    values = np.concatenate([_of_rows(ranked(result), measure.of), *best])
    return values[np.isfinite(values)]


def _curve(
    axes: Axes, x: Any, y: Floats, name: str, look: Look, rows: Sequence[Row | None] = ()
) -> None:
    if not np.isnan(y).all():
        axes.plot(x, y, label=name, **look)
    if (broken := np.array([bool(row and row.broken) for row in rows], bool)).any():
        axes.plot(x[broken], y[broken], **hollow(look))


def _band(
    axes: Axes, x: Any, rows: Sequence[Row | None], look: Look, height: Callable[..., float | None]
) -> None:
    """The intervals of the objective, whose ends stand at `height(row, end)`."""
    if any(row and row.interval for row in rows):
        low = _of_rows(rows, lambda x: height(x, x.interval[0]) if x.interval else None)
        high = _of_rows(rows, lambda x: height(x, x.interval[1]) if x.interval else None)
        axes.fill_between(x, low, high, color=look["color"], alpha=0.18, linewidth=0)


def _measure(
    result: Results, points: list[int], axes: Axes, measure: Measure, level: Measure | None = None
) -> None:
    """Against the swept field, or against the `level` that each policy reaches under a limit."""
    floor, slots = _measure_axis(axes, result, measure), result.simulation.slots
    log = floor > 0

    def plot(x: Any, y: Floats, name: str, look: Look, rows: Sequence[Row | None] = ()) -> None:
        simulated = np.array([bool(row and not row.exact) for row in rows] or False)
        # Less than one in all slots, and not 0: sampled regret adds to the optimum's own outage.
        unseen = log & simulated & (y * slots < 0.5)
        tiny = log & ~simulated & (y < measure.accuracy)
        _curve(axes, x, np.where(unseen | tiny, np.nan, y), name, look, rows)
        for where, height, why in (
            (unseen, _RULE_OF_THREE / slots, f"never seen in {slots:,} slots"),
            (tiny, floor, "0 or too small to resolve"),
        ):
            if where.any():
                heights, label = np.where(where, height, np.nan), f"{name}, upper bound: {why}"
                _curve(axes, x, heights, label, _with_arrow(look), rows)
                axes.set_ymargin(0.07)  # room for the arrow
        if np.isinf(x if level else y).any():
            add_key(axes, f"an infinite {(level or measure).name} is not drawn")

    # A bound has no level of its own, and stands at the limit.
    asked = _bounds_of(level.name, result, points) if level else _field_axis(axes, result, points)
    reached = {name: x for name, _, x in _references(result, points, level)} if level else {}
    for name, look, values in _references(result, points, measure):
        plot(reached.get(name, asked), values, name, look)
    for name, look, rows in _policies(result, points):
        x = _of_rows(rows, level.of) if level else asked
        plot(x, _of_rows(rows, measure.of), name, look, rows)
        if measure.is_objective:
            _band(axes, x, rows, look, lambda _, end: max(end, floor))
    if level:
        _scale_x(axes, *axes.dataLim.intervalx)
        axes.set_xlabel(level.label, fontsize=10, parse_math=False)
    add_footnotes(axes, result, points)


def _measure_axis(axes: Axes, result: Results, measure: Measure) -> float:
    """Set up the y axis. If it is a log axis, return the height of what cannot be told from 0."""
    axes.set_ylabel(measure.label, fontsize=10, parse_math=False)
    values = _all_values(result, measure)
    resolved = values[values >= measure.accuracy]
    spread = len(resolved) and resolved.max() >= _LOG_SPAN * resolved.min()
    signed = (values <= -measure.accuracy).any()
    # Of a maximised objective the large values matter, which a log axis would press together.
    maximized = measure.is_objective and result.points[0].problem.objective.maximized
    log = (measure.name == "outage" or spread) and not (signed or maximized)
    axes.set_yscale("log" if log else "linear")
    # With the values of all points, so that the panels of a second field can be compared.
    axes.update_datalim([(0, y) for y in (resolved if log else values)], updatex=False)
    # Any height above the accuracy is a true bound, and this one does not stretch the axis far.
    return max(measure.accuracy, min(resolved, default=0.0) / 1000) if log else -math.inf


def _with_arrow(look: Look) -> Look:
    """That of an upper bound: the policy's marker, with an arrow down from it."""
    own = MarkerStyle(look["marker"])
    shape = Path.make_compound_path(own.get_path().transformed(own.get_transform()), _ARROW)
    return look | {"marker": shape, "ms": 17, "ls": ""}


def _standing(result: Results, points: list[int], axes: Axes) -> None:
    """Each policy's share of the reference, or where shares have no meaning, its gap."""
    x, by_shares = _field_axis(axes, result, points), specifics_in(result).by_shares(result)
    scale = Point.share if by_shares else Point.gap

    def height(row: Row, objective: float) -> float | None:
        in_table = row.share is not None or not by_shares
        return scale(result.points[row.point], objective) if in_table else None

    for name, look, best in _references(result, points, specifics_in(result).objective()):
        own = [scale(result.points[at], each) for at, each in zip(points, best, strict=True)]
        _curve(axes, x, np.array(own, float), name, look)
    for name, look, rows in _policies(result, points):
        _curve(axes, x, _of_rows(rows, lambda row: height(row, row.objective)), name, look, rows)
        _band(axes, x, rows, look, height)
    if by_shares:
        scale_as_shares(axes, share_name(result))
    else:
        axes.set_ylabel(f"gap to the {share_name(result)}", fontsize=10)
    add_footnotes(axes, result, points)


def _scale_x(axes: Axes, least: float, most: float) -> None:
    if 0 < _LOG_SPAN * least <= most:
        scale_x_by_log(axes, most / least)


def _field_axis(axes: Axes, result: Results, points: list[int]) -> Any:
    """The x of each point. Unless all are numbers, they are texts, at equal distances."""
    field, *_ = result.swept_at(result.points[0])
    axes.set_xlabel(field, fontsize=10, parse_math=False)
    values = [result.swept_at(result.points[at])[field] for at in points]
    x = np.array(texts := list(map(setting, values)))
    if _numbers(result, field):
        x = np.array(values, float)
        _scale_x(axes, x.min(), x.max())
        places = axes.xaxis.get_transform().transform(x)
        if _MOST_TICKS * np.diff(places).min(initial=math.inf) < np.ptp(places):
            return x  # a tick at each would be crowded
    labels = [shorten(text, 28) for text in texts]
    crowded = len(labels) * max(map(len, labels)) > _MOST_CHARACTERS
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
    axes.xaxis.update_units(x)
    axes.set_xticks(x, labels, parse_math=False, **slant)
    axes.xaxis.set_minor_locator(NullLocator())
    return x
