"""A policy's choices over the two SNRs, for a few lengths of the queue."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.engine.blame import blames, dwarfs
from relay_baselines.exact.engine.model import Solution
from relay_baselines.exact.maps.key import (
    CAUSES,
    LEAST_LOSS,
    MARK,
    add_key,
    cause_label,
    effects,
    summary,
)
from relay_baselines.exact.models.correlated.asking import observations_at
from relay_baselines.exact.models.correlated.links import Link
from relay_baselines.exact.models.correlated.model import OnSnrGrid
from relay_baselines.exact.models.correlated.scoring import Behaviour
from relay_baselines.exact.reading.gaps import Gaps
from relay_baselines.exact.reading.readers import reader_of
from relay_baselines.exact.solver import solve
from relay_baselines.plot_style import GREY, new_figure
from relay_gym import Scenario
from relay_gym.support import LN2, Floats, Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS, _PIXELS = 5, 160
_SHOWN = 5.3  # the axes end where an SNR is exceeded with probability exp(−this), about 0.5%


class _Shading(NamedTuple):
    """A row of panels that shows where something comes from."""

    parts: Floats  # by level and on the grid
    colour: str
    label: str
    whole: str  # what they are parts of


def snr_map(policy: Any, scenario: Scenario, deterministic: bool | None) -> "Figure":
    from matplotlib.patches import Patch

    own, optimum = OnSnrGrid(scenario).behaviour(policy, deterministic), solve(scenario)
    shadings = _shadings(own, scenario, optimum)
    levels, edges = _levels(own, shadings), [_capacities(link) for link in own.grid[:2]]
    size = 1.9 + 1.75 * max(len(levels), 3), 1.5 + 1.8 * (2 + len(shadings))
    figure, axes = new_figure(
        2 + len(shadings), len(levels), size, sharex=True, sharey=True, squeeze=False
    )
    players = (policy, scenario), (optimum.policy, scenario.replace(**BOTH_SNRS))
    for panels, (player, shown) in zip(axes, players, strict=False):
        _draw_choices(panels, player, shown, deterministic, own.levels[levels], edges)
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
    labels = [f"{name}:\n{summary(metrics, scenario)}" for name, metrics in rows]
    labels += [each.label.capitalize() for each in shadings]
    for panel, label in zip(axes[:, 0], labels, strict=True):
        panel.set_ylabel(label, fontsize=9.5)
    late = ", a slot before" * scenario.outdated_csi
    axes[-1, len(levels) // 2].set_xlabel(f"Source link's log2(1 + s){late}")
    figure.supylabel(f"Relay link's log2(1 + r){late}", fontsize=10)
    add_key(figure, [Patch(color=each.colour, label=each.label) for each in shadings])
    return figure


def _shadings(own: Behaviour, scenario: Scenario, optimum: Solution) -> list[_Shading]:
    blamed, loss, found = (
        blames(OnSnrGrid(scenario).occupancy_of(own), optimum),
        own.losses.sum(),
        [],
    )
    lossy = loss > max(LEAST_LOSS, own.metrics.error / 10) * own.metrics.throughput
    if lossy and not dwarfs(blamed.values(), loss):
        found.append(_Shading(own.losses, MARK, "costly choices", "the loss"))
    for limit, blame in blamed.items():
        if (causes := blame.causes.reshape(own.visits.shape)).any():
            found.append(_Shading(causes, CAUSES[limit][0], cause_label(limit, blame), "the cause"))
    return found


def _levels(own: Behaviour, shadings: list[_Shading]) -> Indices:
    """Those at which the policy spends most time, or which are shaded most."""
    shares = own.visits + sum(each.parts / each.parts.sum() for each in shadings)
    return np.sort(np.argsort(-shares.sum(axis=(1, 2)), kind="stable")[:_COLUMNS])


def _capacities(link: Link) -> Floats:
    top = link.snrs(np.sqrt([link.edge**2 + _SHOWN]), np.ones(1, bool))[0]
    return np.linspace(0, np.log1p(top) / LN2, _PIXELS + 1)


def _draw_choices(
    panels: Any, policy: Any, scenario: Scenario, mode: bool | None, queues: Floats, edges: Any
) -> None:
    gaps: Gaps = {}
    read = reader_of(policy, scenario, mode, gaps=gaps)
    snrs = np.meshgrid(*(np.expm1(LN2 * (each[1:] + each[:-1]) / 2) for each in edges))
    for panel, queue in zip(panels, queues, strict=True):
        seen = observations_at(scenario, snrs[0].ravel(), snrs[1].ravel(), queue)
        colours = effects(scenario, seen, read(seen).relay).reshape(_PIXELS, _PIXELS, 3)
        if float(np.float32(queue)) not in gaps:  # where a table has no entry
            panel.pcolormesh(*edges, colours, rasterized=True)


def _shade(panels: Any, own: Behaviour, levels: Indices, shading: _Shading) -> None:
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
