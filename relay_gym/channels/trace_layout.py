"""Find the delimiter and the header in the first lines of a log, and split the others by them."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from relay_gym.channels.trace_cells import DELIMITERS, Cells, has_columns, is_comment, records
from relay_gym.channels.trace_header import (
    Header,
    filled_width,
    header_among,
    header_at,
    is_number,
)

HEADER_LINES, _HEAD_CHARACTERS = 200, 2**18
_ONE_COLUMN = "\x1f"  # a delimiter that no text holds
MARKS = "\ufeff#% "  # that may stand before a header


class Layout(NamedTuple):
    delimiter: str
    header: Header
    sample: Sequence[Cells]  # the first rows beneath it
    padded: bool  # whether many of them outrun it by a cell with a space, as ns-3's do

    @classmethod
    def of(cls, delimiter: str, header: Header, head: list[str]) -> "Layout":
        lines, width = head[header.start :], len(header.names)
        sample = [_split(line, delimiter) for line in lines]
        if header.names[0] in ("#", "%") and {len(row) for row in sample if row} == {width - 1}:
            header = header._replace(names=header.names[1:])  # it marks a comment, not a column
        pairs = zip(lines, sample, strict=True)
        padded = sum("\t \t" in line and filled_width(row) > width for line, row in pairs)
        return cls(delimiter, header, sample, delimiter == "\t" and padded > len(lines) / 4)


def head_of(lines: Iterator[str]) -> list[str]:
    """The lines in which to look for a header: fewer, if they are very long."""
    head, size = [], 0
    for line in itertools.islice(lines, HEADER_LINES):
        head.append(line)
        if (size := size + len(line)) > _HEAD_CHARACTERS and len(head) > 2:
            break
    return _with_row_names(head)


def _with_row_names(head: list[str]) -> list[str]:
    """R's write.table starts each row with its number in quotes, and the header with no cell."""
    rows = "".join(head[1:])
    start = re.match(r'"\d+"([,;\t| ])', rows)
    # R quotes no value, and ends no row with a separator.
    if start and head[0][0] == '"' and re.search(r"\d", re.sub(r'"[^"]*"', "", rows)):
        widths = [filled_width(_split(line, start[1])) for line in head]
        if set(widths[1:]) - {0} == {widths[0] + 1}:
            return [f'""{start[1]}{head[0]}', *head[1:]]
    return head


def named_layout(head: list[str], names: Sequence[str]) -> Layout | None:
    """That of the first header with these names."""
    for start, delimiter in itertools.product(range(len(head)), DELIMITERS):
        for line in dict.fromkeys(
            _as_header(head[start], delimiter, marks) for marks in ("#%", "#")
        ):
            rows = records([line, *head[start + 1 :]], delimiter)
            try:
                cells = next(rows)
            except csv.Error:
                continue
            # A title such as "Columns: source_snr_db and relay_snr_db" splits at its spaces too.
            if delimiter == " " and not _starts_with_numbers(head[start + 1 :], len(cells)):
                continue
            if has_columns(cells, names):
                end = start + rows.line_num
                below = _split("".join(head[end : end + 1]), delimiter)
                return Layout.of(delimiter, header_at(cells, end, below), head)
    return None


def _as_header(line: str, delimiter: str, marks: str = "#%") -> str:
    """numpy and ns-3 write a header as a comment. A unit in brackets belongs to its name."""
    if delimiter == " ":
        line = re.sub(r"(?<=\w) +(?=[(\[][^\d\s]+[)\]])", "", line)
    return re.sub(rf"^[{marks}]+ +", "", line)


def _starts_with_numbers(lines: list[str], width: int) -> bool:
    cells = next((line.split() for line in lines if line.strip()), [])
    return len(cells) == width and any(map(is_number, cells))


def likely_layout(head: list[str]) -> Layout | None:
    """That which fits a header, and makes numbers of the most text. None if there are none."""
    best, most = None, (False, 0.0)
    for delimiter in (*"\t;|, ", _ONE_COLUMN):
        rows = [_split(line, delimiter) for line in head]
        # A comment may be the header, and is never a row.
        bare = [_split(_as_header(line, delimiter), delimiter) for line in head]
        header = header_among(rows, bare)
        if header is None:
            continue
        numbers = (cell.strip() for row in rows[header.start :] for cell in row if is_number(cell))
        # Spaces also part the words within a cell, so they must do clearly better.
        digits = sum(map(len, numbers)) * (0.8 if delimiter == " " else 1)
        # Without a header, "10,5" is two whole numbers. Beneath "SNR" or "SNR, dB" it is one.
        several = len(header.names) > 1
        named = any(header.names) and (
            several or not re.search(r"[;\t|]|,(?! *dB)", header.names[0])
        )
        merit = named, digits * (several or named) + (digits > 0)
        if digits and merit > most:
            best, most = (delimiter, header), merit
    return None if best is None else Layout.of(*best, head)


def _split(line: str, delimiter: str) -> Cells:
    try:
        return list(next(records([line], delimiter)))
    except csv.Error:
        return []


def numbered_rows(lines: Iterable[str], delimiter: str, done: int) -> Iterator[tuple[int, Cells]]:
    """The cells of each row, and its line if `done` came before. A quoted cell may span lines."""
    rows, line = records(lines, delimiter), done + 1
    try:
        for cells in rows:
            yield line, cells
            line = done + rows.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has a stray or unclosed quote ({error})") from None


def order_under(cells: Cells, header: Cells, place: str) -> list[int] | None:
    """If these cells are the header again, where each of its columns stands beneath them."""
    names, again = ([cell.strip(MARKS) for cell in row] for row in (header, cells))
    filled = list(filter(None, again))
    if filled and filled == list(filter(None, names)):
        return list(range(len(names)))
    for row in (again, filled):
        if filled and sorted(row) == sorted(set(names)) == sorted(names):
            return list(map(row.index, names))
    shared = sum(name in names for name in filled)
    if shared > max(1, len(filled) / 2) and not (is_comment(cells) or any(map(is_number, cells))):
        raise ValueError(f"{place} starts a table with other columns: split the log there")
    return None


def refuse_shifted(cells: Cells, layout: Layout, last: int, line: int) -> None:
    """A row may outrun its header only as many do, by blank cells past the `last` one in use."""
    named = len(layout.header.names)
    if len(cells) <= named or (extra := filled_width(cells) - named) <= 0:
        return
    blank = [not cell.strip() for cell in cells[: named + extra]]
    if not layout.padded or sum(blank[last + 1 :]) < extra or blank[last]:
        hint = ": with decimal commas, separate the cells by semicolons"
        raise ValueError(
            f"line {line} has {len(cells)} cells, and the header has {named}"
            + hint * (layout.delimiter == ",")
        )
