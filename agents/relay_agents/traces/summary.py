"""The description of a converted trace, as text."""

from collections.abc import Callable, Mapping
from typing import Any

from relay_gym.channels.trace_doubts import LINKS, threshold_db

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

    def row(label: str, cell: Callable[[Any], str] | str) -> list[str]:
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
