"""The table in arrays, records and variables, however they are nested."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relay_agents.traces.tables import ABSENT, SHOWN, Chunk, Concerns, Table, Values, text_of
from relay_gym.logs.cells import number

_MOST_COLUMNS, _DEEPEST = 2000, 20
_ROW_KEY = re.compile(r"-?\d[-+\d.:/ eTZ]*")  # a number, or a date and time

Listed = Sequence[object] | NDArray[np.generic]
Column = Listed | Mapping[str, object]  # in order, or by the key of each row
Named = tuple[str, Column]
Steps = tuple[str | int, ...]  # the keys and places that lead to a value


class Columns(Table):
    """Each column is named by its path, as "run.snr.2", and they need not be equally long.

    The slots lie along a matrix's longer side.
    """

    def __init__(self, data: object, unreadable: Sequence[str] = ()) -> None:
        self.header, self.unreadable = [], unreadable
        self._columns: list[Column] = []
        for name, column in _columns(data, ()):
            self.header.append(name)
            self._columns.append(column)
            _require_few(len(self.header))
        if not self.header:
            empty = "it holds no column of values: no list, vector or matrix"
            raise ValueError("; ".join(unreadable) or empty)

    def first_values(self) -> list[list[str]]:
        columns = (_by_key(values, _row_keys([values])) for values in self._columns)
        return [list(map(_short, values[:SHOWN])) for values in columns]

    def chunks(
        self, used: Sequence[int], empty_is_gap: bool, concerns: Concerns
    ) -> Iterator[Chunk]:
        keys = _row_keys([self._columns[at] for at in used])

        def cells(at: int) -> Values:
            values = _by_key(self._columns[at], keys)
            is_numeric = getattr(values, "dtype", np.dtype(object)).kind in "iufc"
            return np.asarray(values) if is_numeric else list(map(text_of, values))

        rows = max(len(keys), *(len(self._columns[at]) for at in used))
        yield Chunk(np.arange(1, rows + 1), cells)


def _row_keys(columns: Sequence[Column]) -> list[str]:
    """Of the rows of those columns that have keys: as written, if that is one order of time."""
    orders = [list(column) for column in columns if isinstance(column, Mapping)]
    longest = max(orders, key=len, default=[])
    # Sorted as text, 10 comes before 2.
    if all(order == longest[: len(order)] for order in orders) and longest != sorted(longest):
        return longest
    keys = sorted({key for order in orders for key in order})
    return keys if np.isnan(list(map(number, keys))).any() else sorted(keys, key=number)


def _by_key(column: Column, keys: Sequence[str]) -> Listed:
    """A key that a column lacks is a gap, unless the column has ended."""
    if not isinstance(column, Mapping):
        return column
    end = max((at for at, key in enumerate(keys, 1) if key in column), default=0)
    return list(map(column.get, keys[:end]))


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float | complex | np.inexact) else text_of(value)


def _require_few(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        raise ValueError(f"it has more than {_MOST_COLUMNS:,} columns")


def _name(path: Steps) -> str:
    """A place in a list is no name."""
    return "" if all(isinstance(step, int) for step in path) else ".".join(map(str, path))


def _columns(value: Any, path: Steps) -> Iterator[Named]:
    if len(path) > _DEEPEST:
        return
    if hasattr(value, "keys") and getattr(value, "ndim", 2) == 2:  # also a data frame
        yield from _of_mapping({str(key): value[key] for key in list(value.keys())}, path)
    elif isinstance(value, list | tuple):
        yield from _of_list(value, path)
    elif hasattr(value, "__array__"):
        yield from _of_array(value, path)


def _of_mapping(fields: dict[str, Any], path: Steps) -> Iterator[Named]:
    values = list(fields.values())
    if isinstance(names := fields.get("columns"), list) and _are_rows(fields.get("data")):
        yield from _of_rows(names, fields["data"], path)
    elif path and _are_row_keys(fields) and not any(map(_is_nested, values)):
        yield _name(path), fields  # pandas writes each column with the keys of its rows
    elif _are_row_keys(fields) and all(map(_is_flat_record, values)):
        # And on request, each row with its key.
        yield from _of_records([fields[key] for key in _row_keys([fields])], path)
    else:
        for key, value in fields.items():
            yield from _columns(value, (*path, key))


def _are_row_keys(fields: Mapping[str, object]) -> bool:
    return bool(fields) and all(_ROW_KEY.fullmatch(str(key)) for key in fields)


def _is_nested(value: object) -> bool:
    return isinstance(value, Mapping | list | tuple) or bool(getattr(value, "ndim", 0))


def _is_flat_record(value: object) -> bool:
    if not isinstance(value, dict) or not value or _are_row_keys(value):
        return False
    return not any(map(_is_nested, value.values()))


def _length(value: Any) -> int:
    """Of a list, or of the longest in a record."""
    if isinstance(value, Mapping):
        return max(map(_length, value.values()), default=0)
    return len(value) if _is_nested(value) else 0


def _are_rows(values: object) -> bool:
    return isinstance(values, list) and all(isinstance(row, list) for row in values)


def _of_list(values: Sequence[Any], path: Steps) -> Iterator[Named]:
    nested = [value for value in values if _is_nested(value)]
    if not nested:
        if len(values):
            yield _name(path), values
    elif len(values) < _length(nested[0]) > 8:  # these are links, not slots
        for at, value in enumerate(values, 1):
            yield from _columns(value, (*path, at))
    elif _is_header(nested[0]):
        yield from _of_rows(nested[0], nested[1:], path)
    else:
        yield from _of_records(values, path)


def _is_header(row: object) -> bool:
    return isinstance(row, list) and all(isinstance(x, str) and x[:1].isalpha() for x in row)


def _of_rows(names: list[object], rows: list[list[object]], path: Steps) -> Iterator[Named]:
    for at, row in enumerate(rows, 1):
        if len(row) > len(names):
            raise ValueError(f"row {at} has {len(row)} cells, and the header has {len(names)}")
    return _of_records([dict(zip(names, row, strict=False)) for row in rows], path)


def _of_records(records: Sequence[object], path: Steps) -> Iterator[Named]:
    """A field that a record leaves out is ABSENT, and None if what would hold it is missing too."""
    columns: dict[Steps, list[object]] = {}
    holders: dict[Steps, set[int]] = defaultdict(set)  # the rows with a record there
    for row, record in enumerate(records):
        for place, value in _fields(record, path) if _is_nested(record) else ():
            if isinstance(value, Mapping):
                holders[place].add(row)
                continue
            if place not in columns:
                _require_few(len(columns) + 1)
                columns[place] = [ABSENT] * len(records)
            columns[place][row] = value
    for place, values in columns.items():
        held = holders[place[:-1]]
        cells = [None if x is ABSENT and row not in held else x for row, x in enumerate(values)]
        yield _name(place), cells


def _fields(value: Any, path: Steps) -> Iterator[tuple[Steps, object]]:
    """Each single value and each record within, with its path."""
    is_record, is_nested = isinstance(value, Mapping), _is_nested(value)
    if is_record or not is_nested:
        yield path, value
    if is_nested and len(path) <= _DEEPEST:
        for key, each in value.items() if is_record else enumerate(value, 1):
            yield from _fields(each, (*path, str(key) if is_record else key))


def _of_array(value: Any, path: Steps) -> Iterator[Named]:
    if np.ma.isMaskedArray(value) and value.dtype.names is None:
        value = np.ma.filled(value + 0.0, np.nan)
    array = np.asarray(value)
    if array.ndim > 2:
        array = array.squeeze()
    if not array.ndim or not array.size:
        return
    if array.dtype.names:
        yield from _of_mapping({name: array[name] for name in array.dtype.names}, path)
    elif array.ndim == 1:
        yield from _of_list(list(array), path) if array.dtype == object else [(_name(path), array)]
    elif array.ndim == 2:
        columns = array if len(array) < array.shape[1] else array.T
        for at, column in enumerate(columns, 1):
            yield from _of_array(column, (*path, at) if len(columns) > 1 else path)
    elif not path:
        raise ValueError(f"the array must have one or two axes, not the shape {array.shape}")
