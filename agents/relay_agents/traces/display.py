"""Show a converted trace: as a table, and as a picture of each link's SNRs and fades."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
_DROPPED = {
    "empty": "empty, or no data",
    "not_picked": "not picked by --where",
    "repeated": "the same packet again",
    "unpaired": "beyond the other link",
    "skipped": "for a gap in either link",
}


def printable(text: str) -> str:
    """Text from a log, without what would move a terminal's cursor."""
    return "".join(each if each.isprintable() else " " for each in text)


def summary(found: Mapping[str, Any]) -> str:
    links = [found[link] for link in LINKS]

    def row(label: str, cell: Callable[[Mapping[str, float]], str] | str) -> list[str]:
        return [label, *map(cell.format_map if isinstance(cell, str) else cell, links)]

    rows = [
        ["", *(f"{link}'s link" for link in LINKS)],
        row("rows read", "{read:,}"),
        row("rows dropped", "{dropped:,}"),
        *(
            row(f"  {why}", f"{{{key}:,}}")
            for key, why in _DROPPED.items()
            if any(each[key] for each in links)
        ),
        *[row("packets lost", "{lost:,}")] * bool(links[0]["align"]),
        *[row("absent, read as 0", "{zeros:,}")] * any(each["zeros"] for each in links),
        row(
            "gaps filled" + f", by {found['gaps']}" * (found["gaps"] in ("hold", "outage")),
            "{filled:,}",
        ),
        row("slots", lambda _: f"{found['slots']:,}"),
        row("mean SNR, dB", "{mean_snr_db:.2f}"),
        row("median SNR, dB", "{median_snr_db:.2f}"),
        row("good slots", lambda each: _share(each["good"])),
        row("fades", "{fades:,}"),
        row("mean fade, slots", "{mean_fade:.1f}"),
        row("longest fade, slots", "{longest_fade:,}"),
    ]
    width = max(len(each[0]) for each in rows)
    table = [f"{label:{width}}{source:>15}{relay:>15}" for label, source, relay in rows]
    threshold = threshold_db(found["rate"])
    good = (
        f"A slot is good from {threshold:.2f} dB on, which carries a rate of {found['rate']:g}. "
        f"Both links are good in {_share(found['both_good'])}.\n"
        "The mean is that of the linear SNRs."
    )
    return "\n".join([*map(_origin, LINKS, links), "", *table, "", good])


def _share(share: float) -> str:
    """Never rounded to all or none."""
    return f"{min(max(share, 1e-4), 1 - 1e-4) if 0 < share < 1 else share:.2%}"


def _origin(link: str, rows: Mapping[str, Any]) -> str:
    parts = [rows["log"], f"column {rows['column']}" + f" ({rows['name']})" * bool(rows["name"])]
    if rows["above"] > 1:
        parts.append(f"below row {rows['above']}")
    if rows["where"]:
        parts.append("where " + " and ".join(map("=".join, rows["where"].items())))
    if rows["align"]:
        parts.append(f"aligned by {rows['align']}")
    unit = {"db": "dB", "linear": "a linear SNR", "complex": "a gain h, whose SNR is |h|^2"}
    parts.append(f"read as {unit[rows['unit']]}")
    if rows["offset_db"]:
        parts.append(f"with {rows['offset_db']:+g} dB")
    return printable(f"{link}'s link: {', '.join(parts)}")


def plot_format(path: StrPath) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise ValueError(f"a plot is written as .png, .svg or .pdf, not as {os.fspath(path)}")
    return suffix


def picture(decibels: Floats, up: Flags, filled: Flags, rate: float, kind: str) -> bytes:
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
