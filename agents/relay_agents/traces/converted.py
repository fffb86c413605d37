"""A converted trace: where its rows came from, what its links are like, and its file."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from relay_agents import files
from relay_gym.channels.laws import outage_threshold
from relay_gym.channels.trace import fade_lengths, threshold_db
from relay_gym.logs.formats import MAX_BYTES
from relay_gym.logs.traces import COLUMNS, LINKS, linear
from relay_gym.support import Flags, Floats

_CHUNK = 65536
_DROPPED = {
    "empty": "empty, or no data",
    "not_picked": "not picked by --where",
    "repeated": "the same packet again",
    "unpaired": "beyond the other link",
    "skipped": "for a gap in either link",
}


@dataclass(frozen=True, kw_only=True)
class LinkRows:
    """Where a link's values came from. Each row that was `read` is a slot, or was `dropped`.

    Attributes:
        above: The rows of titles and the header, which do not count as read.
        empty: Rows with nothing in them, comments, and repeats of the header.
        not_picked: Rows that `where` left out.
        unpaired: Rows past the end of the other link, or with `align` before its start.
        skipped: Rows that were dropped for a gap in either link.
        filled: Slots whose gap was filled.
        align: The column of packet numbers, if they paired the links.
        repeated: Rows with the packet number and the value of an earlier one.
        lost: Packet numbers without a row. Each is a gap.
        zeros: Fields that a record left out, and that were read as 0.
    """

    log: str
    column: int
    name: str
    where: dict[str, str]
    unit: str
    offset_db: float
    above: int
    read: int
    empty: int
    not_picked: int
    unpaired: int
    skipped: int
    filled: int
    align: str | None = None
    repeated: int = 0
    lost: int = 0
    zeros: int = 0

    @property
    def dropped(self) -> int:
        return self.empty + self.not_picked + self.repeated + self.unpaired + self.skipped


@dataclass(frozen=True, eq=False)
class ConvertedTrace:
    """What `convert_trace` returns. `print` shows its `describe()` as a table.

    Attributes:
        decibels: The SNRs with shape (slots, 2), the source's first.
        links: A `LinkRows` for each.
    """

    decibels: Floats = field(repr=False)
    links: tuple[LinkRows, ...]
    gaps: str | None
    rate: float
    warnings: tuple[str, ...]
    _logs: tuple[Path, ...] = field(repr=False)
    _filled: Flags = field(repr=False, default_factory=lambda: np.zeros((0, 2), bool))

    def up(self) -> Flags:
        """Whether each link carries the rate, with shape (slots, 2)."""
        return linear(self.decibels.copy()) >= outage_threshold(self.rate)

    def describe(self) -> dict[str, Any]:
        """The rows of each link, its mean SNR, its share of good slots, and its fades.

        The mean is that of the linear SNRs. A fade is a run of slots that are not good.
        """
        found: dict[str, Any] = {"slots": len(self.decibels), "rate": self.rate, "gaps": self.gaps}
        up = self.up()
        for at, (link, rows) in enumerate(zip(LINKS, self.links, strict=True)):
            snr, fades = linear(self.decibels[:, at].copy()), fade_lengths(up[:, at])
            with np.errstate(divide="ignore"):
                mean, median = 10 * np.log10([snr.mean(), np.median(snr)])
            found[link] = dataclasses.asdict(rows) | {
                "dropped": rows.dropped,
                "mean_snr_db": float(mean),
                "median_snr_db": float(median),
                "good": float(up[:, at].mean()),
                "fades": len(fades),
                "mean_fade": float(fades.mean()) if len(fades) else 0.0,
                "longest_fade": int(fades.max(initial=0)),
            }
        return found | {"both_good": float(up.all(axis=1).mean()), "warnings": list(self.warnings)}

    def __str__(self) -> str:
        return _summary(self.describe())

    def save(self, path: files.StrPath, overwrite: bool = False) -> Path:
        """Write the file that `Scenario(trace=...)` takes: CSV, unless it ends in .npy.

        Args:
            path: The file to write.
            overwrite: Whether it may be replaced.
        """
        self._refuse_log(path)
        with files.atomic_file(check_name(path), overwrite) as draft, draft.open("wb") as out:
            if draft.suffix.lower() == ".npy":
                np.save(out, np.ascontiguousarray(self.decibels))
            else:
                out.write(f"{','.join(COLUMNS)}\n".encode())
                for start in range(0, len(self.decibels), _CHUNK):
                    rows = self.decibels[start : start + _CHUNK].tolist()
                    out.write("".join(f"{source},{relay}\n" for source, relay in rows).encode())
            if out.tell() > MAX_BYTES:
                raise ValueError(f"{path} would pass a trace's limit of {MAX_BYTES:,} bytes")
        return Path(path)

    def plot(self, path: files.StrPath, overwrite: bool = False) -> Path:
        """Draw the SNRs and the lengths of the fades, as .png, .svg or .pdf.

        Args:
            path: The file to write.
            overwrite: Whether it may be replaced.
        """
        from relay_agents.traces import picture  # it loads relay_baselines, which is slow

        self._refuse_log(path)
        kind = picture.format_of(path)
        drawn = picture.drawn(self.decibels, self.up(), self._filled, self.rate, kind)
        return files.write_file(path, drawn, overwrite)

    def _refuse_log(self, path: files.StrPath) -> None:
        target = Path(path).expanduser()
        if target.exists() and any(log.exists() and target.samefile(log) for log in self._logs):
            raise ValueError(f"{os.fspath(path)} is the log itself: choose another name")


def check_name(path: files.StrPath) -> files.StrPath:
    if Path(path).suffix.lower() not in (".csv", ".txt", ".npy"):
        raise ValueError(f"a trace is written as .csv, .txt or .npy, not as {os.fspath(path)!r}")
    return path


def printable(text: str) -> str:
    """Text from a log, without what would move a terminal's cursor."""
    return "".join(each if each.isprintable() else " " for each in text)


def _summary(found: Mapping[str, Any]) -> str:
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
