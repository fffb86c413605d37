"""What a user asks of each link, from text as typed or from Python's values."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from relay_agents.traces.conditions import columns_of
from relay_agents.traces.picking import Where, Wish
from relay_gym.logs.cells import column_of, has_columns, position
from relay_gym.logs.traces import COLUMNS
from relay_gym.support import checks

Item = TypeVar("Item")
Conditions = str | Mapping[str, object]


def _for_each(name: str, values: Sequence[Item]) -> list[Item]:
    if len(values) not in (1, 2):
        raise ValueError(
            f"give {name} once for both links or once for each, not {len(values)} times"
        )
    return [values[0], values[-1]]


def _items(value: object) -> list[object]:
    if isinstance(value, str):
        return [part.strip(" '\"\xa0") for part in value.split(",")]
    return list(value) if isinstance(value, Sequence | np.ndarray) else [value]


def column_names(columns: object, what: str = "a column") -> list[str] | None:
    if columns is None:
        return None
    names = _items(columns)
    for name in names:
        if not isinstance(name, str | numbers.Integral) or name == "":
            raise ValueError(f"a column is a name or a position from 1 on, not {name!r}")
    return _for_each(what, list(map(str, names)))


def offsets(offset_db: object) -> list[float]:
    kind = checks.between(-1000, 1000, " dB")
    return _for_each("an offset", [kind("the offset", each) for each in _items(offset_db)])


def offset_warnings(offset_db: object) -> list[str]:
    """Nobody writes 0,117 for a fraction of a decibel, but 117,5 may be one number."""
    if not isinstance(offset_db, str) or not re.search(r"\d,([1-9]|[27]5)\s*$", offset_db):
        return []
    return [f"the offset {offset_db} is taken for one of each link: a decimal needs a point"]


def units(unit: object) -> list[str | None]:
    if not unit:
        return [None, None]
    if "dbm" in (str(each).lower() for each in _items(unit)):
        raise ValueError("for dBm, give --unit db, and as --offset-db minus the noise floor")
    kind = checks.choice("db", "linear", "complex")
    return _for_each("a unit", [kind("unit", each) for each in _items(unit)])


def conditions(where: Conditions | Sequence[Conditions] | None) -> list[Where]:
    given = [where] if isinstance(where, str | Mapping) else list(where or [{}])
    return _for_each("--where", list(map(_condition, given)))


def _condition(where: Conditions) -> Where:
    if isinstance(where, Mapping):
        return tuple((str(key), str(value)) for key, value in where.items())
    parts = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", str(where))]
    if not all(key.strip() and sign and key[-1] not in "!<>~" for key, sign, _ in parts):
        raise ValueError(f"--where takes KEY=VALUE, or several with commas between, not {where!r}")
    return tuple((key.strip(), value.strip(" '\"")) for key, _, value in parts)


def names_in(wishes: Sequence[Wish]) -> list[str]:
    """Those that a header must hold."""
    names = (x for each in wishes for x in (each.column, each.align, *dict(each.where)))
    return [name for name in dict.fromkeys(names) if name and not name.isdecimal()]


def settled(
    header: Sequence[str], links: Sequence[int], wishes: list[Wish], named: bool
) -> list[Wish]:
    """The wishes of the links that this table holds: 0 is the source's, and 1 the relay's."""
    if not named:
        columns = _evident(header, links)
        wishes = [x._replace(column=columns[link]) for x, link in zip(wishes, links, strict=True)]
    if len(links) == 1 or wishes[0].where != wishes[1].where:
        return wishes
    source, relay = (each.column for each in wishes)
    pair = [f"{source}.{link}" for link in (1, 2, 3)]
    held = [column_of(header, name) is not None for name in pair]
    if source == relay and held == [True, True, False] and not has_columns(header, [source]):
        # A matrix with a column for each.
        return [x._replace(column=name) for x, name in zip(wishes, pair, strict=False)]
    places = [[*columns_of(header, x).values()] or [position(header, x)] for x in (source, relay)]
    if places[0] == places[1]:
        raise ValueError(
            "both links would be the same values: give two columns, two files, or --where for "
            "each, as in --where node=1 --where node=2"
        )
    return wishes


def _evident(header: Sequence[str], links: Sequence[int]) -> Sequence[str]:
    """The columns of a trace, or of an array that has one for each link and no names for them."""
    if has_columns(header, [COLUMNS[link] for link in links]):
        return COLUMNS
    unnamed = all(re.fullmatch(r"|.*\.\d", name) for name in header) or list(header) == ["0", "1"]
    if len(header) == len(links) and (unnamed or len(links) == 1):
        return [header[0] or "1", header[-1] or str(len(links))]
    listed = ", ".join(f"{at} {name}".strip() for at, name in enumerate(header[:60], 1))
    raise ValueError(f"choose its columns with --columns, by name or position: {listed}")
