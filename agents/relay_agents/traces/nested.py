"""The columns in arrays, records and variables, however they are nested."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from relay_agents.traces.tables import ABSENT, row_keys

_MOST_COLUMNS, _DEEPEST = 2000, 20
_ROW_KEY = re.compile(r"-?\d[-+\d.:/ eTZ]*")  # a number, or a date and time

Named = tuple[str, Any]


def columns_in(value: Any) -> list[Named]:
    """Each is named by its path, as "run.snr.2". The slots lie along a matrix's longer side."""
    found = []
    for column in _columns(value, ()):
        found.append(column)
        _require_few(len(found))
    return found


def _require_few(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        raise ValueError(f"it has more than {_MOST_COLUMNS:,} columns")


def _name(path: Sequence[Any]) -> str:
    """A place in a list is no name."""
    return "" if all(isinstance(step, int) for step in path) else ".".join(map(str, path))


def _columns(value: Any, path: tuple[Any, ...]) -> Iterator[Named]:
    if len(path) > _DEEPEST:
        return
    if hasattr(value, "keys") and getattr(value, "ndim", 2) == 2:  # also a data frame
        yield from _of_mapping({str(key): value[key] for key in list(value.keys())}, path)
    elif isinstance(value, list | tuple):
        yield from _of_list(value, path)
    elif hasattr(value, "__array__"):
        yield from _of_array(value, path)


def _of_mapping(fields: dict[str, Any], path: tuple[Any, ...]) -> Iterator[Named]:
    values = list(fields.values())
    if isinstance(names := fields.get("columns"), list) and _are_rows(fields.get("data")):
        yield from _of_rows(names, fields["data"], path)
    elif path and _are_row_keys(fields) and not any(map(_is_nested, values)):
        yield _name(path), fields  # pandas writes each column with the keys of its rows
    elif _are_row_keys(fields) and all(map(_is_flat_record, values)):
        # And on request, each row with its key.
        yield from _of_records([fields[key] for key in row_keys([fields])], path)
    else:
        for key, value in fields.items():
            yield from _columns(value, (*path, key))


def _are_row_keys(fields: Mapping[Any, Any]) -> bool:
    return bool(fields) and all(_ROW_KEY.fullmatch(str(key)) for key in fields)


def _is_nested(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or bool(getattr(value, "ndim", 0))


def _is_flat_record(value: Any) -> bool:
    named = isinstance(value, dict) and bool(value) and not _are_row_keys(value)
    return named and not any(map(_is_nested, value.values()))


def _length(value: Any) -> int:
    """Of a list, or of the longest in a record."""
    if isinstance(value, Mapping):
        return max(map(_length, value.values()), default=0)
    return len(value) if _is_nested(value) else 0


def _are_rows(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(row, list) for row in values)


def _of_list(values: Sequence[Any], path: tuple[Any, ...]) -> Iterator[Named]:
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


def _is_header(row: Any) -> bool:
    return isinstance(row, list) and all(isinstance(x, str) and x[:1].isalpha() for x in row)


def _of_rows(names: Sequence[Any], rows: Sequence[Any], path: tuple[Any, ...]) -> Iterator[Named]:
    for at, row in enumerate(rows, 1):
        if len(row) > len(names):
            raise ValueError(f"row {at} has {len(row)} cells, and the header has {len(names)}")
    return _of_records([dict(zip(names, row, strict=False)) for row in rows], path)


def _of_records(records: Sequence[Any], path: tuple[Any, ...]) -> Iterator[Named]:
    """A field that a record leaves out is ABSENT, and None if what would hold it is missing too."""
    columns: dict[tuple[Any, ...], list[Any]] = {}
    holders: dict[tuple[Any, ...], set[int]] = defaultdict(set)  # the rows with a record there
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


def _fields(value: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each single value and each record within, with its path."""
    is_record, is_nested = isinstance(value, Mapping), _is_nested(value)
    if is_record or not is_nested:
        yield path, value
    if is_nested and len(path) <= _DEEPEST:
        for key, each in value.items() if is_record else enumerate(value, 1):
            yield from _fields(each, (*path, str(key) if is_record else key))


def _of_array(value: Any, path: tuple[Any, ...]) -> Iterator[Named]:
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
