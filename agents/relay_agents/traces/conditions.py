"""What `where` asks for: rows, and entries of a list within each record.

Such a list may hold the gateways that heard a packet, in whatever order. Its columns are named as
"rx.2.snr", and `where` picks an entry by what it is, as "rx.gateway=north".
"""

import decimal
import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relay_agents.traces.tables import Chunk, Values, text_of
from relay_gym.logs.cells import has_columns, number
from relay_gym.support import Flags

# An exponent needs a point or a sign, since 12E4 may be an address.
_DECIMAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)((?<=\d)e[-+]\d{1,3})?")
_MOST_LISTED = 12
_IDENTITY = re.compile(r"(id|eui|mac|name|addr(ess)?|node|gateway|gw|cell|pci|imsi|rnti)$", re.I)


class Condition:
    """One KEY=VALUE of `where`. It notes a few of the values that it meets, for a refusal."""

    def __init__(self, key: str, value: str) -> None:
        self.key, self.value = key, value
        self._seen: dict[str, None] = {}

    def met(self, cells: Values) -> Flags:
        distinct, index = np.unique(cells, return_inverse=True)
        texts = [str(each).strip() for each in distinct]
        if len(self._seen) <= _MOST_LISTED:
            self._seen |= dict.fromkeys(texts[: _MOST_LISTED + 1])
        return np.array(list(map(self.equals, texts)), bool)[index]

    def equals(self, cell: str) -> bool:
        """As whole numbers if both are, and else as text in any case."""
        return bool(_meaning(cell) == _meaning(self.value))

    def seen(self) -> str:
        listed = ", ".join(map(repr, list(self._seen)[:_MOST_LISTED]))
        return f"{self.key} is {listed}" + ", ..." * (len(self._seen) > _MOST_LISTED)


@functools.lru_cache(maxsize=1024)
def _meaning(text: str) -> decimal.Decimal | str:
    """8.0 is 8, but 1.10 may be another node than 1.1."""
    text = text.strip().casefold()
    if not _DECIMAL.fullmatch(text):
        return text
    exact = decimal.Decimal(text := text.replace(",", "."))
    return exact if exact == exact.to_integral_value() else text


class _Field(NamedTuple):
    column: int
    within: str  # the name of the list
    entry: str  # the place in it
    name: str


def _fields(header: Sequence[str]) -> Iterator[_Field]:
    for at, name in enumerate(header):
        for step in re.finditer(r"(?:^|\.)(\d+)\.(?=\D)", name):
            yield _Field(at, name[: step.start()], step[1], name[step.end() :])


def columns_of(header: Sequence[str], name: str) -> dict[tuple[str, str], int]:
    """By list and entry, the columns of a field that is named without its place."""
    if has_columns(header, [name]):
        return {}
    return {
        (each.within, each.entry): each.column
        for each in _fields(header)
        if f".{each.within}.{each.name}".casefold().endswith(f".{name}".casefold())
    }


class Entry:
    """In each record, the entry that meets those of the conditions that speak of its list."""

    def __init__(self, header: Sequence[str], column: str, conditions: Sequence[Condition]) -> None:
        self.columns, self.found = columns_of(header, column), False
        keys = {each: columns_of(header, each.key) for each in conditions}
        self.keys = {
            each: at for each, at in keys.items() if len(at) > 1 and at.keys() & self.columns.keys()
        }

    def cells(self, chunk: Chunk, kept: Flags) -> list[str]:
        """A record without that entry has a gap."""
        cells, taken = [""] * len(kept), np.zeros(len(kept), bool)
        for entry, column in self.columns.items():
            met = kept.copy()
            for condition, at in self.keys.items():
                met &= entry in at and condition.met(chunk.cells(at[entry]))
            if (twice := met & taken).any():
                raise ValueError(
                    f"row {chunk.places[twice.argmax()]} has two entries that --where fits: add a "
                    "condition that tells them apart"
                )
            taken |= met
            values = chunk.cells(column)
            for row in np.flatnonzero(met):
                cells[row] = text_of(values[row])
        self.found |= bool(taken.any())
        return cells


def refuse_by_place(header: Sequence[str], column: int, chunk: Chunk, kept: Flags) -> None:
    """A place in a list is one link only if the same sender or receiver always stands there."""
    fields = list(_fields(header))
    for own in (each for each in fields if each.column == column):
        held: dict[str, dict[str, list[str]]] = {}  # by field and entry
        for each in fields:
            if each.within == own.within and each.name != own.name:
                cells = list(map(text_of, chunk.cells(each.column)))
                held.setdefault(each.name, {})[each.entry] = cells
        there = {
            name: sorted({x for x, keep in zip(by[own.entry], kept, strict=False) if x and keep})
            for name, by in held.items()
            if own.entry in by and _is_identity(name, list(by.values()))
        }
        if there and min(map(len, there.values())) > 1:
            name = min(there, key=lambda name: len(there[name]))
            key, value = (f"{own.within}.{x}".lstrip(".") for x in (name, own.name))
            first, second = there[name][:2]
            raise ValueError(
                f"{header[column]} is of {name} {first!r} in some rows, and of {second!r} in "
                f"others. Pick each link by name: --columns {value} --where {f'{key}={first}'!r} "
                f"--where {f'{key}={second}'!r}"
            )


def _is_identity(name: str, entries: Sequence[Sequence[str]]) -> bool:
    """Whether a field tells the entries of a record apart, and its values come again in others."""
    records = [list(filter(None, record)) for record in zip(*entries, strict=False)]
    values = [value for record in records for value in record]
    apart = sum(len(set(record)) > 1 for record in records)
    several = sum(len(record) > 1 for record in records)
    if 2 * apart <= several or 2 * len(set(values)) > len(values):
        return False
    return bool(_IDENTITY.search(name)) or all(math.isnan(number(x)) for x in values)
