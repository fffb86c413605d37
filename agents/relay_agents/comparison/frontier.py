"""The optimum's throughput under every limit on the delay, as a curve, and the plot that has it.

Against the mean queue the optimum is concave. So two solved points enclose it between their chord,
which sharing time reaches, and their tangents, whose slopes come from the prices. Solving where
the two lie furthest apart finds the bends with few solves.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from relay_agents.comparison.drawing import (
    add_footnotes,
    add_key,
    hollow,
    looks,
    plotted_name,
    scale_x_by_log,
)
from relay_agents.comparison.records import Point
from relay_agents.comparison.results import Results, Row
from relay_agents.report.relays import discards
from relay_agents.report.wording import legend_name
from relay_agents.results.scoring import caveat_unspoken, same_problem
from relay_baselines.exact import NotExact, solvable, solve
from relay_baselines.exact import hindsight as hindsight
from relay_baselines.exact.models import model_of
from relay_baselines.exact.models.network.transitions import count_states, shape_of
from relay_baselines.plot_style import GREY, INK
from relay_gym import Metrics, Scenario
from relay_gym.channels.fading import FADING_MODELS
from relay_gym.scenario.rules import network_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = list[tuple[float, float]]

_GAP = 1e-3  # of the curve's height: thinner than its line
_MOST_REFINEMENTS = 24
_FILLING = 120
_MOST_STATES = 300  # of a network, whose thirty or so solves then take a few seconds


class _Tangent(NamedTuple):
    delay: float
    throughput: float
    #: Bits of throughput for one more bit of mean queue.
    slope: float

    @property
    def queue(self) -> float:
        return self.delay * self.throughput


def _drawn(rows: Iterable[Row]) -> list[Row]:
    """The rows that have a place in a plot against delay."""
    ranked = (row for row in rows if row.variant is None)
    return [row for row in ranked if row.delay < math.inf and 0 < row.limited_delay < math.inf]


def _serves(curve: Curve, rows: Iterable[Row]) -> bool:
    """Whether a curve has a point at the delay of each row that it can reach."""
    delays = {delay for delay, _ in curve}
    # Only sampling noise puts a row of this scenario below the least delay.
    return bool(curve) and all(
        row.limited_delay in delays
        or (not (row.exact and same_problem(row.needs)) and row.limited_delay < curve[0][0])
        for row in _drawn(rows)
    )


def through(point: Point, rows: Sequence[Row]) -> Curve:
    """(delay, throughput) from the least possible delay on, solved at each row's own delay."""
    scenario, reference = point.scenario, point.reference
    if reference.optimum is None or reference.throughput == 0 or not _quick_to_solve(scenario):
        return []
    if _serves(point.frontier, rows):
        return point.frontier
    wanted = {row.limited_delay for row in _drawn(rows)} | {scenario.max_delay or 1.0}
    least = _least_delay(scenario)
    wanted |= {least, max(30.0, 3 * least, 3 * (scenario.max_delay or 0), 1.1 * max(wanted))}
    tangents = _refined(scenario, [each for delay in wanted if (each := _solve(scenario, delay))])
    if not tangents:
        return []
    curve = _filled(tangents)
    # Rounding can put the quickest policy a hair below the least delay, where it is the optimum.
    near = [(d, curve[0][1]) for d in sorted(wanted) if least * (1 - 1e-6) < d < curve[0][0]]
    return near + curve


def _to_draw(point: Point, rows: Sequence[Row]) -> Curve:
    """The stored curve. That of early results is too coarse, and is solved again."""
    if not point.frontier or _serves(point.frontier, rows):
        return point.frontier
    # A user's channel may have changed since, or be gone.
    return through(point, rows) if point.scenario.fading in FADING_MODELS else []


def _quick_to_solve(scenario: Scenario) -> bool:
    if network_field(scenario) is None:
        return scenario.mode == "fixed" and not (scenario.correlation or scenario.outdated_csi)
    return count_states(shape_of(scenario)) <= _MOST_STATES


def _least_delay(scenario: Scenario) -> float:
    def met(delay: float) -> bool:
        return solvable(scenario.replace(max_delay=delay))

    low, high = 1.0, 2.0
    while not met(high) and high < 1e12:
        low, high = high, high * high
    while high > low * (1 + 1e-6):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if met(middle) else (middle, high)
    return high


def _solve(scenario: Scenario, delay: float) -> _Tangent | None:
    if delay < 1 or not solvable(limited := scenario.replace(max_delay=delay)):
        return None
    try:
        with caveat_unspoken():
            best = solve(limited)
    except NotExact:
        return None
    if model_of(limited).shortfall() is not None:
        return None
    price = best.delay_price
    return _Tangent(delay, best.metrics.throughput, price / (1 + price * delay))


