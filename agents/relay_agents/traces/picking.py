"""Pick the values of a link out of a table."""

import decimal
import functools
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_agents.traces.tables import Chunk, Table
from relay_gym.channels import trace_cells
from relay_gym.support import Flags, progress

# An exponent needs a point or a sign, since 12E4 may be an address.
_DECIMAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)((?<=\d)e[-+]\d{1,3})?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MOST_LISTED = 12

Where = tuple[tuple[str, str], ...]


class Wish(NamedTuple):
    """A column, in the rows where other columns have these values. Each is a name or a position."""

    column: str
    where: Where


class Picked(NamedTuple):
    values: Any  # real or complex, and NaN in a gap
    places: Any
    place: str  # "line" or "row"
    column: int
    name: str
    read: int
    passed_over: int
    above: int
    doubts: list[str]

    def at(self, slot: int) -> str:
        return trace_cells.place_of(self.place, self.places[slot], self.column, self.name)


def position(header: Sequence[str], column: str) -> int:
    """A name comes before a position. Of a nested name, its end is enough."""
    if column.isdecimal() and column not in header:
        if not 1 <= int(column) <= len(header):
            raise ValueError(f"there is no column {column}: they count from 1 to {len(header)}")
        return int(column) - 1
    ends = [name.split(".", name.count(".") - column.count("."))[-1] for name in header]
    for names in (header, ends):
        if (found := trace_cells.column_of(names, column)) is not None:
            return found
    raise trace_cells.lacking(header, [column])


def pick(table: Table, wishes: Sequence[Wish], empty_is_gap: bool) -> list[Picked]:
    """For each wish, from one reading of the table."""
    pickers = [_Picker(table, wish) for wish in wishes]
    used = sorted({at for each in pickers for at in (each.column, *each.keys)})
    for chunk in table.chunks(used, empty_is_gap):
        for picker in pickers:
            picker.take(chunk)
        progress.pulse(table.share_read())
    doubts = list(table.doubts(used))
    return [picker.picked(doubts) for picker in pickers]


class _Picker:
    def __init__(self, table: Table, wish: Wish) -> None:
        self._table, self._where = table, wish.where
        self.column = position(table.header, wish.column)
        self.keys = [position(table.header, key) for key, _ in wish.where]
        self._seen: list[dict[str, None]] = [{} for _ in self.keys]
        self._values, self._places, self._read = [np.empty(0)], [np.empty(0, int)], 0
        self._marks: set[str] = set()  # of decimals, and "" for a whole number
        self._grouped: tuple[int, str] | None = None

    def take(self, chunk: Chunk) -> None:
        cells = chunk.cells[self.column]
        self._read += len(cells)
        kept = np.ones(len(cells), bool)
        for at, (key, value), seen in zip(self.keys, self._where, self._seen, strict=True):
            if len(chunk.cells[at]) != len(cells):
                raise ValueError(f"{key} has {len(chunk.cells[at])} rows, the values {len(cells)}")
            kept &= _equal(chunk.cells[at], value, seen)
        places = chunk.places[: len(cells)][kept]
        if isinstance(cells, list):
            values = self._numbers(list(itertools.compress(cells, kept)), places)
        else:
            values = np.asarray(cells[kept], complex if cells.dtype.kind == "c" else float)
        self._values.append(np.where(values == trace_cells.ANDROID_GAP, np.nan, values))
        self._places.append(places)

    def _numbers(self, cells: list[str], places: Any) -> Any:
        if "." in "".join(cells):
            self._marks.add(".")
        try:
            numbers = np.array(cells, float)
        except ValueError:
            numbers = np.array(list(map(_number, cells)))
            for cell, number, place in zip(cells, numbers.tolist(), places, strict=True):
                if number != number and not trace_cells.is_gap(cell) and "nan" not in cell.lower():
                    raise self._refusal(place, cell, "is not a number") from None
                if _GROUPED.fullmatch(cell.strip()):
                    self._grouped = self._grouped or (place, cell)
                elif number == number:
                    self._marks.add("," if "," in cell else "")
        return numbers

    def _refusal(self, place: int, cell: str, problem: str) -> ValueError:
        where = trace_cells.place_of(
            self._table.place, place, self.column, self._table.title(self.column)
        )
        return ValueError(f"{where}: {cell.strip()[:40]!r} {problem}")

    def picked(self, doubts: list[str]) -> Picked:
        table, values = self._table, np.concatenate(self._values)
        if not self._read:
            raise ValueError("it has no rows")
        if not len(values):
            raise ValueError(self._no_match())
        if self._grouped and ("." in self._marks or self._marks == {""}):
            raise self._refusal(*self._grouped, "may be in thousands: save it without the comma")
        counts = self._read + table.passed_over, table.passed_over
        places, name = np.concatenate(self._places), table.title(self.column)
        return Picked(values, places, table.place, self.column, name, *counts, table.above, doubts)

    def _no_match(self) -> str:
        held = (
            f"{key} is {', '.join(map(repr, list(seen)[:_MOST_LISTED]))}"
            + ", ..." * (len(seen) > _MOST_LISTED)
            for (key, _), seen in zip(self._where, self._seen, strict=True)
        )
        return f"no row has {' and '.join(map('='.join, self._where))}: {'; '.join(held)}"


def _number(cell: str) -> complex:
    text = trace_cells.plain_number(cell).removesuffix("dbm")
    if not re.search(r"[\d.][ij]\)?$", text):  # to Python, (5) is complex too
        return trace_cells.number(text)
    text = re.sub(r"i(?=\)?$)", "j", re.sub(r" *([-+]) *", r"\1", text))
    try:
        return complex(text)
    except ValueError:
        return math.nan


def _equal(cells: Any, value: str, seen: dict[str, None]) -> Flags:
    """As whole numbers if both are, and else as text in any case. Notes a few values in `seen`."""
    distinct, index = np.unique(cells, return_inverse=True)
    texts = [str(each).strip() for each in distinct]
    if len(seen) <= _MOST_LISTED:
        seen |= dict.fromkeys(texts[: _MOST_LISTED + 1])
    return np.array([_meaning(text) == _meaning(value) for text in texts], bool)[index]


@functools.lru_cache(maxsize=1024)
def _meaning(text: str) -> Any:
    """8.0 is 8, but 1.10 may be another node than 1.1."""
    text = text.strip().casefold()
    if not _DECIMAL.fullmatch(text):
        return text
    number = decimal.Decimal(text := text.replace(",", "."))
    return number if number == number.to_integral_value() else text
