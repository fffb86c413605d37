"""Pick the values of a link out of a table."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_agents.traces.columns import Columns
from relay_agents.traces.conditions import Condition, Entry, refuse_by_place
from relay_agents.traces.tables import ABSENT, Chunk, Table, Values
from relay_gym.logs.cells import ANDROID_GAP, Cells, is_gap, measurement, number, place_of, position
from relay_gym.support import Flags, Floats, Indices, progress

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SAMPLED = 100  # rows that show whether a column counts packets

Where = tuple[tuple[str, str], ...]


class Wish(NamedTuple):
    """A column, in the rows where other columns have these values. Each is a name or a position."""

    column: str
    where: Where
    align: str | None  # the column of packet numbers
    absent_is_zero: bool


class Picked(NamedTuple):
    """A link's values: one for each row that was picked, and after pairing one for each slot."""

    values: NDArray[np.float64 | np.complex128]  # real or complex, and NaN in a gap
    places: Indices  # 0 for a packet that the log lacks
    place: str  # "line" or "row"
    column: int
    name: str
    warnings: list[str]
    absent: int  # values whose records leave the field out
    numbers: Floats  # of the packets, if they were asked for
    counters: dict[str, Floats]  # or else the columns that look like such numbers
    # Counts of rows, as in `LinkRows`.
    above: int
    read: int
    empty: int
    not_picked: int
    unpaired: int = 0
    repeated: int = 0

    @property
    def label(self) -> str:
        return f"column {self.name or self.column + 1}"

    def at(self, slot: int) -> str:
        if not self.places[slot]:
            return f"packet {self.numbers[slot]:.15g}"
        return place_of(self.place, self.places[slot], self.column, self.name)


def pick(table: Table, wishes: Sequence[Wish], empty_is_gap: bool) -> list[Picked]:
    """For each wish, from one reading of the table."""
    same_rows = len(wishes) == 2 and wishes[0].where == wishes[1].where
    pickers = [_Picker(table, wish, seeks_counters=not same_rows) for wish in wishes]
    used = sorted({at for each in pickers for at in each.used})
    if refused := table.refused.keys() & used:
        raise ValueError(table.refused[min(refused)])
    chunks = table.chunks(used, empty_is_gap, lambda row: any(x.concerns(row) for x in pickers))
    for chunk in chunks:
        for picker in pickers:
            picker.take(chunk)
        progress.pulse(table.share_read())
    return [picker.picked(list(table.warnings(used))) for picker in pickers]


