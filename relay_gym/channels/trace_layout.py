"""Find the delimiter and the header in the first lines of a log, and split the others by them."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from relay_gym.channels import trace_cells
from relay_gym.channels.trace_cells import DELIMITERS, is_blank, is_comment, number, records

HEADER_LINES, _HEAD_CHARACTERS = 200, 2**18
_ONE_COLUMN = "\x1f"  # a delimiter that no text holds
_NO_VALUE = re.compile(r"\W*|#.*|n/?a|nan|null|none", re.IGNORECASE)

Cells = Sequence[str]


class Layout(NamedTuple):
    delimiter: str
    header: list[str]  # blank where a column has no name
    start: int  # the lines above the first row


def head_of(lines: Iterator[str]) -> list[str]:
    """The lines in which to look for a header: fewer, if they are very long."""
    head, size = [], 0
    for line in itertools.islice(lines, HEADER_LINES):
        head.append(line)
        if (size := size + len(line)) > _HEAD_CHARACTERS and len(head) > 2:
            break
    return head


def named_layout(head: list[str], names: Sequence[str]) -> Layout | None:
    """That of the first header with these names."""
    for start, delimiter in itertools.product(range(len(head)), DELIMITERS):
        rows = records([_uncommented(head[start]), *head[start + 1 :]], delimiter)
        try:
            header = next(rows)
        except csv.Error:
            continue
        # A title such as "Columns: source_snr_db and relay_snr_db" splits at its spaces too.
        if delimiter == " " and not _starts_with_numbers(head[start + 1 :], len(header)):
            continue
        if trace_cells.has_columns(header, names):
            start += rows.line_num
            return Layout(delimiter, header, start + _names_units("".join(head[start : start + 1])))
    return None


def _uncommented(line: str) -> str:
    """numpy and ns-3 write a header as a comment."""
    return re.sub(r"^[#%]+ +", "", line)


def _starts_with_numbers(lines: list[str], width: int) -> bool:
    cells = next((line.split() for line in lines if line.strip()), [])
    return len(cells) == width and any(map(_is_number, cells))


def likely_layout(head: list[str]) -> Layout | None:
    """That which fits a header, and makes numbers of the most text. None if there are none."""
    best, most = None, (False, 0.0)
    for delimiter in (*"\t;|, ", _ONE_COLUMN):
        rows = [_split(line, delimiter) for line in head]
        # A comment may be the header, and is never a row.
        bare = [_split(_uncommented(line), delimiter) for line in head]
        header, start = header_among(rows, bare)
        numbers = (cell.strip() for row in rows[start:] for cell in row if _is_number(cell))
        # Spaces also part the words within a cell, so they must do clearly better.
        digits = sum(map(len, numbers)) * (0.8 if delimiter == " " else 1)
        # Without a header, "10,5" is two whole numbers. With one, its commas count for that.
        named = any(header) and not (len(header) == 1 and re.search(r"[,;\t|]", header[0]))
        merit = named, digits * (len(header) > 1 or named) + (digits > 0)
        if digits and merit > most:
            best, most = Layout(delimiter, header, start), merit
    return best


def _split(line: str, delimiter: str) -> Cells:
    try:
        return list(next(records([line], delimiter)))
    except csv.Error:
        return []


def header_among(rows: Sequence[Cells], bare: Sequence[Cells] = ()) -> tuple[list[str], int]:
    """The names of the columns, and the number of rows above the first that holds values."""
    data = [row for row in rows if any(map(_is_number, row)) and not is_comment(row)]
    if not data:
        return [], len(rows)
    # The later rows count first, since a title may hold numbers too.
    width = Counter(map(len, reversed(data))).most_common(1)[0][0]
    data = [row for row in data if len(row) == width]
    columns = enumerate(zip(*data, strict=True))
    numeric = [at for at, cells in columns if 2 * sum(map(_is_word, cells)) <= len(cells)]
    numeric = [at for at in numeric if any(_is_number(row[at]) for row in data[len(data) // 2 :])]

    def holds_values(row: Cells) -> bool:
        cells = [row[at] for at in numeric if at < len(row)]
        whole = len(row) >= min(width, _filled(data[-1])) and not is_comment(row)
        return whole and not is_blank(cells) and not any(map(_is_word, cells))

    start = next((at for at, row in enumerate(rows) if holds_values(row)), len(rows))
    if start < len(rows) - 1 and _counts_columns(rows[start], rows[start + 1]):
        return [""] * width, start + 1
    bare, narrowest = bare or rows, max(1, min(map(_filled, data)) - _blanks(data))
    fitting = [at for at in range(start) if narrowest <= _filled(bare[at]) <= width]
    # A first row with one bad cell is no header. Nodes may be named 1 and 2, but not -3 or 4.5.
    naming = [at for at in fitting if not any(_is_measured(cell) for cell in bare[at])]
    if not naming:
        return [""] * width, min((at for at in fitting if not is_comment(rows[at])), default=start)
    at = ([at for at in naming if not _is_units(bare[at])] or naming)[-1]
    return list(bare[at]), at + 1 + (at + 1 < start and _is_units(bare[at + 1]))


def _is_number(cell: str) -> bool:
    if cell.rstrip().endswith(",") or "_" in cell:
        return False
    return not math.isnan(number(cell)) or bool(re.fullmatch(r"\s*\(?[-+\d.e ]*\d[ij]\)?\s*", cell))


def _is_measured(cell: str) -> bool:
    return _is_number(cell) and not cell.strip().isdigit()


def _is_word(cell: str) -> bool:
    return not _is_number(cell) and not _NO_VALUE.fullmatch(cell.strip())


def _filled(row: Cells) -> int:
    """The number of cells up to the last that is not blank."""
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


def _blanks(data: Sequence[Cells]) -> int:
    """How many cells that are always blank stand between others, as ns-3 writes them."""
    columns = itertools.islice(zip(*data, strict=True), min(map(_filled, data)))
    return sum(map(is_blank, columns))


def _names_units(text: str) -> bool:
    return bool(re.fullmatch(r"[^\d]*\b(dbm?|linear)\b[^\d]*", text, re.IGNORECASE))


def _is_units(row: Cells) -> bool:
    """A header too may name units, but never in a cell that holds nothing else."""
    return any(_names_units(cell) and len(re.findall(r"\w+", cell)) == 1 for cell in row)


def _counts_columns(row: Cells, below: Cells) -> bool:
    """Whether a row is the 0,1,2 that pandas writes above columns without names."""
    cells = [cell.strip() for cell in row[not row[0].strip() :]]
    return cells == list(map(str, range(len(cells)))) and "." in "".join(below)


def numbered_rows(lines: Iterable[str], delimiter: str, done: int) -> Iterator[tuple[int, Cells]]:
    """The cells of each row, and its line if `done` came before. A quoted cell may span lines."""
    rows, line = records(lines, delimiter), done + 1
    try:
        for cells in rows:
            yield line, cells
            line = done + rows.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has a stray or unclosed quote ({error})") from None


def refuse_shifted(cells: Cells, layout: Layout, last: int, line: int) -> None:
    """A row may outrun its header only by blank cells that lie past the `last` column in use."""
    named = len(layout.header)
    extra = _filled(cells) - named
    if extra <= 0:
        return
    # A comma may be a decimal one, and then a later blank cell proves nothing.
    blank = [not cell.strip() for cell in cells[: named + extra]]
    if layout.delimiter == "," or sum(blank[last + 1 :]) < extra or blank[last]:
        hint = ": with decimal commas, separate the cells by semicolons"
        raise ValueError(
            f"line {line} has {len(cells)} cells, and the header has {named}"
            + hint * (layout.delimiter == ",")
        )
