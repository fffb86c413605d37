"""Find the column that a name means, and the rows that `where` asks for."""

import decimal
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from relay_gym.channels import trace_cells
from relay_gym.support import Flags

# An exponent needs a point or a sign, since 12E4 may be an address.
_DECIMAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)((?<=\d)e[-+]\d{1,3})?")
_MOST_LISTED = 12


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


class Condition:
    """One KEY=VALUE of `where`. It notes a few of the values that it meets, for a refusal."""

    def __init__(self, key: str, value: str) -> None:
        self.key, self.value = key, value
        self._seen: dict[str, None] = {}

    def met(self, cells: Any) -> Flags:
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
    number = decimal.Decimal(text := text.replace(",", "."))
    return number if number == number.to_integral_value() else text
