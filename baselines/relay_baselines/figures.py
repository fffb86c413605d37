"""The paper's figures: what each shows, as data, and how it is written as PNG, PDF and CSV."""

import csv
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from relay_baselines import plot_style
from relay_baselines.baseline import Baseline
from relay_baselines.catalogue import make
from relay_baselines.exact import evaluate
from relay_baselines.plot_style import BLUE, GREEN, GREY, INK, PURPLE, VERMILION
from relay_baselines.protocols.one_relay import by_formula
from relay_baselines.theory import conventional_1_power, delay_limited_high_snr_throughput
from relay_baselines.tuned.trials import OutOfReach
from relay_gym import Metrics, Scenario, simulate
from relay_gym.channels.identity import law_of
from relay_gym.simulation.run import SEGMENTS
from relay_gym.support import checks
from relay_gym.support.progress import ignore

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A marker needs this many delivered packets or wasted slots: 2% and 10% of noise, which are
# about a marker's height on a linear and on a logarithmic axis.
FEWEST_EVENTS = {"throughput": 2500, "outage": 100}
# In dB. The cusps and steps between a theorem's cases all lie below 20.
LINE_SNRS = [*np.arange(-10, 20, 0.125), *range(20, 61)]
_MOST_THREADS = 4  # more would only queue for the interpreter between blocks of slots


@dataclass(frozen=True)
class Scheme:
    """A baseline in a scenario whose `snr_db` is swept. It is absent where its delay is not met.

    With `by_chain`, its exact score stands in for a formula.
    """

    name: str
    scenario: Scenario
    maker: Callable[[str, Scenario], Baseline] = make
    by_chain: bool = False

    def _at(self, snr_db: float) -> Baseline | None:
        try:
            return self.maker(self.name, self.scenario.replace(snr_db=snr_db))
        except OutOfReach:
            return None

    def formula(self, snr_db: float) -> Metrics | None:
        policy = self._at(snr_db)
        if policy is None:
            return None
        return evaluate(policy, policy.scenario) if self.by_chain else policy.theory()

    def simulation(self, snr_db: float, slots: int, seed: int | None) -> Metrics | None:
        policy = self._at(snr_db)
        if policy is None:
            return None
        scenario, expected = policy.scenario.replace(**policy.needs), policy.theory()
        if expected is not None and expected.unbounded:
            # The paper leaves out the time that it takes to fill an unlimited buffer.
            scenario = scenario.replace(initial_queue=min(slots, 10**10) * scenario.source_rate)
        return simulate(policy, scenario, slots, seed, progress=ignore)


def _as_printed(name: str, scenario: Scenario) -> Baseline:
    """Conventional Relaying 1 under the paper's power constraint, which misses the budget."""
    powers = (scenario.source_snr, scenario.relay_snr, scenario.power_budget)
    printed = conventional_1_power(law_of(scenario), scenario.source_rate, *powers, as_printed=True)
    made = make(name, scenario, cutoff=printed.cutoff, source_share=printed.source_share)
    known = by_formula(printed.throughput, printed.power)
    return Baseline(
        name, made.label, scenario, made.rule, made.parameters, scheduled=True, theory=known
    )


class Curve(NamedTuple):
    """A line from a scheme's formula, and markers from its simulation.

    Attributes:
        marker: Empty for a curve that is not simulated.
        over: A scheme by whose formula the values are divided.
        dense: False where the line has values only at the simulated SNRs.
    """

    label: str
    scheme: Scheme
    colour: str
    marker: str
    dashes: str = "-"
    over: Scheme | None = None
    dense: bool = True


class Plot(NamedTuple):
    """`quantity` is a field of `Metrics`, and `marks` are the simulated SNRs in dB."""

    title: str
    caption: str
    marks: range
    y_range: tuple[float, float]
    curves: Sequence[Curve]
    quantity: str = "throughput"
    x_label: str = "Transmit SNR γ (dB)"
    y_label: str = "Throughput τ (bits per slot)"
    legend_at: str = "lower right"
    levels: Sequence[tuple[str, float]] = ()


_UNLIMITED = Scenario(buffer_size=None)
_GAINS = [(10.0, BLUE, "o"), (1.0, VERMILION, "s"), (0.1, GREEN, "^")]
_DELAYS = [(3.1, BLUE, "o"), (2.1, VERMILION, "s"), (1.1, GREEN, "^")]
_BUDGET = "Average transmit SNR Γ (dB)"
_FIXED_RATES = "Rayleigh fading, both rates 2 bits per slot, relay gain 1."
_BUFFER = "Delay-limited schemes buffer 60 packets."
_SIXTY_PACKETS = f"Rayleigh fading, both rates 2 bits per slot, gains 1. {_BUFFER}"
_OUTAGE = "Outage probability"


def _with_gain(name: str, gain: float) -> Scheme:
    return Scheme(name, _UNLIMITED.replace(source_gain=gain))


def _within(delay: float, mode: str = "fixed", name: str = "delay_limited") -> Scheme:
    return Scheme(name, Scenario(mode=mode, max_delay=delay))


