"""A log of any format as a `Table` of named columns, which are read a chunk of rows at a time."""

import functools
import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_gym.logs.cells import Cells, is_blank, is_comment, is_number, refuse_summary
from relay_gym.logs.layout import MARKS, Layout, Numbered, order_under
from relay_gym.support import Indices

SHOWN = 3
# With many more rows at a time, Python's garbage collector takes longer than the reading.
_CHUNK, _CHUNK_CELLS = 1024, 2**18


class _Absent(str):
    """An empty cell that stands for a field which its record leaves out."""


ABSENT = _Absent()

#: Whether a row may be one that was asked for, wherever its cells belong.
Concerns = Callable[[Cells], bool]
#: A column's cells in a chunk.
Values = list[str] | NDArray[np.number]


class Chunk(NamedTuple):
    places: Indices  # the number of each row in its file
    cells: Callable[[int], Values]  # of a column


class Table(ABC):
    header: list[str]  # blank where a column has no name
    place = "row"
    #: The rows read so far that are empty, a comment, or the header again.
    passed_over = 0
    share_read: Callable[[], float] = float
    above = 0  # the rows of titles and the header
    #: What the log holds that cannot be read, each with a remedy.
    unreadable: Sequence[str] = ()
    #: By column, why it may not be used.
    refused: Mapping[int, str] = {}

    def title(self, at: int) -> str:
        """A column's name, with all that the log says of its unit."""
        return self.header[at]

    def warnings(self, used: Sequence[int]) -> Iterator[str]:
        """Where the log could be read another way, given the columns that are `used`."""
        return iter(())

    @abstractmethod
    def first_values(self) -> list[list[str]]:
        """A few of each column."""

    @abstractmethod
    def chunks(
        self, used: Sequence[int], empty_is_gap: bool, concerns: Concerns
    ) -> Iterator[Chunk]:
        """Once only. `empty_is_gap` keeps a row of empty cells that is not among the last."""


class Rows(Table):
    """A table that comes row by row: text, or a sheet."""

    def __init__(self, layout: Layout, rows: Numbered, place: str) -> None:
        self._layout, self._rows, self.place = layout, rows, place
        self.header = [name.strip() for name in layout.header.names]
        self.above = layout.header.start
        self._order: list[int] | None = None  # where a later header has moved the columns to

    def title(self, at: int) -> str:
        return self._layout.header.title(at)

    def first_values(self) -> list[list[str]]:
        rows = list(itertools.islice((row for _, row in self._slots(False)), SHOWN))
        columns = range(len(self.header))
        return [[row[at].strip() for row in rows if at < len(row)] for at in columns]

    def warnings(self, used: Sequence[int]) -> Iterator[str]:
        layout = self._layout
        if layout.header.warning:
            yield layout.header.warning
        if layout.delimiter == "," and self.header == ["", ""] and list(used) == [0]:
            rows = (",".join(row) for row in layout.sample if row)
            if all(re.fullmatch(r"-?\d+(,\d+)?", row) for row in rows):
                yield "its commas are taken to part two columns. If they are decimal, add a header"

    def _slots(self, empty_is_gap: bool) -> Numbered:
        sample, width, empty = self._layout.sample, len(self.header), []
        # Line ends that were doubled leave an empty line after every row.
        spaced = len(sample) > 3 and not any(sample[::2] if not sample[0] else sample[1::2])
        names = {*self.header, *self._layout.header.names} - {""}
        for place, cells in self._rows:
            if is_blank(cells):
                self.passed_over += 1
                if empty_is_gap and (len(cells) or not spaced) >= width:
                    empty.append((place, cells))
            elif (cells[0].strip(MARKS) in names or not names.isdisjoint(cells)) and (
                order := order_under(cells, self.header, f"{self.place} {place}")
            ):
                self.passed_over += 1
                self._order = None if order == sorted(order) else order
            elif is_comment(cells) or _is_remark(cells):
                self.passed_over += 1
            else:
                if empty:
                    self.passed_over -= len(empty)
                    yield from empty
                    empty.clear()
                yield place, cells

    def _whole(self, slots: Numbered, last: int, concerns: Concerns) -> Numbered:
        """Each row with a cell for each column. One that does not fit and `concerns` none is blank.

        The last row may have been cut off, so an unclear one is refused only once another follows.
        """
        width, unclear = len(self.header), None
        for place, cells in slots:
            if unclear is not None:
                raise unclear
            if len(cells) != width:
                cells = cells if concerns(cells) else []
                self._layout.refuse_shifted(cells, width - 1 if self._order else last, place)
                if unclear := self._layout.unclear(cells, place, bool(self._order)):
                    self.passed_over += 1
                    continue
                cells = [*cells, *[""] * width]
            yield place, [cells[at] for at in self._order] if self._order else cells

    def _labelled(self, slots: Numbered, used: Sequence[int]) -> Numbered:
        """Without a header, a row may name its own fields, as in "snr 5 rssi -90"."""
        labels = None
        for place, cells in slots:
            if labels is None and any(map(is_number, cells)):
                before = (at - 1 for at in used if at and at - 1 not in used)
                labels = {at: cells[at] for at in before if _is_label(cells, at)}
            for at, label in labels.items() if labels else ():
                if cells[at] != label and label in cells and _is_label(cells, cells.index(label)):
                    raise ValueError(
                        f"{self.place} {place} has {label!r} in another place than the first row: "
                        "give each field a column of its own, or save the log as JSON"
                    )
            yield place, cells

    def chunks(
        self, used: Sequence[int], empty_is_gap: bool, concerns: Concerns
    ) -> Iterator[Chunk]:
        slots = self._whole(self._slots(empty_is_gap), max(used), concerns)
        if not any(self.header):
            slots = self._labelled(slots, used)
        first: Cells = ()
        last: Cells = ()
        count = min(_CHUNK, _CHUNK_CELLS // len(self.header) + 1)
        while chunk := list(itertools.islice(slots, count)):
            places, rows = zip(*chunk, strict=True)
            first, last = first or rows[0], rows[-1]
            yield Chunk(np.array(places), functools.partial(_column, rows))
        if concerns(last):
            refuse_summary(",".join(first), ",".join(last).rstrip(","))


def _column(rows: Sequence[Cells], at: int) -> list[str]:
    return [row[at] for row in rows]


def _is_label(cells: Cells, at: int) -> bool:
    return (
        cells[at][:1].isalpha()
        and not is_number(cells[at])
        and is_number("".join(cells[at + 1 : at + 2]))
    )


def _is_remark(cells: Cells) -> bool:
    """A comment without a space after its mark. A spreadsheet's errors are in capitals."""
    return len(cells) == 1 and cells[0][:1] == "#" and not cells[0].isupper()


def text_of(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is ABSENT else "" if value is None else str(value)
