"""The plots of a sweep: each measure against the first field, and the trade-off under a limit."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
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
    as_label,
    looks,
    plotted_name,
    scale_as_shares,
)
from relay_agents.comparison.relays import specifics_in
from relay_agents.comparison.results import Results, Row, along, ranked, share_name, swept_limits
from relay_agents.comparison.specifics import Measure
from relay_agents.report.plots import Panel
from relay_agents.report.wording import legend_name, setting, shorten
from relay_agents.results.statistics import grouped
from relay_baselines.plot_style import GREY, INK
from relay_gym.support import Flags, Floats

_MOST_TICKS = 12
_MOST_CHARACTERS = 56  # of upright labels along an axis
_LOG_SPAN = 100  # the ratio of values from which on a measure has a log axis
_LOG_FIELD_SPAN = 30
# An event that N slots do not show has a chance below 3/N, with 95% confidence.
_RULE_OF_THREE = 3
_REFERENCE: Look = {"color": INK, "ls": "--", "lw": 1, "ms": 8, "zorder": 5}
_ARROW = Path(
    [(0, -0.5), (0, -1.8), (-0.4, -1.3), (0, -1.8), (0.4, -1.3), (0, -1.8)],
    [Path.MOVETO, Path.LINETO] * 3,
)


def curves(result: Results) -> list[list[Panel]]:
    """For each measure, and then the share: a panel for each value of the other swept fields."""
    own, (field, *_) = specifics_in(result), result.swept_at(result.points[0])
    plots: list[tuple[str, str, Callable[..., None]]] = [
        (measure.name, measure.title, functools.partial(_measure, measure=measure))
        for measure in own.measures(result)
        if np.isfinite(_all_values(result, measure)).any()
    ]
    if any(point.reference.known for point in result.points):
        name, title = ("share", "Share of") if own.by_shares(result) else ("gap", "Gap to")
        plots.append((name, f"{title} the {share_name(result)}", _standing))
    return [list(_panels(result, field, *plot)) for plot in plots]


def tradeoffs(result: Results) -> Iterator[Panel]:
    """The objective against the level of each limit that a swept field moves."""
    own = specifics_in(result)
    for field, limit in swept_limits(result):
        objective, level = own.objective(), own.level(result, limit)
        draw = functools.partial(_tradeoff, objective=objective, level=level)
        title = f"{objective.title} against {limit}"
        yield from _panels(result, field, f"tradeoff {limit}", title, draw)


def _values(result: Results, field: str) -> list[Any]:
    return [result.swept_at(point)[field] for point in result.points]


def _are_numbers(values: Iterable[object]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _panels(
    result: Results, field: str, name: str, title: str, draw: Callable[..., None]
) -> Iterator[Panel]:
    values = _values(result, field)
    for others, points in along(result, field).items():
        if _are_numbers(values):
            points.sort(key=values.__getitem__)
        where = f" at {others}" * bool(others)
        yield Panel(name + where, title + where, functools.partial(draw, result, points))


def _policies(result: Results, points: list[int]) -> Iterator[tuple[str, Look, list[Row | None]]]:
    """Each one's name, its look, and its row at each of the points, if it has one.

    Where the optimum is known, the baseline `exact` is left to the reference's own curve.
    """
    look, references = looks(result), [point.reference for point in result.points]
    rows = [x for x in ranked(result) if x.policy != "exact" or references[x.point].is_bound]
    for every in grouped(rows, lambda row: row.policy):
        first, by_point = every[0], {row.point: row for row in every}
        names = dict.fromkeys(plotted_name(result, row).partition(": ")[0] for row in every)
        name = " / ".join(names) if len(names) > 1 else plotted_name(result, first)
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
        if measure.is_objective or not each.is_bound:
            value = each.throughput if each.optimum is None else measure.of(each.optimum)
            found.setdefault(legend_name(each), np.full(len(points), np.nan))[place] = value
    for name, values in found.items():
        yield name, _REFERENCE | {"marker": "*" if name == "optimum" else "_"}, values


def _all_values(result: Results, measure: Measure) -> Floats:
    points = list(range(len(result.points)))
    best = [values for _, _, values in _references(result, points, measure)]
    return np.concatenate([_of_rows(ranked(result), measure.of), *best])


def _curve(
    axes: Axes, x: Any, y: Floats, name: str, look: Look, rows: Sequence[Row | None] = ()
) -> None:
    """With a gap wherever there is no finite value."""
    if (finite := np.isfinite(y)).any():
        axes.plot(x, np.where(finite, y, np.nan), label=name, **look)
    if (broken := np.array([bool(row and row.broken) for row in rows], bool)).any():
        axes.plot(x[broken], y[broken], **look | {"ls": "", "mfc": "white"})


def _band(
    axes: Axes, x: Any, rows: Sequence[Row | None], look: Look, scale: Callable[..., float | None]
) -> None:
    """The intervals of the objective. `scale(row, objective)` gives the height of an end."""
    if any(row and row.interval for row in rows):
        ends = [[r and scale(r, e) for e in (r and r.interval) or (math.nan,) * 2] for r in rows]
        axes.fill_between(x, *np.array(ends, float).T, color=look["color"], alpha=0.18, lw=0)


def _measure(result: Results, points: list[int], axes: Axes, measure: Measure) -> None:
    x, slots = _field_axis(axes, result, points), result.simulation.slots
    every = _all_values(result, measure)
    every = every[np.isfinite(every)]
    resolved = every[every >= measure.accuracy]
    spans_decades = len(resolved) > 0 and resolved.max() >= _LOG_SPAN * resolved.min()
    # Of a maximised objective the large values matter, which a log axis would press together.
    wanted = measure.is_objective and result.points[0].problem.objective.maximized
    log = measure.name == "outage" or (spans_decades and not wanted)
    log = log and every.min() > -measure.accuracy
    # Any height above the accuracy is a true bound. This one does not stretch the axis far.
    floor = max(measure.accuracy, resolved.min() / 10) if len(resolved) else measure.accuracy

    def plot(name: str, look: Look, y: Floats, rows: Sequence[Row | None] = ()) -> None:
        simulated = np.array([bool(row and not row.exact) for row in rows] or False)
        unseen = log & simulated & (y * slots < 0.5)
        tiny = log & ~simulated & (y < measure.accuracy)
        _curve(axes, x, np.where(unseen | tiny, np.nan, y), name, look, rows)
        never = f"{name}, upper bound (never seen: 3 in {slots:,} slots)"
        _bounds(axes, x, unseen, _RULE_OF_THREE / slots, never, look)
        _bounds(axes, x, tiny, floor, f"{name}, upper bound (0, or too small to resolve)", look)
        if np.isinf(y).any() and not measure.is_objective:
            add_key(axes, f"an infinite {measure.name} is not drawn")

    for name, look, values in _references(result, points, measure):
        plot(name, look, values)
    for name, look, rows in _policies(result, points):
        plot(name, look, _of_rows(rows, measure.of), rows)
        if measure.is_objective and not log:
            _band(axes, x, rows, look, lambda _, end: end)
    if measure.limit is not None:
        limits = [result.points[at].problem.limits.get(measure.limit) for at in points]
        bounds = np.array([each and each.bound for each in limits], float)
        dotted: Look = {"color": GREY, "ls": ":", "lw": 1.2}
        _curve(axes, x, bounds, as_label(f"{measure.limit} limit"), dotted)
    if log:
        axes.set_yscale("log")
    # So that the panels of a second field can be compared.
    axes.update_datalim([(0, y) for y in (resolved if log else every)], updatex=False)
    axes.set_ylabel(measure.label, fontsize=10, parse_math=False)
    add_footnotes(axes, result, [row for at in points for row in ranked(result, at)])


def _bounds(axes: Axes, x: Any, where: Flags, height: float, name: str, look: Look) -> None:
    """The policy's marker, with an arrow down from it."""
    if where.any():
        own = MarkerStyle(look["marker"])
        shape = Path.make_compound_path(own.get_path().transformed(own.get_transform()), _ARROW)
        arrow = {"marker": shape, "ms": 3.6 * look["ms"], "ls": ""}
        axes.plot(x[where], np.full(where.sum(), height), label=name, **look | arrow)


