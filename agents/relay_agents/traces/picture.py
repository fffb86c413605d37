"""The picture of a trace: each link's SNR over time, and how long its fades last."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from relay_agents.files import StrPath
from relay_baselines.plot_style import BLUE, GREY, INK, VERMILION, new_figure
from relay_gym.channels.trace import fade_lengths, threshold_db
from relay_gym.logs.traces import LINKS
from relay_gym.support import Flags, Floats, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf")
_MOST_POINTS = 3000


def format_of(path: StrPath) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise ValueError(f"a plot is written as .png, .svg or .pdf, not as {os.fspath(path)}")
    return suffix


def drawn(decibels: Floats, up: Flags, filled: Flags, rate: float, kind: str) -> bytes:
    figure, panels = new_figure(2, 2, (11, 5.6), width_ratios=(3, 1), sharex="col", sharey="col")
    threshold = threshold_db(rate)
    floor = np.min(decibels, where=np.isfinite(decibels), initial=threshold) - 3
    for at, (link, colour) in enumerate(zip(LINKS, (BLUE, VERMILION), strict=True)):
        snrs, fades = panels[at]
        remarks = _snrs(snrs, np.maximum(decibels[:, at], floor), colour)
        snrs.axhline(threshold, color=INK, linewidth=0.9, linestyle="--")
        remarks += ["dead slots lie at the bottom"] * bool(np.isinf(decibels[:, at]).any())
        remarks += _gaps(snrs, filled[:, at])
        title = f"The {link}'s link: good in {up[:, at].mean():.1%} of slots, above the dashed line"
        title = f"{title}\n{'; '.join(remarks).capitalize()}".strip()
        snrs.set_title(title, loc="left", fontsize=9.5, color=INK)
        snrs.set_ylabel("SNR, dB")
        _fades(fades, fade_lengths(up[:, at]), colour)
    panels[1, 0].set_xlabel("slot")
    panels[1, 1].set_xlabel("length, slots")
    stream = io.BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()


def _snrs(axes: "Axes", decibels: Floats, colour: str) -> list[str]:
    step = -(-len(decibels) // _MOST_POINTS)
    starts = np.arange(0, len(decibels), step)
    axes.margins(x=0)
    if step == 1:
        axes.plot(starts, decibels, color=colour, linewidth=0.7, drawstyle="steps-mid")
        return []
    low, high = (each.reduceat(decibels, starts) for each in (np.minimum, np.maximum))
    axes.fill_between(starts, low, high, color=colour, linewidth=0.5, step="post")
    return [f"the range of each {step:,}"]


def _gaps(axes: "Axes", filled: Flags) -> list[str]:
    """Ticks along the top, since a value that was held looks like one that was measured."""
    if not filled.any():
        return []
    step = -(-len(filled) // _MOST_POINTS)
    slots = np.unique(np.flatnonzero(filled) // step) * step
    axes.vlines(slots, 0.97, 1, color=GREY, linewidth=0.7, transform=axes.get_xaxis_transform())
    return [f"ticks mark {filled.sum():,} filled gaps"]


def _fades(axes: "Axes", lengths: Indices, colour: str) -> None:
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    axes.set_title("Fades at least this long", loc="left", fontsize=9.5, color=INK)
    axes.set(xscale="log", yscale="log", ylabel="fades")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())
    distinct, counts = np.unique(lengths, return_counts=True)
    axes.plot(distinct, counts[::-1].cumsum()[::-1], "o", color=colour, markersize=3)
    axes.update_datalim([(1, 1), (10, 10)])
    if not len(lengths):
        axes.text(0.5, 0.5, "none", color=GREY, ha="center", transform=axes.transAxes)
