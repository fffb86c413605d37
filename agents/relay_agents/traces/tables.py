"""A log of any format as named columns, which are read a chunk of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

SHOWN = 3


class Chunk(NamedTuple):
    places: Any  # the number of each row in its file
    cells: dict[int, Any]  # by column: text, or an array of numbers


class Table(ABC):
    header: list[str]  # blank where a column has no name
    place = "row"
    #: The rows read so far that are empty, a comment, or the header again.
    passed_over = 0
    share_read: Callable[[], float] = float
    above = 0  # the rows of titles and the header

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
    def chunks(self, used: Sequence[int], empty_is_gap: bool) -> Iterator[Chunk]:
        """Once only. `empty_is_gap` keeps a row of empty cells that is not among the last."""


class Columns(Table):
    """Arrays, which need not be equally long."""

    def __init__(self, columns: Sequence[tuple[str, Any]]) -> None:
        if not columns:
            raise ValueError("it holds no column of values: no list, vector or matrix")
        self.header = [name for name, _ in columns]
        self._columns = [values for _, values in columns]

    def first_values(self) -> list[list[str]]:
        return [list(map(_short, values[:SHOWN])) for values in self._columns]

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
