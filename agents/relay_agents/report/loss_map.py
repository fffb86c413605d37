"""A picture of where a policy loses in a network: by queue length, by relay and by state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from relay_agents.report import wording
from relay_agents.report.plots import set_caption, set_title
from relay_agents.report.relays import costliest
from relay_baselines.exact import NotExact, Regret, regret, solve
from relay_baselines.exact.policy_maps import CAUSES
from relay_baselines.plot_style import BLUE, INK, VERMILION, add_legend, new_figure
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.support import Floats

Parts = list[tuple[Any, float]]

_STATES = 8
_MOST_BARS = 60
_SEEN = 1e-3  # of the tallest bar: longer queues are cut off if none reaches it
_SLACK = 1e-4  # of the throughput: what its share shows
_BLUES = LinearSegmentedColormap.from_list("blues", ["white", "#5FA8D8"])


class Profile(NamedTuple):
    """A policy's long run in a network, by the number of packets held."""

    visits: Floats  # the share of slots, by the packets in all relays
    losses: Floats  # bits per slot, likewise
    by_relay: Floats  # the share of slots, by relay and by its own packets


def profile(found: Regret) -> Profile:
    rate = found.optimum.policy.scenario.source_rate
    packets = np.rint(np.array([state.queues for state in found.visits]) / rate).astype(np.int64)
    visits = np.array(list(found.visits.values()))
    losses = np.array([found.by_state[state] for state in found.visits])
    total = packets.sum(axis=1)
    by_relay = [np.bincount(own, visits, packets.max() + 1) for own in packets.T]
    time, lost = (np.bincount(total, each).astype(float) for each in (visits, losses))
    return Profile(time, lost, np.array(by_relay))


@per_scenario
def _optimal_profile(scenario: Scenario) -> Profile | None:
    try:
        return profile(regret(solve(scenario).policy, scenario))
    except NotExact:
        return None


def loss_map(found: Regret) -> Figure:
    scenario = found.optimum.policy.scenario
    own, best = profile(found), _optimal_profile(scenario)
    worst, causes = costliest(found, _STATES), found.causes.get("delay", [])[:_STATES]
    lists: list[tuple[Callable[..., None], Parts]] = [(_causing, causes)] if causes else []
    if not causes or (worst and not found.mostly_limits):
        lists.insert(0, (_costly, worst))

    size, ratios = (10.5, 2.9 + 3.7 * len(lists)), [4] + [5] * len(lists)
    figure, grid = new_figure(len(ratios), 3, size, height_ratios=ratios)
    time, lost, relays = grid[0]
    for row, (draw, listed) in enumerate(lists, 1):
        states, bars, spare = grid[row]
        halves = spare.get_gridspec()[row, :].subgridspec(1, 2, wspace=0)
        states.set_subplotspec(halves[0])
        bars.set_subplotspec(halves[1])
        spare.remove()
        draw(states, bars, listed, found)

    series = [own.visits, own.losses * bool(worst), *([] if best is None else [best.visits])]
    edges, (visits, parts, *optimal) = _binned(series, scenario.source_rate)
    _by_queue(time, "Share of slots", edges, visits, BLUE, scenario)
    time.yaxis.set_major_formatter(PercentFormatter(1))
    for heights in optimal:
        time.stairs(heights, edges, color=INK, linewidth=1.3, label="the optimum")
        time.set_ylim(0, 1.25 * max(heights.max(), visits.max()))
        add_legend(time, loc="upper left", frameon=False)
    _by_queue(lost, "Bits per slot lost", edges, parts, VERMILION, scenario)
    if scenario.relays > 1:
        _by_relay(relays, own.by_relay, scenario.source_rate)
    else:
        relays.remove()
        upper = time.get_gridspec()[0, :].subgridspec(1, 2)
        time.set_subplotspec(upper[0])
        lost.set_subplotspec(upper[1])

    if not worst:
        lost.set_ylim(0, 1)
    set_caption(figure, _summary(found))
    return figure


def _summary(found: Regret) -> str:
    how = "exact" if found.priced_gap_ci is None else "sampled"
    priced = " with the delay limit priced" * bool(found.optimum.delay_price)
    line = (
        f"{wording.percent(found.share_of_optimum, found.outage_ratio)} of the optimum's throughput"
    )
    line += ", over the delay limit" * (not found.feasible)
    unused = found.gap - found.priced_gap
    short = ""
    if priced and found.priced_gap_ci is None and unused > _SLACK * found.metrics.throughput:
        short = f"\nA further {wording.number(unused, 3)} comes from staying short of the limit."
    if not costliest(found, 1):
        return f"{line} ({how}).{short}"
    gap = wording.with_interval(found.priced_gap, found.priced_gap_ci)
    line += f". It loses {gap} bits per slot{priced} ({how}).{short}"
    if abs(found.unexplained) > found.priced_gap / 10:
        unexplained = wording.number(found.unexplained, 3)
        line += f"\nNo choice explains {unexplained} of that, which is spread over the slots."
    return line


