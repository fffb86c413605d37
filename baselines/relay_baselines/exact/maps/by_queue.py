"""A policy's choices over the queue and the relay's SNR."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from relay_baselines.exact.engine.blame import blames, dwarfs
from relay_baselines.exact.engine.model import Occupancy, Solution
from relay_baselines.exact.maps.key import (
    CAUSES,
    IDLE,
    LEAST_LOSS,
    MARK,
    RELAY,
    add_key,
    cause_label,
    effects,
    summary,
)
from relay_baselines.exact.models.banded.chain.grid import lattice_unit
from relay_baselines.exact.models.banded.model import occupancy_of
from relay_baselines.exact.models.banded.scoring.behaviour import Behaviour
from relay_baselines.exact.models.banded.scoring.policies import behaviour_of
from relay_baselines.exact.reading.choices import Reader
from relay_baselines.exact.reading.gaps import Gaps
from relay_baselines.exact.reading.readers import reader_of
from relay_baselines.exact.solver import solve
from relay_baselines.plot_style import GREY, new_figure
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.support import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MARKED_SHARE = 0.9  # the marks cover this much of the loss
_MOST_RINGS, _MOST_CAUSES = 40, 6


def queue_map(policy: Any, scenario: Scenario, deterministic: bool | None) -> "Figure":
    (own, occupancy), best = occupancy_of(policy, scenario, deterministic), solve(scenario)
    optimum = best.policy
    behaviours = [own, behaviour_of(optimum, scenario, None)]
    gaps: Gaps = {}
    readers = [reader_of(each, scenario, deterministic, gaps=gaps) for each in (policy, optimum)]
    queues, queue_edges = _queue_axis(behaviours)
    capacity_edges = _capacity_axis(own)
    capacities = (capacity_edges[1:] + capacity_edges[:-1]) / 2

    figure, axes = new_figure(3, 2, (8.4, 6.4), sharex=True, sharey="row", height_ratios=[1, 3, 3])
    for column, title in enumerate(["This policy", "The optimum"]):
        _draw_occupancy(axes[0, column], behaviours[column], queue_edges, GREY)
        axes[0, column].set_title(f"{title}: {summary(behaviours[column].metrics, scenario)}")
        for panel, source_up in zip(axes[1:, column], (True, False), strict=True):
            colours = _colours(readers[column], scenario, source_up, queues, capacities)
            if column == 0:  # where a table has no entry
                colours[:, np.isin(queues.astype(np.float32), list(gaps))] = 1.0
            panel.pcolormesh(queue_edges, capacity_edges, colours, rasterized=True)
            panel.set(xlim=queue_edges[[0, -1]], ylim=capacity_edges[[0, -1]])
            if column == 0:
                state = "up" if source_up else "down"
                panel.set_ylabel(f"Source link {state}\nrelay link's log2(1 + r)")
        axes[2, column].set_xlabel("Queue (bits)")
    axes[0, 0].set_ylabel("Share\nof slots")
    add_key(figure, _mark_states(axes[1:, 0], own, occupancy, best, queue_edges, capacity_edges))
    if scenario.mode == "power":
        scale, ticks = _power_colours(scenario), [0, 0.25, *2.0 ** np.arange(24)]
        figure.colorbar(
            scale, ax=axes[1:], label="Relay's power / budget", ticks=ticks, format="%g"
        )
    return figure


def _queue_axis(behaviours: list[Behaviour]) -> tuple[Floats, Floats]:
    """The queue lengths to draw, which cover where either policy goes, and their cells' edges."""
    model = behaviours[0].model
    reach = max(
        each.model.grid.levels[np.searchsorted(np.cumsum(each.run.occupancy), 0.999)]
        for each in behaviours
    )
    top = min(1.15 * reach + 3 * model.params.source_rate, model.params.buffer_size)
    if model.on_lattice:
        unit = lattice_unit(model.scenario)
        step = unit * math.ceil(top / unit / 400)
        queues = step * np.arange(math.floor(top / step + 1e-7) + 1)
        return queues, np.append(queues - step / 2, queues[-1] + step / 2)
    edges = np.linspace(0, top, 321)
    # The empty buffer has a probability of its own, and gets a column left of zero.
    return np.append(0.0, (edges[1:] + edges[:-1]) / 2), np.append(-top / 40, edges)


