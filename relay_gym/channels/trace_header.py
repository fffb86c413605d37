"""Tell the header among the first rows of a log from its titles and its values."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from relay_gym.channels.trace_cells import Cells, is_blank, is_comment, number

_NO_VALUE = re.compile(
    r"\W*|#.*|n/?a|nan|null|none|lost|missing|time ?out|error|fail(ed)?", re.IGNORECASE
)
_UNIT = r"\b(dbm?|linear)\b"


class Header(NamedTuple):
    names: list[str]  # blank where a column has none
    start: int  # the rows above the first that is a slot
    units: Cells = ()  # a row of them beneath the names
    doubt: str | None = None  # where a row could be taken either way

    def title(self, at: int) -> str:
        """A column's name, and its unit if that stands apart."""
        unit = self.units[at].strip(" []()-") if at < len(self.units) else ""
        return f"{self.names[at].strip()} [{unit}]" if unit else self.names[at].strip()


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
    narrowest = max(1, min(map(filled_width, data)) - _blanks(data))

    def values(row: Cells) -> Cells:
        return [row[at] for at in numeric if at < len(row)]

    def holds_values(row: Cells) -> bool:
        whole = len(row) >= min(width, filled_width(data[-1])) and not is_comment(row)
        return whole and not is_blank(values(row)) and not any(map(_is_word, values(row)))

    first = next((at for at, row in enumerate(rows) if holds_values(row)), len(rows))
    fitting = [at for at, row in enumerate(bare) if narrowest <= filled_width(row) <= width]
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
        return Header([""] * width, start + 1, doubt=f"{shown} is taken for a header, not a slot")
    doubt = f"{shown} is taken for a slot. If it is a header, give its names a letter"
    start *= not all(map(is_blank, rows[:start]))  # empty rows may be gaps
    return Header([""] * width, start, doubt=doubt if apart and "".join(top).isdigit() else None)


def is_number(cell: str) -> bool:
    if cell.rstrip().endswith(",") or "_" in cell:
        return False
    return not math.isnan(number(cell)) or bool(re.fullmatch(r"\s*\(?[-+\d.e ]*\d[ij]\)?\s*", cell))


def _is_measured(cell: str) -> bool:
    return is_number(cell) and not cell.strip().isdigit()


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not _NO_VALUE.fullmatch(cell.strip())


def filled_width(row: Cells) -> int:
    """The number of cells up to the last that is not blank."""
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


def _blanks(data: Sequence[Cells]) -> int:
    """How many cells that are always blank stand between others, as ns-3 writes them."""
    columns = itertools.islice(zip(*data, strict=True), min(map(filled_width, data)))
    return sum(map(is_blank, columns))


def is_only_units(row: Cells) -> bool:
    """A header too may name units, but never in a cell that holds nothing else."""
    return any(re.fullmatch(rf"\W*{_UNIT}\W*|\[\D*\]", cell, re.IGNORECASE) for cell in row)