def _standing(result: Results, points: list[int], axes: Axes) -> None:
    """Each policy's share of the reference, or where shares have no meaning, its gap."""
    x, by_shares = _field_axis(axes, result, points), specifics_in(result).by_shares(result)

    def height(row: Row, objective: float) -> float | None:
        point = result.points[row.point]
        if by_shares:
            return None if row.share is None else point.share(objective)
        return point.gap(objective)

    for name, look, best in _references(result, points, specifics_in(result).objective()):
        has_height = np.isfinite(best) & ((best != 0) | (not by_shares))
        _curve(axes, x, np.where(has_height, float(by_shares), np.nan), name, look)
    for name, look, rows in _policies(result, points):
        _curve(axes, x, _of_rows(rows, lambda row: height(row, row.objective)), name, look, rows)
        _band(axes, x, rows, look, height)
    if by_shares:
        scale_as_shares(axes, share_name(result))
    else:
        axes.set_ylabel(f"gap to the {share_name(result)}", fontsize=10)
    add_footnotes(axes, result, [row for at in points for row in ranked(result, at)])


def _tradeoff(
    result: Results, points: list[int], axes: Axes, objective: Measure, level: Measure
) -> None:
    """A policy that heeds no limit is one point. A bound has no level, and stands at the limit."""
    optima = {name: values for name, _, values in _references(result, points, level)}
    limits = [result.points[at].problem.limits.get(level.name) for at in points]
    bounds = np.array([each and each.bound for each in limits], float)

    def plot(x: Floats, y: Floats, name: str, look: Look, rows: Sequence[Row | None] = ()) -> None:
        _curve(axes, x, np.where(np.isfinite(x), y, np.nan), name, look, rows)
        if np.isinf(x).any():
            add_key(axes, f"an infinite {level.name} is not drawn")

    for name, look, values in _references(result, points, objective):
        label = name if name in optima else f"{name}, at each limit"
        plot(optima.get(name, bounds), values, label, look)
    for name, look, rows in _policies(result, points):
        plot(_of_rows(rows, level.of), _of_rows(rows, objective.of), name, look, rows)
    _scale_x(axes, axes.dataLim.x0, axes.dataLim.x1)
    axes.set_xlabel(level.label, fontsize=10, parse_math=False)
    axes.set_ylabel(objective.label, fontsize=10, parse_math=False)
    add_footnotes(axes, result, [row for at in points for row in ranked(result, at)])


def _scale_x(axes: Axes, least: float, most: float) -> None:
    if 0 < _LOG_FIELD_SPAN * least <= most:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")


def _field_axis(axes: Axes, result: Results, points: list[int]) -> Any:
    """The x of each point. Unless all are numbers, they are texts, at equal distances."""
    field, *_ = result.swept_at(result.points[0])
    every = _values(result, field)
    texts = [setting(every[at]) for at in points]
    if numbers := _are_numbers(every):
        x = np.array([every[at] for at in points], float)
        _scale_x(axes, x.min(), x.max())
    else:
        axes.xaxis.update_units(x := np.array(texts))
    if len(x) <= _MOST_TICKS or not numbers:
        labels = [shorten(text, 28) for text in texts]
        crowded = len(labels) * max(map(len, labels)) > _MOST_CHARACTERS
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
        axes.set_xticks(x, labels, parse_math=False, **slant)
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(field, fontsize=10, parse_math=False)
    return x
