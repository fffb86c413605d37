"""A picture of one relay's policy beside the optimum's: over the queue, or over the two SNRs."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.blame import Blame, blames, dwarfs
from relay_baselines.exact.engine.model import NotExact, Occupancy, Solution
from relay_baselines.exact.models import model_of
from relay_baselines.exact.models.banded.evaluation import behaviour_of
from relay_baselines.exact.models.banded.grid import lattice_unit
from relay_baselines.exact.models.banded.model import occupancy_of
from relay_baselines.exact.models.banded.refinement import Behaviour
from relay_baselines.exact.models.correlated.evaluation import Behaviour as SnrBehaviour
from relay_baselines.exact.models.correlated.evaluation import observations_at
from relay_baselines.exact.models.correlated.links import Link
from relay_baselines.exact.models.correlated.model import OnSnrGrid
from relay_baselines.exact.models.source_snr import reads_source_snr
from relay_baselines.exact.reading.choices import Reader
from relay_baselines.exact.reading.readers import Gaps, reader_of
from relay_baselines.exact.relay_model import limit_tolerance
from relay_baselines.exact.solver import solve
from relay_baselines.plot_style import GREY, new_figure
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.one_relay.slot import seen_to_fit
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.metrics import broken_limits
from relay_gym.scenario import without_prices
from relay_gym.scenario.rules import network_field
from relay_gym.simulation.reading import ReadPolicy, read
from relay_gym.support import LN2, Floats, Indices, Observations
from relay_gym.wrapping.entry import Policy, prepared

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_SOURCE, _RELAY, _IDLE, _MARK = "#8FC3E6", "#F5C96B", "#F1F1F1", "#B3001B"
#: The colour and the marker of the causes of each limit.
CAUSES = {"delay": ("#4B2991", "D"), "power": ("#00694B", "s")}
#: Of the throughput. A smaller loss would show nothing but the solver's own tolerance.
_LEAST_LOSS = 1e-5
_MARKED_SHARE = 0.9  # the marks cover this much of the loss
_MOST_RINGS, _MOST_CAUSES = 40, 6
_COLUMNS, _PIXELS = 5, 160
_SHOWN = 5.3  # the axes end where an SNR is exceeded with probability exp(−this), about 0.5%


def policy_map(
    policy: Policy,
    scenario: object,
    deterministic: bool | None = None,
    *,
    wrapped: bool | None = None,
) -> "Figure":
    """What a policy does for each queue and channel, beside what the optimum does.

    A slot is coloured by its effect: the source's packet arrives, the relay sends, or it is
    wasted. Random choices blend the colours. Rings mark the costliest states, with areas in
    proportion to their parts of the gap. Diamonds and squares mark the `Regret.causes` of a delay
    and of a power that is off its limit. The top row shows where each queue spends its time.

    Where both SNRs matter, as under correlated fading, it is drawn over those two instead, for the
    queues at which the policy spends or loses most.

    It is for the paper's one relay. In a network, `regret` gives the loss in each state.

    Args:
        policy, scenario, deterministic, wrapped: As in `evaluate`.
    """
    policy, scenario = prepared(policy, scenario, wrapped)
    cause = network_field(scenario) if isinstance(scenario, Scenario) else "a System"
    if cause is not None:
        raise NotExact(
            f"policy_map draws the paper's one relay, and not {cause}; "
            "relay_baselines.regret gives the loss in each state"
        )
    model_of(scenario).check_channel()
    policy, scenario = read(policy, scenario, deterministic), without_prices(scenario)
    if scenario.correlation or scenario.outdated_csi or reads_source_snr(policy, scenario):
        return _snr_map(policy, scenario)
    return _queue_map(policy, scenario)


def _queue_map(policy: ReadPolicy, scenario: Scenario) -> "Figure":
    (own, occupancy), best = occupancy_of(policy, scenario), solve(scenario)
    optimum = best.policy
    behaviours = [own, behaviour_of(optimum, scenario)]
    gaps: Gaps = {}
    readers = [reader_of(each, scenario, gaps=gaps) for each in (policy, optimum)]
    queues, queue_edges = _queue_axis(behaviours)
    capacity_edges = _capacity_axis(own)
    capacities = (capacity_edges[1:] + capacity_edges[:-1]) / 2

    figure, axes = new_figure(3, 2, (8.4, 6.4), sharex=True, sharey="row", height_ratios=[1, 3, 3])
    for column, title in enumerate(["This policy", "The optimum"]):
        _draw_occupancy(axes[0, column], behaviours[column], queue_edges)
        axes[0, column].set_title(f"{title}: {_summary(behaviours[column].metrics, scenario)}")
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
    _add_key(figure, _mark_states(axes[1:, 0], own, occupancy, best, queue_edges, capacity_edges))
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


def _draw_occupancy(axes: "Axes", behaviour: Behaviour, edges: Floats) -> None:
    if behaviour.metrics.unbounded:
        axes.text(0.5, 0.5, "grows without bound", ha="center", transform=axes.transAxes)
        return
    model = behaviour.model
    if model.scenario.mode != "fixed":  # half a packet to a bar, or the atoms would dwarf the rest
        width = max(model.params.source_rate / 2, edges[-1] - edges[-2])
        edges = np.arange(0, edges[-1] + width, width) - model.grid.snap
    shares, _ = np.histogram(model.grid.levels, edges, weights=behaviour.run.occupancy)
    axes.stairs(shares, edges, fill=True, color=GREY)


def _power_colours(scenario: Scenario) -> "ScalarMappable":
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm

    shades = LinearSegmentedColormap.from_list("power", [_IDLE, _RELAY, "#C4661F", "#5C2A00"])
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
    return _effect_colours(scenario, seen, choices.relay, shade).reshape(
        len(capacities), len(queues), 3
    )


def _mark_states(
    panels: Sequence["Axes"], own: Behaviour, occupancy: Occupancy, best: Solution, *edges: Floats
) -> list["Artist"]:
    """Mark the costly states, and the causes for each limit. Returns their entries in the key."""
    from matplotlib.lines import Line2D

    if own.metrics.unbounded:
        return []
    rows, (queue_edges, capacity_edges) = own.decisions, edges
    key: list[Artist] = []
    where = np.stack([rows.source_up, rows.queue, rows.capacity[:, 1]], 1)
    columns = np.append(queue_edges[: -1 : -(-len(queue_edges) // 24)], queue_edges[-1])
    bins = [np.array([-0.5, 0.5, 1.5]), columns, np.append(capacity_edges[:-1:16], np.inf)]

    def binned(parts: Floats) -> Floats:
        return np.asarray(np.histogramdd(where, bins, weights=parts)[0])

    def mark(sizes: Floats, by_row: Floats, most: int, label: str, colour: str, shape: str) -> None:
        ranked = np.sort(sizes, axis=None)[::-1]
        count = min(int(np.searchsorted(ranked.cumsum(), _MARKED_SHARE * sizes.sum())), most - 1)
        weight, queue, capacity = (binned(np.abs(by_row) * x) for x in (1, *where.T[1:]))
        for panel, side in zip(panels, (1, 0), strict=True):
            marked = sizes[side] >= ranked[count]
            x, y = (each[side][marked] / weight[side][marked] for each in (queue, capacity))
            areas = (260 if shape == "o" else 130) * sizes[side][marked] / ranked[0]
            panel.scatter(x, y, areas, "none", marker=shape, edgecolors=colour, linewidths=1.4)
        key.append(Line2D([], [], ls="", marker=shape, ms=8, mfc="none", mec=colour, label=label))

    losses, blamed = np.maximum(occupancy.best - occupancy.taken, 0), blames(occupancy, best)
    lossy = binned(losses).sum() > _LEAST_LOSS * own.metrics.throughput
    if lossy and not dwarfs(blamed.values(), losses.sum()):
        mark(binned(losses), losses, _MOST_RINGS, "costly states", _MARK, "o")
    for limit, blame in blamed.items():
        if (causes := blame.grouped(binned).causes).any():
            mark(causes, blame.parts, _MOST_CAUSES, _cause_label(limit, blame), *CAUSES[limit])
    return key


class _Shading(NamedTuple):
    """A row of panels that shows where something comes from."""

    parts: Floats  # by level and on the grid
    colour: str
    label: str
    whole: str  # what they are parts of


def _snr_map(policy: ReadPolicy, scenario: Scenario) -> "Figure":
    from matplotlib.patches import Patch

    own, optimum = OnSnrGrid(scenario).behaviour(policy), solve(scenario)
    shadings = _shadings(own, scenario, optimum)
    levels, edges = _levels(own, shadings), [_capacities(link) for link in own.grid[:2]]
    size = 1.9 + 1.75 * max(len(levels), 3), 1.5 + 1.8 * (2 + len(shadings))
    figure, axes = new_figure(
        2 + len(shadings), len(levels), size, sharex=True, sharey=True, squeeze=False
    )
    players = (policy, scenario), (optimum.policy, scenario.replace(**BOTH_SNRS))
    for panels, (player, shown) in zip(axes, players, strict=False):
        _draw_choices(panels, player, shown, own.levels[levels], edges)
    for panels, shading in zip(axes[2:], shadings, strict=True):
        _shade(panels, own, levels, shading)

    for panel, level in zip(axes[0], levels, strict=True):
        share = own.visits[level].sum()
        panel.set_title(f"Queue {own.levels[level]:g} bits\n{share:.0%} of slots", fontsize=10)
    for panel in axes.flat:
        panel.axvline(scenario.source_rate, color=GREY, lw=0.8, ls=":")
        panel.axhline(scenario.relay_rate, color=GREY, lw=0.8, ls=":")
        panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
        panel.grid(False)
    best = "The optimum" + ", seeing both SNRs" * optimum.sees_more
    rows = (("This policy", own.metrics), (best, optimum.metrics))
    labels = [f"{name}:\n{_summary(metrics, scenario)}" for name, metrics in rows]
    labels += [each.label.capitalize() for each in shadings]
    for panel, label in zip(axes[:, 0], labels, strict=True):
        panel.set_ylabel(label, fontsize=9.5)
    late = ", a slot before" * scenario.outdated_csi
    axes[-1, len(levels) // 2].set_xlabel(f"Source link's log2(1 + s){late}")
    figure.supylabel(f"Relay link's log2(1 + r){late}", fontsize=10)
    _add_key(figure, [Patch(color=each.colour, label=each.label) for each in shadings])
    return figure


def _shadings(own: SnrBehaviour, scenario: Scenario, optimum: Solution) -> list[_Shading]:
    blamed = blames(OnSnrGrid(scenario).occupancy_of(own), optimum)
    loss, found = own.losses.sum(), []
    lossy = loss > max(_LEAST_LOSS, own.metrics.error / 10) * own.metrics.throughput
    if lossy and not dwarfs(blamed.values(), loss):
        found.append(_Shading(own.losses, _MARK, "costly choices", "the loss"))
    for limit, blame in blamed.items():
        if (causes := blame.causes.reshape(own.visits.shape)).any():
            found.append(
                _Shading(causes, CAUSES[limit][0], _cause_label(limit, blame), "the cause")
            )
    return found


def _levels(own: SnrBehaviour, shadings: list[_Shading]) -> Indices:
    """Those at which the policy spends most time, or which are shaded most."""
    shares = own.visits + sum(each.parts / each.parts.sum() for each in shadings)
    return np.sort(np.argsort(-shares.sum(axis=(1, 2)), kind="stable")[:_COLUMNS])


def _capacities(link: Link) -> Floats:
    top = link.snrs(np.sqrt([link.edge**2 + _SHOWN]), np.ones(1, bool))[0]
    return np.linspace(0, np.log1p(top) / LN2, _PIXELS + 1)


def _draw_choices(
    panels: Sequence["Axes"],
    policy: ReadPolicy,
    scenario: Scenario,
    queues: Floats,
    edges: list[Floats],
) -> None:
    gaps: Gaps = {}
    read = reader_of(policy, scenario, gaps=gaps)
    snrs = np.meshgrid(*(np.expm1(LN2 * (each[1:] + each[:-1]) / 2) for each in edges))
    for panel, queue in zip(panels, queues, strict=True):
        seen = observations_at(scenario, snrs[0].ravel(), snrs[1].ravel(), queue)
        colours = _effect_colours(scenario, seen, read(seen).relay).reshape(_PIXELS, _PIXELS, 3)
        if float(np.float32(queue)) not in gaps:  # where a table has no entry
            panel.pcolormesh(*edges, colours, rasterized=True)


def _shade(panels: Sequence["Axes"], own: SnrBehaviour, levels: Indices, shading: _Shading) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    parts, edges = shading.parts, []
    for link in own.grid[:2]:
        cells = np.arange(link.count)
        starts = link.snrs(link.within(cells, 0.0), link.is_up)
        edges.append(np.log1p(np.append(starts, 2 * starts[-1])) / LN2)
    density = parts[levels] / np.maximum(np.outer(*map(np.diff, edges)), 1e-30)
    shades = LinearSegmentedColormap.from_list("loss", ["white", shading.colour])
    for panel, level, each in zip(panels, levels, density, strict=True):
        panel.pcolormesh(*edges, each.T, cmap=shades, vmin=0, vmax=density.max(), rasterized=True)
        panel.set_title(f"{parts[level].sum() / parts.sum():.0%} of {shading.whole}", fontsize=10)


def _summary(metrics: Metrics, scenario: Scenario) -> str:
    broken = " and ".join(broken_limits(metrics, scenario, limit_tolerance(scenario)))
    return f"throughput {metrics.throughput:.4g}" + (broken and f",\nover the {broken} limit")


def _cause_label(limit: str, blame: Blame) -> str:
    return f"cause of {'excess' if blame.excess > 0 else 'unused'} {limit}"


def _effect_colours(
    scenario: Scenario, seen: Observations, relay: Floats, shade: Floats | None = None
) -> Floats:
    """The colour of each choice. `shade` is that of the relay's power."""
    from matplotlib.colors import to_rgb

    source_up, relay_up = (seen[:, :2] > 0).T | scenario.outdated_csi
    fits = seen_to_fit(seen[:, 3], scenario.source_rate, scenario.buffer_size or np.inf)
    receives = ((1 - relay) * (source_up & fits))[:, None]
    sends = (relay * ((seen[:, 3] > 0) & (relay_up | (scenario.mode != "fixed"))))[:, None]
    blend = receives * to_rgb(_SOURCE) + sends * (to_rgb(_RELAY) if shade is None else shade)
    return np.asarray((blend + (1 - receives - sends) * to_rgb(_IDLE)).clip(0, 1))


def _add_key(figure: "Figure", marks: Sequence["Artist"]) -> None:
    from matplotlib.patches import Patch

    handles = [
        Patch(color=_SOURCE, label="source sends"),
        Patch(color=_RELAY, label="relay sends"),
        Patch(facecolor=_IDLE, edgecolor="#BBBBBB", label="no bits move"),
        *marks,
    ]
    columns = 4 if len(handles) <= 4 else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
