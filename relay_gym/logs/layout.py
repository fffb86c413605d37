"""Find the delimiter and the header in the first lines of a log, and split the others by them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from relay_gym.logs.cells import DELIMITERS, Cells, has_columns, is_blank, is_comment, is_number

if TYPE_CHECKING:
    from _csv import Reader

HEADER_LINES, _HEAD_CHARACTERS = 200, 2**18
_ONE_COLUMN = "\x1f"  # a delimiter that no text holds
MARKS = "\ufeff#% "  # that may stand before a header
_NO_VALUE = re.compile(
    r"\W*|#.*|n/?a|nan|null|none|lost|missing|time ?out|error|fail(ed)?", re.IGNORECASE
)
_UNIT = r"\b(dbm?|linear)\b"

#: Rows, each with its number in the file.
Numbered = Iterator[tuple[int, Cells]]


class Header(NamedTuple):
    names: list[str]  # blank where a column has none
    start: int  # the rows above the first that is a slot
    units: Cells = ()  # a row of them beneath the names
    warning: str | None = None  # where a row could be taken either way

    def title(self, at: int) -> str:
        """A column's name, and its unit if that stands apart."""
        unit = self.units[at].strip(" []()-") if at < len(self.units) else ""
        return f"{self.names[at].strip()} [{unit}]" if unit else self.names[at].strip()


class Layout(NamedTuple):
    delimiter: str
    header: Header
    sample: Sequence[Cells]  # the first rows beneath it
    padded: bool = False  # whether many of them outrun it by a cell with a space, as ns-3's do
    notes: int = 0  # the cells at the end of a whole row that hold no number

    @classmethod
    def of(cls, delimiter: str, header: Header, head: list[str]) -> "Layout":
        lines, width = head[header.start :], len(header.names)
        sample = [_split(line, delimiter) for line in lines]
        if header.names[0] in ("#", "%") and {len(row) for row in sample if row} == {width - 1}:
            header = header._replace(names=header.names[1:])  # it marks a comment, not a column
        pairs = zip(lines, sample, strict=True)
        padded = sum("\t \t" in line and _filled_width(row) > width for line, row in pairs)
        whole = next((row for row in sample if len(row) == len(header.names)), [])
        notes = len(list(itertools.takewhile(lambda cell: not is_number(cell), reversed(whole))))
        return cls(delimiter, header, sample, delimiter == "\t" and padded > len(lines) / 4, notes)

    def rows(self, lines: Iterable[str], done: int) -> Numbered:
        """Of the `lines` that follow the first `done`. A quoted cell may span lines."""
        rows, line = _records(lines, self.delimiter), done + 1
        try:
            for cells in rows:
                yield line, cells
                line = done + rows.line_num + 1
        except csv.Error as error:
            raise ValueError(f"line {line} has a stray or unclosed quote ({error})") from None

    def refuse_shifted(self, cells: Cells, last: int, line: int) -> None:
        """A row may outrun its header only as many do, by blank cells past the `last` in use."""
        named = len(self.header.names)
        if len(cells) <= named or (extra := _filled_width(cells) - named) <= 0:
            return
        blank = [not cell.strip() for cell in cells[: named + extra]]
        if not self.padded or sum(blank[last + 1 :]) < extra or blank[last]:
            hint = ": with decimal commas, separate the cells by semicolons"
            raise ValueError(
                f"line {line} has {len(cells)} cells, and the header has {named}"
                + hint * (self.delimiter == ",")
            )

    def unclear(self, cells: Cells, line: int, reordered: bool = False) -> ValueError | None:
        """The refusal of a short row, unless it is clear which cells the row lacks.

        Between spaces a missing cell leaves no trace, and the later ones move up. There a short row
        is clear if it lacks only notes at the end, or stops at a word in place of its values.
        """
        width = len(self.header.names)
        if self.delimiter != " " or not 0 < len(cells) < width:
            return None
        clear = width - len(cells) <= self.notes if is_number(cells[-1]) else not self.notes
        if clear and not reordered:
            return None
        return ValueError(
            f"line {line} has {len(cells)} of {width} cells, and spaces do not show which are "
            "missing: write - in their place, or rule the line out with --where"
        )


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
        widths = [_filled_width(_split(line, start[1])) for line in head]
        if set(widths[1:]) - {0} == {widths[0] + 1}:
            return [f'""{start[1]}{head[0]}', *head[1:]]
    return head


def named_layout(head: list[str], names: Sequence[str]) -> Layout | None:
    """The layout of the first header with these names."""
    for start, delimiter in itertools.product(range(len(head)), DELIMITERS):
        for line in dict.fromkeys(
            _as_header(head[start], delimiter, marks) for marks in ("#%", "#")
        ):
            rows = _records([line, *head[start + 1 :]], delimiter)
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
    """The layout that fits a header, and makes numbers of the most text. None without numbers."""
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