def _binned(series: list[Floats], rate: float) -> tuple[Floats, list[Floats]]:
    """The edges in bits, and each series summed between them."""
    count = 1 + max(np.flatnonzero(each >= _SEEN * each.max())[-1] for each in series if each.any())
    step = math.ceil(count / _MOST_BARS)
    bars = math.ceil(count / step)
    sums = [np.bincount(np.arange(len(each)) // step, each, bars)[:bars] for each in series]
    return (step * np.arange(bars + 1) - 0.5) * rate, [each.astype(float) for each in sums]


def _by_queue(
    axes: Axes, title: str, edges: Floats, heights: Floats, colour: str, scenario: Scenario
) -> None:
    axes.bar((edges[1:] + edges[:-1]) / 2, heights, 0.85 * np.diff(edges), color=colour)
    axes.set(xlim=edges[[0, -1]], ylim=(0, None))
    _mark_bits(axes, scenario.source_rate)
    axes.set_xlabel("bits in all relays" if scenario.relays > 1 else "bits in the relay", size=10)
    axes.grid(visible=False, axis="x")
    _title(axes, title)


def _mark_bits(axes: Axes, rate: float) -> None:
    """Ticks stand at whole packets."""
    most = axes.get_xlim()[1] / rate
    packets = np.asarray(MaxNLocator(7, integer=True).tick_values(0, max(most, 1)))
    packets = packets[(packets >= 0) & (packets <= most)]
    axes.set_xticks(rate * packets, [f"{rate * each:g}" for each in packets])


def _by_relay(axes: Axes, shares: Floats, rate: float) -> None:
    edges, rows = _binned(list(shares), rate)
    relays, bars = len(rows), len(edges) - 1
    axes.pcolormesh(edges, np.arange(relays + 1) - 0.5, rows, cmap=_BLUES, vmin=0)
    if bars <= 10 and relays <= 12:
        for (relay, bar), share in np.ndenumerate(rows):
            _cell(axes, edges[bar : bar + 2].mean(), relay, f"{100 * share:.0f}", 8)
    _mark_bits(axes, rate)
    named = range(0, relays, math.ceil(relays / 12))
    axes.set_yticks(named, [f"R{relay}" for relay in named])
    axes.invert_yaxis()
    axes.grid(visible=False)
    axes.set_xlabel("bits in the relay", size=10)
    axes.set_ylabel("relay", size=10)
    _title(axes, "Each relay's slots, in %")


def _states(axes: Axes, states: list[Any], scenario: Scenario) -> None:
    """A row for each state. One packet arrives in a slot, so each age is in at most one relay."""
    if scenario.deadline is None:
        columns = range(scenario.relays)
        shades = np.array([state.queues for state in states])
        texts = [[f"{queue:g}" for queue in state.queues] for state in states]
        ticks = [f"R{relay}" for relay in columns]
        label = "bits in each relay" if scenario.relays > 1 else "bits in the relay"
    else:
        columns = range(1, scenario.deadline + 1)
        holders = [{a: k for k, ages in enumerate(state.ages) for a in ages} for state in states]
        shades = np.array([[age in each for age in columns] for each in holders], float)
        name = ("R{}" if scenario.relays > 1 else "●").format
        texts = [[name(each[age]) if age in each else "" for age in columns] for each in holders]
        ticks = list(map(str, columns))
        label = "each packet's age in slots" + ", and its relay" * (scenario.relays > 1)
    edges = np.arange(columns.start, columns.stop + 1) - 0.5, np.arange(len(states) + 1) - 0.5
    most = shades.max() or 1
    axes.pcolormesh(*edges, shades, cmap=_BLUES, vmin=0, vmax=most, edgecolor="#D5D5D5", lw=0.6)
    for row, line in enumerate(texts):
        for column, text in zip(columns, line, strict=True):
            _cell(axes, column, row, text, 9.5 if len(columns) <= 12 else 7.5)
    axes.set_xticks(columns, ticks)
    axes.set(yticks=[], ylim=(len(states) - 0.5, -0.5))
    axes.tick_params(length=0, labelsize=9 if len(columns) <= 12 else 6.5)
    axes.spines[:].set_visible(False)
    axes.grid(visible=False)
    axes.set_xlabel(label, size=10)


def _costly(states: Axes, bars: Axes, worst: Parts, found: Regret) -> None:
    if not worst:
        bars.remove()
        states.axis("off")
        _title(states, "No loss was found in any state")
        return
    _parts(states, bars, worst, found, VERMILION)
    bars.set_xlabel("bits per slot lost", size=10)
    share = _percent(sum(cost for _, cost in worst) / found.priced_gap)
    _title(states, "The costliest states")
    _title(bars, f"{share} of the loss, in {len(worst)} of {len(found.visits):,} states visited")


def _causing(states: Axes, bars: Axes, causes: Parts, found: Regret) -> None:
    excess = sum(found.by_limit["delay"].values())
    _parts(states, bars, causes, found, CAUSES["delay"][0])
    bars.set_xlabel("slots of delay, beside the optimum's choice", size=10)
    _title(states, f"The causes of the {'excess' if excess > 0 else 'unused'} delay")
    _title(bars, f"{sum(part for _, part in causes):+.3g} of {excess:+.3g} slots")


def _parts(states: Axes, axes: Axes, parts: Parts, found: Regret, colour: str) -> None:
    _states(states, [state for state, _ in parts], found.optimum.policy.scenario)
    sizes = [abs(part) for _, part in parts]
    bars = axes.barh(range(len(parts)), sizes, 0.62, color=colour)
    texts = [
        f"{'-' * (part < 0)}{wording.number(abs(part), 2)}, "
        f"in {_percent(found.visits[state])} of slots"
        for state, part in parts
    ]
    axes.bar_label(bars, texts, padding=4, fontsize=9, color=INK)
    axes.set(xlim=(0, 1.7 * sizes[0]), ylim=(len(parts) - 0.5, -0.5), xticks=[], yticks=[])
    axes.spines[:].set_visible(False)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _cell(axes: Axes, column: float, row: float, text: str, size: float) -> None:
    axes.text(column, row, text, ha="center", va="center", size=size, color=INK)


def _title(axes: Axes, text: str) -> None:
    set_title(axes, text, 10.5)