def _capacity_axis(behaviour: Behaviour) -> Floats:
    top = 0.85 * max(segment.high for segment in behaviour.model.segments)
    if behaviour.model.scenario.mode == "fixed":
        top = max(top, 1.5 * behaviour.model.params.relay_rate)
    return np.linspace(0, top, 161)


def _draw_occupancy(axes: Any, behaviour: Behaviour, edges: Floats, colour: str) -> None:
    if behaviour.metrics.unbounded:
        axes.text(0.5, 0.5, "grows without bound", ha="center", transform=axes.transAxes)
        return
    model = behaviour.model
    if model.scenario.mode != "fixed":  # half a packet to a bar, or the atoms would dwarf the rest
        width = max(model.params.source_rate / 2, edges[-1] - edges[-2])
        edges = np.arange(0, edges[-1] + width, width) - model.grid.snap
    shares, _ = np.histogram(model.grid.levels, edges, weights=behaviour.run.occupancy)
    axes.stairs(shares, edges, fill=True, color=colour)


def _power_colours(scenario: Scenario) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm

    shades = LinearSegmentedColormap.from_list("power", [IDLE, RELAY, "#C4661F", "#5C2A00"])
    return ScalarMappable(PowerNorm(0.5, 0, scenario.peak_power / scenario.power_budget), shades)


def _colours(
    read: Reader, scenario: Scenario, source_up: bool, queues: Floats, capacities: Floats
) -> Floats:
    queue, capacity = (axis.ravel() for axis in np.meshgrid(queues, capacities))
    seen = observations_of(scenario, source_up, capacity >= scenario.relay_rate, capacity, queue)
    choices, shade = read(seen), None
    if scenario.mode == "power":
        power = (choices.powers * choices.shares).sum(axis=1) / scenario.power_budget
        shade = _power_colours(scenario).to_rgba(power)[:, :3]
    return effects(scenario, seen, choices.relay, shade).reshape(len(capacities), len(queues), 3)


def _mark_states(
    panels: Any, own: Behaviour, occupancy: Occupancy, best: Solution, *edges: Floats
) -> list["Line2D"]:
    """Mark the costly states, and the causes for each limit. Returns their entries in the key."""
    from matplotlib.lines import Line2D

    if own.metrics.unbounded:
        return []
    rows, (queue_edges, capacity_edges), key = own.decisions, edges, []
    where = np.stack([rows.source_up, rows.queue, rows.capacity[:, 1]], 1)
    columns = np.append(queue_edges[: -1 : -(-len(queue_edges) // 24)], queue_edges[-1])
    bins: Any = [[-0.5, 0.5, 1.5], columns, np.append(capacity_edges[:-1:16], np.inf)]

    def binned(parts: Floats) -> Floats:
        return np.asarray(np.histogramdd(where, bins, weights=parts)[0])

    def mark(sizes: Floats, by_row: Floats, most: int, label: str, colour: str, shape: str) -> None:
        ranked = np.sort(sizes, axis=None)[::-1]
        count = min(int(np.searchsorted(ranked.cumsum(), _MARKED_SHARE * sizes.sum())), most - 1)
        weight, queue, capacity = (binned(np.abs(by_row) * x) for x in (1, *where.T[1:]))
        for panel, side in zip(panels, (1, 0), strict=True):
            marked = sizes[side] >= ranked[count]
            centres = (each[side][marked] / weight[side][marked] for each in (queue, capacity))
            areas = (260 if shape == "o" else 130) * sizes[side][marked] / ranked[0]
            panel.scatter(*centres, areas, "none", marker=shape, edgecolors=colour, linewidths=1.4)
        key.append(Line2D([], [], ls="", marker=shape, ms=8, mfc="none", mec=colour, label=label))

    losses, blamed = np.maximum(occupancy.best - occupancy.taken, 0), blames(occupancy, best)
    lossy = binned(losses).sum() > LEAST_LOSS * own.metrics.throughput
    if lossy and not dwarfs(blamed.values(), losses.sum()):
        mark(binned(losses), losses, _MOST_RINGS, "costly states", MARK, "o")
    for limit, blame in blamed.items():
        if (causes := blame.grouped(binned).causes).any():
            mark(causes, blame.parts, _MOST_CAUSES, cause_label(limit, blame), *CAUSES[limit])
    return key
