"""Read two columns of decibels from delimited text.

numpy's C parser reads each chunk of lines. A chunk that it refuses goes through the csv module,
which is slower, more forgiving, and can say which cell is at fault.
"""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TextIO

import numpy as np

from relay_gym.support import Floats

# The capacity of this SNR is still inside the observation space.
MAX_DECIBELS = 190.0
ALLOWED = f"an SNR in dB, at most {MAX_DECIBELS:g}"

_DELIMITERS = ",;\t| "
_BLANK = _DELIMITERS + '"\n\x1a\N{NO-BREAK SPACE}'
_SUMMARY = re.compile(r"\b(totals?|sum|mean|average|avg|median)\b", re.IGNORECASE)
_HEADER_LINES = 200
_CHUNK = 16384


class Layout(NamedTuple):
    delimiter: str
    header: list[str]
    columns: list[int]  # of the source and the relay


def find_columns(header: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where `names` stand: to the letter, or else without regard to case, spaces and signs."""
    columns = []
    for name in names:
        found = [at for at, cell in enumerate(header) if cell.strip() == name]
        found = found or [at for at, cell in enumerate(header) if _plain(cell) == _plain(name)]
        if not found:
            return None
        columns.append(found)
    for name, found in zip(names, columns, strict=True):
        if len(found) > 1:
            raise ValueError(f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}")
    return None if columns[0] == columns[1] else [found[0] for found in columns]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold()) or name


def read_table(stream: TextIO, names: Sequence[str]) -> Floats:
    """The two named columns, with shape (2, rows)."""
    head = list(itertools.islice(stream, _HEADER_LINES))
    layout, done = _find_header(head, names)
    if re.fullmatch(r"[^\d]*\bdb\b[^\d]*", "".join(head[done : done + 1]), re.IGNORECASE):
        done += 1  # a row of units
    lines = itertools.chain(head[done:], stream)
    first = last = ""
    parts = [np.empty((2, 0))]
    while chunk := list(itertools.islice(lines, _CHUNK)):
        part, used = _read_quickly(chunk, layout), len(chunk)
        if part is None:
            part, used = _read_carefully(chunk, lines, layout, done)
        parts.append(part)
        done += used
        first = first or next(_filled(chunk), "")
        last = next(_filled(reversed(chunk)), last)
    if _SUMMARY.search(last) and not _SUMMARY.search(first):
        raise ValueError(f"the last row looks like a summary: remove {last.strip()[:100]!r}")
    return np.concatenate(parts, axis=1)


def _filled(lines: Iterable[str]) -> Iterator[str]:
    return (line for line in lines if line.lstrip(_BLANK))


def _records(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(head: list[str], names: Sequence[str]) -> tuple[Layout, int]:
    """The layout, and the number of lines up to the end of the header."""
    for start, delimiter in itertools.product(range(len(head)), _DELIMITERS):
        # numpy.savetxt writes its header as a comment.
        records = _records([re.sub(r"^#+ +", "", head[start]), *head[start + 1 :]], delimiter)
        try:
            header = next(records)
        except csv.Error:
            continue
        # A title such as "Columns: source_snr_db and relay_snr_db" splits at its spaces too.
        if delimiter == " " and not _starts_with_numbers(head[start + 1 :], len(header)):
            continue
        if (columns := find_columns(header, names)) is not None:
            return Layout(delimiter, header, columns), start + records.line_num
    first = next(_filled(head), "").strip()
    if not first:
        raise ValueError("the file is empty")
    raise ValueError(
        f"found no header with the columns {names[0]!r} and {names[1]!r}; the file starts with "
        f"{first[:100]!r}. Add a header, or give its names as trace_columns"
    )


def _starts_with_numbers(lines: list[str], width: int) -> bool:
    cells = next((line.split() for line in lines if line.strip()), [])
    return len(cells) == width and any(_decibels(cell) is not None for cell in cells)


def _read_quickly(chunk: list[str], layout: Layout) -> Floats | None:
    rows = list(_filled(chunk))
    if not rows or rows[-1].count('"') % 2:
        return None
    if layout.delimiter != ",":
        rows = [line.replace(",", ".") for line in rows]
    # With a field for each column, numpy refuses a row whose cells have shifted.
    named = len(layout.header)
    trailing = (
        rows[0].endswith(layout.delimiter + "\n") and rows[0].count(layout.delimiter) == named
    )
    kinds = ["f8" if at in layout.columns else "U1" for at in range(named + trailing)]
    delimiter = layout.delimiter.strip(" ") or None
    try:
        table = np.loadtxt(
            rows, ",".join(kinds), comments=None, delimiter=delimiter, quotechar='"', ndmin=1
        )
    except ValueError:
        return None
    if len(table) != len(rows) or (trailing and (table[f"f{named}"] != "").any()):
        return None
    part = np.stack([table[f"f{at}"] for at in layout.columns])
    return part if (part <= MAX_DECIBELS).all() else None


def _read_carefully(
    chunk: list[str], later: Iterator[str], layout: Layout, done: int
) -> tuple[Floats, int]:
    """The values, and the lines used: a quoted cell may run past the end of the chunk."""
    records = _records(itertools.chain(chunk, later), layout.delimiter)
    found: list[float] = []
    while records.line_num < len(chunk):
        line = done + records.line_num + 1
        try:
            cells = next(records)
        except csv.Error as error:
            raise ValueError(f"line {line} has a stray or unclosed quote ({error})") from None
        is_comment = bool(cells) and re.match(r"#(\s|$)", cells[0])
        if "".join(cells).strip(_BLANK) and not is_comment:
            found += _row(cells, layout, line)
    return np.reshape(found, (-1, 2)).T, records.line_num


def _row(cells: list[str], layout: Layout, line: int) -> Iterator[float]:
    if "".join(cells[len(layout.header) :]).strip(_BLANK):
        hint = ": with decimal commas, separate the cells by semicolons"
        raise ValueError(
            f"line {line} has {len(cells)} cells, and the header has {len(layout.header)}"
            + (hint if layout.delimiter == "," else "")
        )
    for at in layout.columns:
        cell = cells[at].strip() if at < len(cells) else ""
        value = _decibels(cell)
        if value is None:
            problem = f"must be {ALLOWED}, not {cell[:40]!r}" if cell else "is missing"
            name = layout.header[at].strip()
            raise ValueError(f"line {line}, column {at + 1} ({name}): the value {problem}")
        yield value


def _decibels(cell: str) -> float | None:
    text = unicodedata.normalize("NFKC", cell).lower().removesuffix("db")
    text = text.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    return value if value <= MAX_DECIBELS else None