class _Picker:
    def __init__(self, table: Table, wish: Wish, seeks_counters: bool) -> None:
        self._table, self._wish, header = table, wish, table.header
        self._conditions = [Condition(*each) for each in wish.where]
        self._entry = entry = Entry(header, wish.column, self._conditions)
        self._column = min(entry.columns.values()) if entry.keys else position(header, wish.column)
        self._name = wish.column if entry.keys else table.title(self._column)
        self._keys = {x: position(header, x.key) for x in self._conditions if x not in entry.keys}
        #: By column, the packet numbers so far. None until the first rows show which to keep.
        self._counters: dict[int, list[Floats]] | None = None if seeks_counters else {}
        if wish.align is not None:
            self._counters = {position(header, wish.align): []}
        self.used = [self._column, *self._keys.values(), *(self._counters or ())]
        self._values, self._places = [np.empty(0)], [np.empty(0, int)]
        self._read = self._absent = self._unlabelled = 0
        self._marks: set[str] = set()  # of decimals, and "" for a whole number
        self._grouped: tuple[int, str] | None = None

    def concerns(self, row: Cells) -> bool:
        return all(not each.value or any(map(each.equals, row)) for each in self._keys)

    def take(self, chunk: Chunk) -> None:
        cells = chunk.cells(self._column)
        self._read += len(cells)
        kept = np.ones(len(cells), bool)
        for condition, at in self._keys.items():
            keys = self._beside(chunk, at, len(kept))
            kept &= condition.met(keys)
            if isinstance(keys, list) and condition.value and "" in keys:
                pairs = zip(keys, cells, strict=True)
                self._unlabelled += sum(not key and cell != "" for key, cell in pairs)
        if self._entry.keys:
            cells = self._entry.cells(chunk, kept)
        else:
            refuse_by_place(self._table.header, self._column, chunk, kept)
        places, cells = chunk.places[: len(kept)][kept], _among(cells, kept)
        if isinstance(cells, list):
            self._absent += sum(cell is ABSENT for cell in cells) if "" in cells else 0
        values = self._numbers(self._zeroed(cells), places)
        self._values.append(np.where(values == ANDROID_GAP, np.nan, values))
        self._places.append(places)
        if self._counters is None and kept.any():
            self._counters = {at: [] for at in self._likely_counters(chunk, kept)}
        for at, numbers in (self._counters or {}).items():
            numbers.append(_floats(_among(self._beside(chunk, at, len(kept)), kept)))

    def _beside(self, chunk: Chunk, at: int, rows: int) -> Values:
        """The cells of a column that tells of these `rows` of values."""
        if len(cells := chunk.cells(at)) != rows:
            name = self._table.header[at] or f"column {at + 1}"
            raise ValueError(f"{name} has {len(cells)} rows, the values {rows}")
        return self._zeroed(cells)

    def _zeroed(self, cells: Values) -> Values:
        if self._wish.absent_is_zero and isinstance(cells, list):
            return ["0" if cell is ABSENT else cell for cell in cells]
        return cells

    def _likely_counters(self, chunk: Chunk, kept: Flags) -> Iterator[int]:
        """The other columns whose first values nearly always rise, or fall, and at least by 1."""
        for at in range(len(self._table.header)):
            if at not in self.used and len(cells := chunk.cells(at)) == len(kept):
                steps = np.diff(_floats(_among(cells, kept)[:_SAMPLED]))
                for moves in (steps[steps > 0], -steps[steps < 0]):
                    if len(moves) > 0.8 * len(steps) and moves.min() == 1:
                        yield at

    def _numbers(self, cells: Values, places: Indices) -> NDArray[np.inexact]:
        if not isinstance(cells, list):
            return np.asarray(cells, complex if cells.dtype.kind == "c" else float)
        if "." in "".join(cells):
            self._marks.add(".")
        try:
            numbers = np.array(cells, float)
        except ValueError:
            numbers = np.array(list(map(measurement, cells)))
            for cell, value, place in zip(cells, numbers.tolist(), places, strict=True):
                if value != value and not is_gap(cell) and "nan" not in cell.lower():
                    raise self._refusal(place, cell, "is not a number") from None
                if _GROUPED.fullmatch(cell.strip()):
                    self._grouped = self._grouped or (place, cell)
                elif value == value:
                    self._marks.add("," if "," in cell else "")
        return numbers

    def _refusal(self, place: int, cell: str, problem: str) -> ValueError:
        where = place_of(self._table.place, place, self._column, self._name)
        return ValueError(f"{where}: {cell.strip()[:40]!r} {problem}")

    def picked(self, warnings: list[str]) -> Picked:
        table, values, places = self._table, *map(np.concatenate, (self._values, self._places))
        if not self._read:
            raise ValueError("it has no rows")
        if not len(values) or (self._entry.keys and not self._entry.found):
            asked = " and ".join(map("=".join, self._wish.where))
            raise ValueError(
                f"no row has {asked}: {'; '.join(map(Condition.seen, self._conditions))}"
            )
        if self._grouped and ("." in self._marks or self._marks == {""}):
            raise self._refusal(*self._grouped, "may be in thousands: save it without the comma")
        if self._unlabelled > len(values):
            warnings.append(
                f"--where picks {len(values):,} rows, and leaves out {self._unlabelled:,} with "
                "a value and no label. If a label is meant for the rows beneath it, fill it down"
            )
        counters = {
            table.header[at] or str(at + 1): np.concatenate(numbers)
            for at, numbers in (self._counters or {}).items()
        }
        numbers, empty = np.empty(0), table.passed_over
        if self._wish.align is not None:
            name, numbers = counters.popitem()
            numbered = np.isfinite(numbers)
            if (stray := ~numbered & ~np.isnan(values)).any() or not numbered.any():
                hint = ". If the log leaves out a field that is 0, add --absent-is-zero"
                raise ValueError(
                    f"{table.place} {places[stray.argmax()]} has no packet number in column {name}"
                    + hint * (isinstance(table, Columns) and 0 not in numbers)
                )
            values, places, numbers = values[numbered], places[numbered], numbers[numbered]
            empty += int((~numbered).sum())
        read = self._read + table.passed_over
        return Picked(
            values=values,
            places=places,
            place=table.place,
            column=self._column,
            name=self._name,
            warnings=warnings,
            absent=self._absent,
            numbers=numbers,
            counters=counters,
            above=table.above,
            read=read,
            empty=empty,
            not_picked=read - empty - len(values),
        )


def _among(cells: Values, kept: Flags) -> Values:
    if isinstance(cells, list):
        return list(itertools.compress(cells, kept.tolist()))
    return cells[kept]


def _floats(cells: Values) -> Floats:
    """NaN where a cell holds no finite number."""
    try:
        numbers = np.array(cells if isinstance(cells, list) else cells.real, float)
    except ValueError:
        numbers = np.array(list(map(number, cells)))
    return np.where(np.isfinite(numbers), numbers, np.nan)
