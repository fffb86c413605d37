"""Read two columns of decibels from delimited text.

numpy's C parser reads each chunk of lines. A chunk that it refuses goes through the csv module,
which is slower, more forgiving, and can say which cell is at fault.
"""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import numpy as np

from relay_gym.channels import trace_cells, trace_layout
from relay_gym.channels.trace_cells import ALLOWED, BLANK, MAX_DECIBELS, Cells, Gap
from relay_gym.channels.trace_layout import Layout
from relay_gym.support import Floats
from relay_gym.support.text_files import lines_of

_CHUNK, _CHUNK_CHARACTERS = 16384, 2**24


def read_table(stream: TextIO, names: Sequence[str]) -> tuple[Floats, list[str]]:
    """The two named columns with shape (2, rows), and their names as the file spells them."""
    later = lines_of(stream)
    head = trace_layout.head_of(later)
    layout = trace_layout.named_layout(head, names) or _likely_layout(head, names)
    columns = [trace_cells.column_of(layout.header.names, name) or 0 for name in names]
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
    trace_cells.refuse_summary(first, last)
    return np.concatenate(parts, axis=1), [layout.header.title(at) for at in columns]


def _filled(lines: Iterable[str]) -> Iterator[str]:
    return (line for line in lines if line.lstrip(BLANK))


def _likely_layout(head: list[str], names: Sequence[str]) -> Layout:
    first = next(_filled(head), "").strip()
    if not first:
        raise ValueError("the file is empty")
    if first[0] in "[{" or (layout := trace_layout.likely_layout(head)) is None:
        raise ValueError(
            f"found no header with the columns {names[0]!r} and {names[1]!r}; the file starts with "
            f"{first[:100]!r}"
        )
    if not trace_cells.has_columns(layout.header.names, names):
        raise trace_cells.lacking(layout.header.names, names, trace_cells.BY_FIELD)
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
    """The values, and the lines used: a quoted cell may run past the end of the chunk."""
    own, counter = iter(chunk), itertools.count()
    lines = (line for line, _ in zip(itertools.chain(own, later), counter, strict=False))
    found: list[float] = []
    for line, cells in trace_layout.numbered_rows(lines, layout.delimiter, done):
        if trace_cells.is_comment(cells):
            order = trace_layout.order_under(cells, layout.header.names, f"line {line}") or []
            if order != sorted(order):
                raise ValueError(f"line {line} gives the columns another order")
        elif not trace_cells.is_blank(cells):
            trace_layout.refuse_shifted(cells, layout, max(columns), line)
            found += (_decibels(cells, layout, at, line) for at in columns)
        if not operator.length_hint(own):
            break
    return np.reshape(found, (-1, 2)).T, next(counter)


def _decibels(cells: Cells, layout: Layout, at: int, line: int) -> float:
    cell = cells[at].strip() if at < len(cells) else ""
    value = trace_cells.number(cell)
    if value <= MAX_DECIBELS:
        return value
    problem = f"must be {ALLOWED}, not {cell[:40]!r}" if cell else "is missing"
    error = Gap if trace_cells.is_gap(cell) else ValueError
    place = trace_cells.place_of("line", line, at, layout.header.title(at))
    raise error(f"{place}: the value {problem}")
