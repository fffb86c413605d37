"""What a user asks of each link, from text as typed or from Python's values."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relay_agents.traces.picking import Where, Wish, position
from relay_gym.channels import trace_cells
from relay_gym.channels.trace_file import COLUMNS
from relay_gym.support import checks


def for_each(name: str, values: Sequence[Any]) -> list[Any]:
    if len(values) not in (1, 2):
        raise ValueError(
            f"give {name} once for both links or once for each, not {len(values)} times"
        )
    return [values[0], values[-1]]


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [part.strip(" '\"\xa0") for part in value.split(",")]
    return list(value) if isinstance(value, Sequence | np.ndarray) else [value]


def column_names(columns: Any) -> list[str] | None:
    if columns is None:
        return None
    names = _items(columns)
    for name in names:
        if not isinstance(name, str | numbers.Integral) or name == "":
            raise ValueError(f"a column is a name or a position from 1 on, not {name!r}")
    return for_each("a column", list(map(str, names)))


def offsets(offset_db: Any) -> list[float]:
    kind = checks.between(-1000, 1000, " dB")
    # A comma here could be a decimal one, so text holds one number.
    given = [offset_db] if isinstance(offset_db, str) else _items(offset_db)
    return for_each("an offset", [kind("the offset", each) for each in given])


def conditions(where: Any) -> list[Where]:
    given = [where] if isinstance(where, str | Mapping) else list(where or [{}])
    return for_each("--where", list(map(_condition, given)))


def _condition(where: Any) -> Where:
    if isinstance(where, Mapping):
        return tuple((str(key), str(value)) for key, value in where.items())
    parts = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", str(where))]
    if not all(key.strip() and sign and key[-1] not in "!<>~" for key, sign, _ in parts):
        raise ValueError(f"--where takes KEY=VALUE, or several with commas between, not {where!r}")
    return tuple((key.strip(), value.strip(" '\"")) for key, _, value in parts)


def names_in(columns: Sequence[str], where: Sequence[Where]) -> list[str]:
    """Those that a header must hold."""
    keys = (key for each in where for key, _ in each)
    return [name for name in dict.fromkeys([*columns, *keys]) if not name.isdecimal()]


def wishes(
    header: Sequence[str], links: Sequence[int], columns: list[str] | None, where: list[Where]
) -> list[Wish]:
    """For the links that this table holds: 0 is the source's, and 1 the relay's."""
    found = [Wish((columns or _evident(header, links))[link], where[link]) for link in links]
    if len(links) == 1 or where[0] != where[1]:
        return found
    pair = [f"{found[0].column}.{link}" for link in (1, 2, 3)]
    held = [trace_cells.column_of(header, name) is not None for name in pair]
    held[2] |= trace_cells.column_of(header, found[0].column) is not None
    if found[0] == found[1] and held == [True, True, False]:
        return [Wish(name, where[0]) for name in pair[:2]]  # a matrix with a column for each
    if len({position(header, wish.column) for wish in found}) == 1:
        raise ValueError(
            "both links would be the same values: give two columns, two files, or --where for each"
        )
    return found


def _evident(header: Sequence[str], links: Sequence[int]) -> Sequence[str]:
    """The columns of a trace, or of an array that has one for each link and no names for them."""
    if trace_cells.has_columns(header, [COLUMNS[link] for link in links]):
        return COLUMNS
    unnamed = all(re.fullmatch(r"|.*\.\d", name) for name in header) or list(header) == ["0", "1"]
    if len(header) == len(links) and (unnamed or len(links) == 1):
        return [header[0] or "1", header[-1] or str(len(links))]
    listed = ", ".join(f"{at} {name}".strip() for at, name in enumerate(header[:60], 1))
    raise ValueError(f"choose its columns with --columns, by name or position: {listed}")
