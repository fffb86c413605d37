"""Load a trace: two columns of decibels without a gap, read once for each process.

numpy's C parser reads each chunk of text. A chunk that it refuses goes through the csv module,
which is slower, more forgiving, and can say which cell is at fault.
"""

import functools
import hashlib
import itertools
import operator
import os
import shlex
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TextIO

import numpy as np

from relay_gym.logs import cells, formats
from relay_gym.logs.layout import Layout, head_of, likely_layout, named_layout, order_under
from relay_gym.support import Floats
from relay_gym.support.text_files import TooLarge, as_text, blaming, checked_status, lines_of

LINKS = ("source", "relay")
COLUMNS = ("source_snr_db", "relay_snr_db")
# The capacity of this SNR is still inside the observation space.
MAX_DECIBELS = 190.0
_ALLOWED = f"an SNR in dB, at most {MAX_DECIBELS:g}"
_HEAD_BYTES = 2**20
_CHUNK, _CHUNK_CHARACTERS = 16384, 2**24


class _Gap(ValueError):
    """A slot has no value."""


@dataclass(frozen=True, eq=False)
class Trace:
    """The linear SNRs of the source's and the relay's link, read-only, with shape (2, rows)."""

    snr: Floats
    names: tuple[str, ...] = ()  # of their columns

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.snr).data).hexdigest()


def load_trace(path: str, columns: tuple[str, str] | None = None) -> Trace:
    """The trace in a text or .npy file. It is read again only when the file has changed."""
    with blaming(path):
        real = os.path.realpath(os.path.expanduser(path))
        status = checked_status(real, formats.MAX_BYTES)
        # A copy may keep the time of change, and a small file can be written twice in one tick.
        with open(real, "rb") as raw:
            head = zlib.crc32(raw.read(_HEAD_BYTES))
        version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, head)
        try:
            return _load(real, version, columns)
        except TooLarge:
            raise
        except ValueError as error:
            raise ValueError(f"{error}. {_remedy(error, path, columns)}") from None


def _remedy(error: ValueError, path: str, columns: tuple[str, str] | None) -> str:
    command = f"relay-gym trace {shlex.quote(path)}"
    if not isinstance(error, _Gap):
        return f"To list a log's columns and convert it, run: {command}"
    named = f" --columns {shlex.quote(','.join(columns))} --unit db" if columns else ""
    return (
        f"To fill gaps by hold, outage or skip, run: {command}{named} --gaps hold --out filled.csv"
    )


@functools.lru_cache(maxsize=4)
def _load(path: str, version: tuple[int, ...], columns: tuple[str, str] | None) -> Trace:
    with open(path, "rb") as raw:
        if formats.format_of(raw) == "npy":
            snr, names = _read_array(path, columns), list(columns or COLUMNS)
        else:
            with formats.unpacked(raw, formats.MAX_BYTES) as content:
                if (found := formats.format_of(content)) in ("mat", "xlsx"):
                    kind = "MATLAB file" if found == "mat" else "workbook"
                    raise ValueError(f"this is a {kind}, and a trace is text or a .npy array")
                with as_text(content) as stream:
                    snr, names = _read_text(stream, columns or COLUMNS)
    if snr.size == 0:
        raise ValueError("the trace has no rows")
    snr = linear(snr)
    snr.flags.writeable = False
    return Trace(snr, tuple(names))


def linear(decibels: Floats) -> Floats:
    """The SNRs that a trace with these values replays. They overwrite the decibels in memory."""
    decibels /= 10
    return np.power(10.0, decibels, out=decibels)


def _columns_named(header: Sequence[str], names: Sequence[str]) -> list[int]:
    if not cells.has_columns(header, names):
        raise cells.lacking(header, names, "; trace_columns names two")
    return [cells.column_of(header, name) or 0 for name in names]


def _read_array(path: str, columns: tuple[str, str] | None) -> Floats:
    stored = formats.mapped_array(path)
    if (fields := stored.dtype.names) is not None and stored.ndim == 1:
        links = [stored[fields[at]] for at in _columns_named(fields, columns or COLUMNS)]
    elif stored.ndim != 2 or stored.shape[1] != 2:
        raise ValueError(f"the array must have shape (slots, 2), not {stored.shape}")
    elif columns is not None:
        raise ValueError("trace_columns needs named fields, and this array has none")
    else:
        links = list(stored.T)
    if any(link.dtype.kind not in "iuf" or link.ndim != 1 for link in links):
        raise ValueError(f"the array must hold real numbers, not {stored.dtype}")

    decibels = np.array(links, np.float64)
    valid = decibels <= MAX_DECIBELS
    if not valid.all():
        row, link = divmod(int(valid.T.argmin()), 2)
        raise (_Gap if np.isnan(decibels[link, row]) else ValueError)(
            f"row {row} (counting from 0), column {COLUMNS[link]}: the value must be {_ALLOWED}, "
            f"not {decibels[link, row]}"
        )
    return decibels