def _widest_gap(left: _Tangent, right: _Tangent) -> tuple[float, float]:
    """How far the tangents' crossing lies above the chord, and its delay."""
    run, rise = right.queue - left.queue, right.throughput - left.throughput
    if not (run > 0 and right.slope < rise / run < left.slope):
        return 0.0, left.delay
    along = (rise - right.slope * run) / (left.slope - right.slope)
    gap = (left.slope - rise / run) * along
    return gap, (left.queue + along) / (left.throughput + left.slope * along)


def _refined(scenario: Scenario, tangents: list[_Tangent]) -> list[_Tangent]:
    tangents = sorted(tangents)
    for _ in range(_MOST_REFINEMENTS * (len(tangents) > 1)):
        gap, delay = max(itertools.starmap(_widest_gap, itertools.pairwise(tangents)))
        height = max(
            tangents[-1].throughput - tangents[0].throughput, 1e-6 * tangents[-1].throughput
        )
        if gap <= _GAP * height or (found := _solve(scenario, delay)) is None:
            break
        tangents = sorted([*tangents, found])
    return tangents


def _filled(tangents: list[_Tangent]) -> Curve:
    """The solved points, and enough on their chords: against the delay these are arcs."""
    delays, throughputs, _ = np.transpose(tangents)
    queues = delays * throughputs
    between = np.geomspace(queues[0], queues[-1], _FILLING)[1:-1]
    shared = np.interp(between, queues, throughputs)
    filling = zip((between / shared).tolist(), shared.tolist(), strict=True)
    return sorted([*filling, *((each.delay, each.throughput) for each in tangents)])


def limited_delay(figures: Row | Metrics) -> float:
    """What `max_delay` limits. A policy that delivers nothing has no place on its axis."""
    return figures.mean_queue / figures.throughput if figures.throughput > 0 else math.inf


def delay_label(result: Results, rows: Sequence[Row]) -> str:
    lossy = any(discards(result.points[x.point].scenario) or "retransmit" in x.needs for x in rows)
    return f"mean {'queue over throughput,' if lossy else 'delay'} in slots"


def draw(result: Results, axes: "Axes") -> None:
    point, look, rows = result.points[0], looks(result), _drawn(result.rows)
    _draw_reference(axes, point, rows)
    if (limit := point.scenario.max_delay) is not None:
        axes.axvline(limit, color=GREY, linewidth=1, linestyle=":")
        add_key(axes, "delay limit", ":", linewidth=1)
    for row in rows:
        style = look[row.policy] if row.keeps_limits else hollow(look[row.policy])
        style.update(ls="", ms=1.35 * style["ms"], zorder=3 if row.kind == "baseline" else 4)
        axes.plot(row.limited_delay, row.throughput, label=plotted_name(result, row), **style)
        if row.interval is not None:
            axes.vlines(row.limited_delay, *row.interval, color=style["color"], linewidth=1)
    add_footnotes(axes, result, [0])
    if not axes.dataLim.x1 > 0:  # nothing is delivered, so there is no delay to scale by
        axes.set_xlim(1, 5)
    scale_x_by_log(axes, axes.get_xlim()[1])
    axes.set_xlim(0.85, max(axes.get_xlim()[1], 5))
    axes.set_xlabel(delay_label(result, rows), fontsize=10)
    axes.set_ylabel("bits per slot", fontsize=10)


def _draw_reference(axes: "Axes", point: Point, rows: Sequence[Row]) -> None:
    """The optimum's curve, or else its one point. Only what has no delay is a level line."""
    reference, best = point.reference, point.reference.optimum
    if curve := _to_draw(point, rows):
        axes.plot(*np.transpose(curve), color=INK, linewidth=1.2, label="optimum at each delay")
    elif best and not reference.is_bound and 0 < limited_delay(best) < math.inf:
        if all(row.policy != "exact" for row in rows):
            label = "optimum at its own delay"
            axes.plot(limited_delay(best), best.throughput, "*", color=INK, ms=11, label=label)
    else:
        heeds_limits = best or hindsight.METHOD in reference.method
        within = " within the limits" * bool(heeds_limits and point.scenario.limits)
        aside = within if reference.is_bound else ", at no finite delay"
        axes.axhline(reference.throughput, color=INK, lw=1, ls="--")
        add_key(axes, legend_name(reference) + aside, "--", color=INK, lw=1)
