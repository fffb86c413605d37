"""The panels of a sweep: each policy's throughput and share, against the swept field.

Where more fields are swept, each of their values has a stretch of the axis to itself.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from relay_agents.report import panels, wording
from relay_agents.results.ranking import Row
from relay_agents.results.results import Results, ranked
from relay_agents.results.scoring import same_problem
from relay_baselines.plot_style import GREY, INK

_MOST_TICKS = 12
_MOST_CHARACTERS = 56  # of level labels along an axis
_AXIS_POINTS = 280


def draw(figure: Figure, left: Axes, right: Axes, result: Results) -> None:
    references = np.array([point.reference.throughput for point in result.points])
    rows, look = ranked(result), panels.looks(result)
    stretches = _stretches(result)
    for axes, units in ((left, np.ones_like(references)), (right, references)):
        places = _places(axes, result, stretches)
        units = np.where(units > 0, units, np.nan)
        line: dict[str, Any] = {"color": INK, "linewidth": 1, "linestyle": "--", "zorder": 5}
        for points in stretches.values():
            order = sorted(points, key=lambda at: places[at])
            heights = (references / units)[order]
            axes.plot(places[order], heights, label=_reference_name(result), **line)
            for policy in dict.fromkeys(row.policy for row in rows):
                every = [row for row in rows if row.policy == policy]
                label = " / ".join(dict.fromkeys(panels.name(result, row) for row in every))
                own = [row for at in order for row in every if row.point == at]
                at = [row.point for row in own]
                # A baseline that breaks a limit would only clutter the close view.
                hidden = [
                    axes is right and r.kind == "baseline" and not r.keeps_limits for r in own
                ]
                if own:
                    scale = np.where(hidden, np.nan, units[at])
                    _series(axes, own, places[at], scale, label, *look[policy])
    left.set_ylabel("bits per slot", fontsize=10)
    right.yaxis.set_major_formatter(PercentFormatter(1))
    _zoom(right, rows)

    if any(row.broken for row in rows):
        left.plot([], [], "o", color=GREY, mfc="white", label="hollow: over the limit")
    for key in panels.needs_keys(result):
        left.plot([], [], " ", label=key)
    handles, labels = left.get_legend_handles_labels()
    panels.legend_below(figure, dict(zip(labels, handles, strict=True)))


def _reference_name(result: Results) -> str:
    references = [point.reference for point in result.points]
    if not any(each.sees_more for each in references):
        return wording.share_name(result)
    return " / ".join(dict.fromkeys(map(wording.legend_name, references)))


def _zoom(axes: Axes, rows: Sequence[Row]) -> None:
    """Show the user's policies, the best that keep the limits, and a network's usual rival."""
    shares = [1.0]
    for at in {row.point for row in rows}:
        here = [row for row in rows if row.point == at]
        best = [row for row in here if row.keeps_limits and same_problem(row.needs)][:3]
        chosen = best + [row for row in here if row.kind != "baseline"]
        chosen += [row for row in here if row.policy == "max_link" and row.keeps_limits]
        shares += [row.share for row in chosen if row.share is not None]
    margin = max(0.2 * (max(shares) - min(shares)), 0.002)
    axes.set_ylim(max(0.0, min(shares) - margin), max(shares) + margin)


def _series(
    axes: Axes, rows: Sequence[Row], places: Any, units: Any, label: str, colour: str, marker: str
) -> None:
    heights = np.array([row.throughput for row in rows]) / units
    broken = np.array([not row.keeps_limits for row in rows])
    baseline = rows[0].kind == "baseline"
    common: dict[str, Any] = {"color": colour, "marker": marker, "ms": 8 if marker == "*" else 5.5}
    common["zorder"] = 3 if baseline else 4
    axes.plot(places, heights, linewidth=1.1 if baseline else 2, label=label, **common)
    axes.plot(places[broken], heights[broken], linestyle="", mfc="white", **common)
    if any(row.interval for row in rows):
        low, high = np.transpose([row.interval or [row.throughput] * 2 for row in rows]) / units
        axes.fill_between(places, low, high, color=colour, alpha=0.18, linewidth=0)


def _stretches(result: Results) -> dict[str, list[int]]:
    """The points that differ in the first swept field alone, under the values of the others."""
    found: dict[str, list[int]] = {}
    for at, point in enumerate(result.points):
        _, *others = result.swept_at(point).items()
        found.setdefault(wording.settings(dict(others)), []).append(at)
    return found


def _places(axes: Axes, result: Results, stretches: dict[str, list[int]]) -> Any:
    """Set up the x axis. Values stand at equal distances, unless they are one field's numbers."""
    field, *others = result.swept_at(result.points[0])
    values = [getattr(point.scenario, field) for point in result.points]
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
        texts = [panels.shorten(wording.setting(value), 28) for value in values]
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