def _read_text(stream: TextIO, names: Sequence[str]) -> tuple[Floats, list[str]]:
    """The two named columns with shape (2, rows), and their names as the file spells them."""
    later = lines_of(stream)
    head = head_of(later)
    layout = named_layout(head, names) or _likely_layout(head, names)
    columns = _columns_named(layout.header.names, names)
    lines, done = itertools.chain(head[layout.header.start :], later), layout.header.start
    count = min(_CHUNK, _CHUNK_CHARACTERS // max(map(len, head)))
    first = last = ""
    parts = [np.empty((2, 0))]
    while chunk := list(itertools.islice(lines, count)):
        part, used = _read_quickly(chunk, layout, columns), len(chunk)
        if part is None:
            part, used = _read_carefully(chunk, lines, layout, columns, done)
        parts.append(part)
        done += used
        first = first or next(_filled(chunk), "")
        last = next(_filled(reversed(chunk)), last)
    cells.refuse_summary(first, last)
    return np.concatenate(parts, axis=1), [layout.header.title(at) for at in columns]


def _filled(lines: Iterable[str]) -> Iterator[str]:
    return (line for line in lines if line.lstrip(cells.BLANK))


def _likely_layout(head: list[str], names: Sequence[str]) -> Layout:
    first = next(_filled(head), "").strip()
    if not first:
        raise ValueError("the file is empty")
    if first[0] in "[{" or (layout := likely_layout(head)) is None:
        raise ValueError(
            f"found no header with the columns {names[0]!r} and {names[1]!r}; the file starts with "
            f"{first[:100]!r}"
        )
    return layout


def _read_quickly(chunk: list[str], layout: Layout, columns: list[int]) -> Floats | None:
    rows = list(_filled(chunk))
    if not rows or rows[-1].count('"') % 2:
        return None
    if layout.delimiter != ",":
        rows = [line.replace(",", ".") for line in rows]
    # With a field for each column, numpy refuses a row whose cells have shifted.
    named = len(layout.header.names)
    trailing = (
        rows[0].endswith(layout.delimiter + "\n") and rows[0].count(layout.delimiter) == named
    )
    kinds = ["f8" if at in columns else "U1" for at in range(named + trailing)]
    delimiter = layout.delimiter.strip(" ") or None
    try:
        table = np.loadtxt(
            rows, ",".join(kinds), comments=None, delimiter=delimiter, quotechar='"', ndmin=1
        )
    except ValueError:
        return None
    if len(table) != len(rows) or (trailing and (table[f"f{named}"] != "").any()):
        return None
    part = np.stack([table[f"f{at}"] for at in columns])
    return part if (part <= MAX_DECIBELS).all() else None


def _read_carefully(
    chunk: list[str], later: Iterator[str], layout: Layout, columns: list[int], done: int
) -> tuple[Floats, int]:
    """The values, and the lines used: a quoted cell may run past the end of the chunk.

    A trace is replayed with no report on its rows, so a row that the converter would pass over
    or put in order, such as a second header, is refused.
    """
    own, counter = iter(chunk), itertools.count()
    lines = (line for line, _ in zip(itertools.chain(own, later), counter, strict=False))
    found: list[float] = []
    unclear = None  # the last row may have been cut off, so this waits for another to follow
    for line, row in layout.rows(lines, done):
        if cells.is_comment(row):
            order = order_under(row, layout.header.names, f"line {line}") or []
            if order != sorted(order):
                raise ValueError(f"line {line} gives the columns another order")
        elif not cells.is_blank(row):
            if unclear is not None:
                raise unclear
            layout.refuse_shifted(row, max(columns), line)
            found += (_decibels(row, layout, at, line) for at in columns)
            unclear = layout.unclear(row, line)
        if unclear is None and not operator.length_hint(own):
            break
    return np.reshape(found, (-1, 2)).T, next(counter)


def _decibels(row: Sequence[str], layout: Layout, at: int, line: int) -> float:
    cell = row[at].strip() if at < len(row) else ""
    value = cells.number(cell)
    if value <= MAX_DECIBELS:
        return value
    problem = f"must be {_ALLOWED}, not {cell[:40]!r}" if cell else "is missing"
    error = _Gap if cells.is_gap(cell) else ValueError
    place = cells.place_of("line", line, at, layout.header.title(at))
    raise error(f"{place}: the value {problem}")