def _records(lines: Iterable[str], delimiter: str) -> "Reader":
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _split(line: str, delimiter: str) -> Cells:
    try:
        return list(next(_records([line], delimiter)))
    except csv.Error:
        return []


def header_at(names: Cells, start: int, below: Cells) -> Header:
    """With these names, and the row `below` them, which is number `start` from 0."""
    filled = [cell.strip() for cell in below if cell.strip()]
    named = re.fullmatch(rf"\D*{_UNIT}\D*", " ".join(filled), re.IGNORECASE)
    bracketed = filled and all(re.fullmatch(r"[\[(]\D*[\])]", cell) for cell in filled)
    is_units = bool(named or bracketed or is_only_units(filled)) and not any(map(is_number, filled))
    return Header(list(names), start + is_units, below if is_units else ())


def header_among(rows: Sequence[Cells], bare: Sequence[Cells] = ()) -> Header | None:
    """None if no row holds numbers. `bare` are the rows without the marks of comments."""
    data = [row for row in rows if any(map(is_number, row)) and not is_comment(row)]
    if not data:
        return None
    # The later rows count first, since a title may hold numbers too.
    width = Counter(map(len, reversed(data))).most_common(1)[0][0]
    data, bare = [row for row in data if len(row) == width], bare or rows
    columns = enumerate(zip(*data, strict=True))
    numeric = [at for at, cells in columns if 2 * sum(map(_is_word, cells)) <= len(cells)]
    numeric = [at for at in numeric if any(is_number(row[at]) for row in data[len(data) // 2 :])]
    narrowest = max(1, min(map(_filled_width, data)) - _blanks(data))

    def values(row: Cells) -> Cells:
        return [row[at] for at in numeric if at < len(row)]

    def holds_values(row: Cells) -> bool:
        whole = len(row) >= min(width, _filled_width(data[-1])) and not is_comment(row)
        return whole and not is_blank(values(row)) and not any(map(_is_word, values(row)))

    first = next((at for at, row in enumerate(rows) if holds_values(row)), len(rows))
    fitting = [at for at, row in enumerate(bare) if narrowest <= _filled_width(row) <= width]
    above = [at for at in fitting if at < first]
    wordy = [at for at in fitting if all(map(_is_word, values(bare[at]) or [""]))]
    choices = (
        [at for at in wordy if at < first and not is_only_units(bare[at])][-1:],
        # Nodes may be named 1 and 2, but a row with -3 or 4.5 holds values, beside a bad cell.
        [at for at in above if not any(map(_is_measured, values(bare[at])))][:1],
        # Settings such as "power,14" may pass for values above it.
        [at for at in wordy if 2 * at < len(data) and not is_comment(rows[at])][:1],
    )
    for at in itertools.chain(*choices):
        return header_at(bare[at], at + 1, rows[at + 1] if at + 1 < len(rows) else ())
    start = min((at for at in above if not is_comment(rows[at])), default=first)
    return _headless(rows, start, width)


def _headless(rows: Sequence[Cells], start: int, width: int) -> Header:
    """pandas numbers columns that have no names, and a user may name them by node."""
    top = [cell.strip() for row in rows[start : start + 1] for cell in row]
    top = top[top[:1] == [""] :]
    below = [row for row in rows[start + 1 :] if any(map(is_number, row))]
    apart = len(below) > 1 and all(any(map(_is_measured, row)) for row in below)
    shown = f"its first row, {', '.join(top)[:40]!r},"
    if top == list(map(str, range(len(top) or 1))) and (apart or len(top) > 1):
        warning = f"{shown} is taken for a header, not a slot"
        return Header([""] * width, start + 1, warning=warning)
    warning = f"{shown} is taken for a slot. If it is a header, give its names a letter"
    start *= not all(map(is_blank, rows[:start]))  # empty rows may be gaps
    return Header(
        [""] * width, start, warning=warning if apart and "".join(top).isdigit() else None
    )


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


def _is_measured(cell: str) -> bool:
    return is_number(cell) and not cell.strip().isdigit()


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not _NO_VALUE.fullmatch(cell.strip())


def _filled_width(row: Cells) -> int:
    """The number of cells up to the last that is not blank."""
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


def _blanks(data: Sequence[Cells]) -> int:
    """How many cells that are always blank stand between others, as ns-3 writes them."""
    columns = itertools.islice(zip(*data, strict=True), min(map(_filled_width, data)))
    return sum(map(is_blank, columns))


def is_only_units(row: Cells) -> bool:
    """A header too may name units, but never in a cell that holds nothing else."""
    return any(re.fullmatch(rf"\W*{_UNIT}\W*|\[\D*\]", cell, re.IGNORECASE) for cell in row)
