"""What Figures 2 to 7 of the paper show, as data."""

from collections.abc import Sequence
from typing import NamedTuple

from relay_baselines import theory
from relay_baselines.figures.schemes import Scheme, as_printed
from relay_baselines.plot_style import BLUE, GREEN, GREY, INK, PURPLE, VERMILION
from relay_gym import Scenario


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
    x_label: str
    y_label: str
    quantity: str
    marks: range
    y_range: tuple[float, float]
    legend_at: str
    curves: Sequence[Curve]
    levels: Sequence[tuple[str, float]] = ()


_UNLIMITED = Scenario(buffer_size=None)
_GAINS = [(10.0, BLUE, "o"), (1.0, VERMILION, "s"), (0.1, GREEN, "^")]
_DELAYS = [(3.1, BLUE, "o"), (2.1, VERMILION, "s"), (1.1, GREEN, "^")]
_SNR, _BUDGET = "Transmit SNR γ (dB)", "Average transmit SNR Γ (dB)"
_FIXED_RATES = "Rayleigh fading, both rates 2 bits per slot, relay gain 1."
_BUFFER = "Delay-limited schemes buffer 60 packets."
_SIXTY_PACKETS = f"Rayleigh fading, both rates 2 bits per slot, gains 1. {_BUFFER}"
_THROUGHPUT, _OUTAGE = "Throughput τ (bits per slot)", "Outage probability"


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
_PRINTED = Scheme("conventional_1", _POWER, as_printed)
_MIXED_RATE = [
    Curve("Buffer-aided, power allocation", Scheme("optimal", _POWER), BLUE, "o"),
    Curve("Buffer-aided, fixed power", Scheme("optimal", _MIXED), VERMILION, "s"),
    Curve("Conventional 1, power allocation as printed", _PRINTED, GREEN, "^", "--"),
    Curve("Conventional 1, fixed power", Scheme("conventional_1", _MIXED), PURPLE, "v", "--"),
]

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
        x_label=_SNR,
        y_label="Throughput ratio",
        quantity="throughput",
        marks=range(-10, 36, 5),
        y_range=(0.97, 2.05),
        legend_at="upper right",
        curves=_RATIOS,
    ),
    3: Plot(
        title="Fixed rate, no delay limit: outage",
        caption=_FIXED_RATES,
        x_label=_SNR,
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
        x_label=_SNR,
        y_label=_THROUGHPUT,
        quantity="throughput",
        marks=range(0, 31, 5),
        y_range=(0, 1.03),
        legend_at="lower right",
        curves=_DELAY_LIMITED,
    ),
    5: Plot(
        title="Fixed rate with a delay limit: outage",
        caption=f"{_SIXTY_PACKETS}\n{_RECONSTRUCTION}",
        x_label=_SNR,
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
        y_label=_THROUGHPUT,
        quantity="throughput",
        marks=range(-10, 31, 5),
        y_range=(0, 2),
        legend_at="lower right",
        curves=_MIXED_RATE,
    ),
    7: Plot(
        title="Mixed and fixed rate with a delay limit of 5 slots",
        caption=f"Rayleigh fading, source rate 2 bits per slot, gains 1. {_BUFFER}",
        x_label=_BUDGET,
        y_label=_THROUGHPUT,
        quantity="throughput",
        marks=range(0, 61, 5),
        y_range=(0, 2),
        legend_at="lower right",
        curves=_MIXED_DELAY,
        levels=[("Limit at high SNR (Theorem 9)", theory.delay_limited_high_snr_throughput(5))],
    ),
}
