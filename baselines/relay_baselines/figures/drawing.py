"""Compute the paper's figures, and write each as PNG, PDF and CSV."""

import csv
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from relay_baselines import plot_style
from relay_baselines.figures.plots import PLOTS, Curve, Plot
from relay_baselines.figures.schemes import Scheme
from relay_gym import Metrics
from relay_gym.simulation.run import SEGMENTS
from relay_gym.support import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A marker needs this many delivered packets or wasted slots: 2% and 10% of noise, which are
# about a marker's height on a linear and on a logarithmic axis.
FEWEST_EVENTS = {"throughput": 2500, "outage": 100}
# In dB. The cusps and steps between a theorem's cases all lie below 20.
LINE_SNRS = [*np.arange(-10, 20, 0.125), *range(20, 61)]
_MOST_THREADS = 4  # more would only queue for the interpreter between blocks of slots

Points = dict[float, float]
Source = Callable[[Scheme, float], Metrics | None]


class _Numbers(NamedTuple):
    theory: Points
    simulation: Points


def draw_figures(
    folder: str | os.PathLike[str],
    numbers: Iterable[int] = tuple(PLOTS),
    slots: int = 10**7,
    seed: int | None = 0,
    progress: Callable[[float], None] | None = None,
) -> list[Path]:
    """Draw figures of the paper with its parameters: theory as lines, simulation as markers.

    Args:
        folder: Where to write figure2.png, figure2.pdf, figure2.csv and so on.
        numbers: Which of Figures 2 to 7 to draw.
        slots: The length of each simulation. A marker with too few events is left out.
        seed: Fixes the simulations.
        progress: Called now and then with the share that is done.

    Returns:
        The files written.
    """
    number = checks.whole(min(PLOTS), max(PLOTS))
    plots = {each: PLOTS[each] for each in (number("a figure's number", n) for n in numbers)}
    slots, seed = checks.whole(SEGMENTS)("slots", slots), checks.SEED("seed", seed)
    target = Path(folder)
    target.mkdir(parents=True, exist_ok=True)

    # Figures 2 and 3, and 4 and 5, show the same runs.
    formula = functools.cache(Scheme.formula)
    simulation = functools.cache(functools.partial(Scheme.simulation, slots=slots, seed=seed))
    done, total = 0, sum(len(plot.curves) for plot in plots.values())
    written = []
    for each, plot in plots.items():
        results = []
        for curve in plot.curves:
            results.append(_compute(plot, curve, formula, simulation, slots))
            done += 1
            if progress is not None:
                progress(done / total)
        paths = [target / f"figure{each}.{kind}" for kind in ("png", "pdf", "csv")]
        _save(_draw(each, plot, results), *paths[:2])
        _write_numbers(paths[2], plot, results)
        written += paths
    return written


def _compute(plot: Plot, curve: Curve, formula: Source, simulation: Source, slots: int) -> _Numbers:
    def points(source: Source, at: Iterable[float], apply: Any = map) -> Points:
        snrs = [float(snr) for snr in at]
        found = zip(snrs, apply(functools.partial(source, curve.scheme), snrs), strict=True)
        return {snr: getattr(each, plot.quantity) for snr, each in found if each}

    def scaled(found: Points) -> Points:
        if curve.over is None:
            return found
        bases = {snr: formula(curve.over, snr) for snr in found}
        return {snr: found[snr] / base.throughput for snr, base in bases.items() if base}

    line = [snr for snr in LINE_SNRS if plot.marks[0] <= snr <= plot.marks[-1]]
    theory = points(formula, line if curve.dense else plot.marks)
    unit = curve.scheme.scenario.source_rate if plot.quantity == "throughput" else 1.0
    fewest = FEWEST_EVENTS[plot.quantity] * unit / slots
    # A run that is all but sure to see too few events is not worth its time.
    marks = [snr for snr in plot.marks if curve.marker and theory.get(snr, 1.0) >= fewest / 2]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        simulated = points(simulation, marks, pool.map)
    seen = {snr: value for snr, value in simulated.items() if value >= fewest}
    return _Numbers(scaled(theory), scaled(seen))


def _draw(number: int, plot: Plot, results: list[_Numbers]) -> "Figure":
    figure, axes = plot_style.new_figure()
    for curve, (theory, simulation) in zip(plot.curves, results, strict=True):
        line = {"color": curve.colour, "linewidth": 1.3, "linestyle": curve.dashes}
        mark = {"color": curve.colour, "marker": curve.marker, "markersize": 5.5, "mfc": "none"}
        axes.plot(list(theory), list(theory.values()), **line)
        axes.plot(list(simulation), list(simulation.values()), linestyle="", clip_on=False, **mark)
        axes.plot([], [], label=curve.label, **line | mark | ({} if theory else {"linestyle": ""}))
    for label, level in plot.levels:
        axes.axhline(level, color=plot_style.GREY, linestyle=":", linewidth=1.1, label=label)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, xlim=(plot.marks[0], plot.marks[-1]))
    axes.set(yscale="log" if plot.quantity == "outage" else "linear", ylim=plot.y_range)
    axes.set_title(f"Figure {number}. {plot.title}", loc="left", fontsize=10.5)
    key = {"title": "Lines: theory. Markers: simulation.", "title_fontsize": 8.5}
    plot_style.add_legend(axes, loc=plot.legend_at, handlelength=3, alignment="left", **key)
    figure.supxlabel(plot.caption, x=0.01, ha="left", fontsize=8, color=plot_style.GREY)
    return figure


def _save(figure: "Figure", png: Path, pdf: Path) -> None:
    import matplotlib

    figure.savefig(png, dpi=plot_style.DPI)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(pdf, metadata={"CreationDate": None})


def _write_numbers(path: Path, plot: Plot, results: list[_Numbers]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["curve", "snr_db", *_Numbers._fields])
        for curve, result in zip(plot.curves, results, strict=True):
            for snr in sorted(result.theory | result.simulation):
                rows.writerow([curve.label, snr, *(column.get(snr, "") for column in result)])
        for label, level in plot.levels:
            rows.writerows([label, float(snr), level, ""] for snr in plot.marks)
