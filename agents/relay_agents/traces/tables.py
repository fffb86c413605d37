"""A log of any format as named columns, which are read a chunk of rows at a time."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_gym.channels import trace_cells
from relay_gym.channels.trace_layout import Cells, Layout, refuse_shifted

_CHUNK = 16384
_SHOWN = 3


class Chunk(NamedTuple):
    places: Any  # the number of each row in its file
    cells: dict[int, Any]  # by column: text, or an array of numbers


class Table(ABC):
    header: list[str]  # blank where a column has no name
    place = "row"
    #: The rows read so far that are empty, a comment, or the header again.
    passed_over = 0
    share_read: Callable[[], float] = float

    @abstractmethod
    def first_values(self) -> list[list[str]]:
        """A few of each column."""

    @abstractmethod
    def chunks(self, used: Sequence[int], empty_is_gap: bool) -> Iterator[Chunk]:
        """Once only. `empty_is_gap` keeps a row of empty cells that is not among the last."""


class Rows(Table):
    """Text or a sheet. Only the `usual` number of cells tells columns apart that spaces part."""

    def __init__(
        self, layout: Layout, rows: Iterator[tuple[int, Cells]], place: str, usual: int = 0
    ) -> None:
        self.header, self.place = [name.strip() for name in layout.header], place
        self._layout, self._rows, self._usual = layout, rows, usual

    def first_values(self) -> list[list[str]]:
        rows = list(itertools.islice((row for _, row in self._slots(False)), _SHOWN))
        columns = range(len(self.header))
        return [[row[at].strip() for row in rows if at < len(row)] for at in columns]

    def _slots(self, empty_is_gap: bool) -> Iterator[tuple[int, Cells]]:
        header, empty = self._layout.header, []
        for place, cells in self._rows:
            if trace_cells.is_blank(cells):
                self.passed_over += 1
                if empty_is_gap and max(len(cells), 1) >= len(header):
                    empty.append((place, cells))
            elif cells == header or trace_cells.is_comment(cells):
                self.passed_over += 1
            else:
                if empty:
                    self.passed_over -= len(empty)
                    yield from empty
                    empty.clear()
                yield place, cells

    def chunks(self, used: Sequence[int], empty_is_gap: bool) -> Iterator[Chunk]:
        named, last, slots = len(self.header), max(used), self._slots(empty_is_gap)
        first: Cells = ()
        cells: Cells = ()
        while True:
            places, columns = [], [list[str]() for _ in used]
            for place, cells in itertools.islice(slots, _CHUNK):
                first, row = first or cells, cells
                if len(row) > named:
                    refuse_shifted(row, self._layout, last, place)
                elif len(row) < named:
                    row = [*row[: len(row) * (len(row) >= self._usual)], *[""] * named]
                places.append(place)
                for at, column in zip(used, columns, strict=True):
                    column.append(row[at])
            if not places:
                break
            yield Chunk(np.array(places), dict(zip(used, columns, strict=True)))
        trace_cells.refuse_summary(" ".join(first), " ".join(cells))


class Columns(Table):
    """Arrays, which need not be equally long."""

    def __init__(self, columns: Sequence[tuple[str, Any]]) -> None:
        if not columns:
            raise ValueError("it holds no column of values: no list, vector or matrix")
        self.header = [name for name, _ in columns]
        self._columns = [values for _, values in columns]

    def first_values(self) -> list[list[str]]:
        return [list(map(_short, values[:_SHOWN])) for values in self._columns]

    def chunks(self, used: Sequence[int], empty_is_gap: bool) -> Iterator[Chunk]:
        cells = {at: self._columns[at] for at in used}
        for at, values in cells.items():
            if getattr(values, "dtype", np.dtype(object)).kind not in "iufc":
                cells[at] = list(map(text_of, values))
        yield Chunk(np.arange(1, max(map(len, cells.values())) + 1), cells)


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | complex | np.inexact) else text_of(value)


def text_of(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