_RATIOS = [
    Curve(f"Source gain {gain:g}", _with_gain("optimal", gain), colour, marker)._replace(
        over=_with_gain("conventional_1", gain)
    )
    for gain, colour, marker in _GAINS
]

_OUTAGES = [
    Curve(f"{label}, source gain {gain:g}", _with_gain(name, gain), colour, marker, dashes)
    for label, name, dashes in [
        ("Buffer-aided", "optimal", "-"),
        ("Conventional 1", "conventional_1", "--"),
    ]
    for gain, colour, marker in _GAINS
]

_DELAY_LIMITED = [
    Curve("Buffer-aided, no delay limit", _with_gain("optimal", 1), INK, "D"),
    *(Curve(f"Buffer-aided, {delay:g} slots", _within(delay), c, m) for delay, c, m in _DELAYS),
    Curve("Conventional 2", Scheme("conventional_2", Scenario()), GREY, "v", "--"),
]

_MAX_LINK = [
    Curve(
        f"Max-link (reconstruction), {delay:g} slots",
        Scheme("max_link", Scenario(max_delay=delay), by_chain=True),
        colour,
        "x",
        ":",
        dense=False,
    )
    for delay, colour, _ in [(50, PURPLE, ""), *_DELAYS]
]
_RECONSTRUCTION = "Max-link, tuned to each delay, stands in for the protocol of Globecom 2011."

_MIXED = _UNLIMITED.replace(mode="mixed", source_gain=10)
_POWER = _MIXED.replace(mode="power", peak_power_db=60)  # the paper has no peak
_PRINTED = Scheme("conventional_1", _POWER, _as_printed)
_MIXED_RATE = [
    Curve("Buffer-aided, power allocation", Scheme("optimal", _POWER), BLUE, "o"),
    Curve("Buffer-aided, fixed power", Scheme("optimal", _MIXED), VERMILION, "s"),
    Curve("Conventional 1, power allocation as printed", _PRINTED, GREEN, "^", "--"),
    Curve("Conventional 1, fixed power", Scheme("conventional_1", _MIXED), PURPLE, "v", "--"),
]

_THEOREM_9 = float(delay_limited_high_snr_throughput(5))
_ADAPTIVE, _BY_CLOCK = _within(5, "mixed"), _within(5, "mixed", "conventional_delay")
_MIXED_DELAY = [
    Curve("Mixed rate, no delay limit", Scheme("optimal", _MIXED.replace(source_gain=1)), INK, ""),
    Curve("Mixed rate, buffer-aided (Proposition 2)", _ADAPTIVE, BLUE, "o", dense=False),
    Curve("Mixed rate, conventional (Proposition 3)", _BY_CLOCK, VERMILION, "s", "--", dense=False),
    Curve("Fixed rate, buffer-aided (Proposition 1)", _within(5), GREEN, "^"),
]

PLOTS = {
    2: Plot(
        title="Fixed rate, no delay limit: gain over Conventional Relaying 1",
        caption=_FIXED_RATES,
        y_label="Throughput ratio",
        marks=range(-10, 36, 5),
        y_range=(0.97, 2.05),
        legend_at="upper right",
        curves=_RATIOS,
    ),
    3: Plot(
        title="Fixed rate, no delay limit: outage",
        caption=_FIXED_RATES,
        y_label=_OUTAGE,
        quantity="outage",
        marks=range(0, 46, 5),
        y_range=(1e-8, 1.5),
        legend_at="lower left",
        curves=_OUTAGES,
    ),
    4: Plot(
        title="Fixed rate with a delay limit: throughput",
        caption=_SIXTY_PACKETS,
        marks=range(0, 31, 5),
        y_range=(0, 1.03),
        curves=_DELAY_LIMITED,
    ),
    5: Plot(
        title="Fixed rate with a delay limit: outage",
        caption=f"{_SIXTY_PACKETS}\n{_RECONSTRUCTION}",
        y_label=_OUTAGE,
        quantity="outage",
        marks=range(0, 46, 5),
        y_range=(1e-8, 1.5),
        legend_at="lower left",
        curves=_DELAY_LIMITED + _MAX_LINK,
    ),
    6: Plot(
        title="Mixed rate, no delay limit: throughput",
        caption="Rayleigh fading, source rate 2 bits per slot, source gain 10, relay gain 1.",
        x_label=_BUDGET,
        marks=range(-10, 31, 5),
        y_range=(0, 2),
        curves=_MIXED_RATE,
    ),
    7: Plot(
        title="Mixed and fixed rate with a delay limit of 5 slots",
        caption=f"Rayleigh fading, source rate 2 bits per slot, gains 1. {_BUFFER}",
        x_label=_BUDGET,
        marks=range(0, 61, 5),
        y_range=(0, 2),
        curves=_MIXED_DELAY,
        levels=[("Limit at high SNR (Theorem 9)", _THEOREM_9)],
    ),
}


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
    def points(
        source: Source, at: Iterable[float], apply: Callable[..., Iterable[Metrics | None]] = map
    ) -> Points:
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
