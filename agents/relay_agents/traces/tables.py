"""A log of any format as named columns, which are read a chunk of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_gym.channels.trace_cells import Cells, number
from relay_gym.support import Indices

SHOWN = 3


class _Absent(str):
    """An empty cell that stands for a field which its record leaves out."""


ABSENT = _Absent()

#: Whether a row may be one that was asked for, wherever its cells belong.
Concerns = Callable[[Cells], bool]


class Chunk(NamedTuple):
    places: Indices  # the number of each row in its file
    cells: Callable[[int], Any]  # of a column: a list of text, or an array of numbers


class Table(ABC):
    header: list[str]  # blank where a column has no name
    place = "row"
    #: The rows read so far that are empty, a comment, or the header again.
    passed_over = 0
    share_read: Callable[[], float] = float
    above = 0  # the rows of titles and the header
    #: What the log holds that cannot be read, each with a remedy.
    unreadable: Sequence[str] = ()

    def title(self, at: int) -> str:
        """A column's name, with all that the log says of its unit."""
        return self.header[at]

    def doubts(self, used: Sequence[int]) -> Iterator[str]:
        """Where it could be read another way, given the columns that are `used`."""
        return iter(())

    @abstractmethod
    def first_values(self) -> list[list[str]]:
        """A few of each column."""

    @abstractmethod
    def chunks(
        self, used: Sequence[int], empty_is_gap: bool, concerns: Concerns
    ) -> Iterator[Chunk]:
        """Once only. `empty_is_gap` keeps a row of empty cells that is not among the last."""


class Columns(Table):
    """Arrays, which need not be equally long, or mappings from the key of a row to its value."""

    def __init__(self, columns: Sequence[tuple[str, Any]], unreadable: Sequence[str] = ()) -> None:
        if not columns:
            empty = "it holds no column of values: no list, vector or matrix"
            raise ValueError("; ".join(unreadable) or empty)
        self.header, self.unreadable = [name for name, _ in columns], unreadable
        self._columns = [values for _, values in columns]

    def first_values(self) -> list[list[str]]:
        columns = (_by_key(values, row_keys([values])) for values in self._columns)
        return [list(map(_short, values[:SHOWN])) for values in columns]

    def chunks(
        self, used: Sequence[int], empty_is_gap: bool, concerns: Concerns
    ) -> Iterator[Chunk]:
        keys = row_keys([self._columns[at] for at in used])

        def cells(at: int) -> Any:
            values = _by_key(self._columns[at], keys)
            is_numeric = getattr(values, "dtype", np.dtype(object)).kind in "iufc"
            return values if is_numeric else list(map(text_of, values))

        rows = max(len(keys), *(len(self._columns[at]) for at in used))
        yield Chunk(np.arange(1, rows + 1), cells)


def row_keys(columns: Sequence[Any]) -> list[str]:
    """Of the rows of those columns that have keys: as written, if that is one order of time."""
    orders = [list(column) for column in columns if isinstance(column, Mapping)]
    longest = max(orders, key=len, default=[])
    # Sorted as text, 10 comes before 2.
    if all(order == longest[: len(order)] for order in orders) and longest != sorted(longest):
        return longest
    keys = sorted({key for order in orders for key in order})
    return keys if np.isnan(list(map(number, keys))).any() else sorted(keys, key=number)


def _by_key(column: Any, keys: Sequence[str]) -> Any:
    """A key that a column lacks is a gap, unless the column has ended."""
    if not isinstance(column, Mapping):
        return column
    end = max((at for at, key in enumerate(keys, 1) if key in column), default=0)
    return list(map(column.get, keys[:end]))


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | complex | np.inexact) else text_of(value)


def text_of(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is ABSENT else "" if value is None else str(value)
