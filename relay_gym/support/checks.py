"""Check and convert single values, which may arrive as text from YAML or a command line."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

Value = TypeVar("Value", covariant=True)
Item = TypeVar("Item")


@dataclass(frozen=True)
class Kind(Generic[Value]):
    """A kind of value: `convert` returns its clean form or raises, `allows` says what passes."""

    allows: str
    convert: Callable[[Any], Value]

    def __call__(self, name: str, value: object) -> Value:
        plain = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        try:
            return self.convert(plain.strip() if isinstance(plain, str) else plain)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"{name} must be {self.allows}, not {plain!r}") from None

    def __or__(self, other: "Kind[Item]") -> "Kind[Value | Item]":
        def convert(value: object) -> Value | Item:
            try:
                return self.convert(value)
            except (TypeError, ValueError):
                return other.convert(value)

        return Kind(f"{self.allows}, or {other.allows}", convert)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def _finite(value: Any) -> float:
    _require(isinstance(value, str | numbers.Real) and not isinstance(value, bool))
    result = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    _require(math.isfinite(result))
    return result


def number(allows: str, holds: Callable[[float], bool]) -> Kind[float]:
    def convert(value: object) -> float:
        result = _finite(value)
        _require(holds(result))
        return result

    return Kind(allows, convert)


def between(low: float, high: float, unit: str = "") -> Kind[float]:
    return number(f"a number from {low:g} to {high:g} {unit}".strip(), lambda x: low <= x <= high)


def whole(low: int, high: float = math.inf) -> Kind[int]:
    def convert(value: Any) -> int:
        exact = type(value) is int or (isinstance(value, str) and value.isdecimal())
        result = int(value) if exact else _finite(value)
        _require(result == int(result) and low <= result <= high)
        return int(result)

    span = f"of at least {low}" if high == math.inf else f"from {low} to {high:.0f}"
    return Kind(f"a whole number {span}", convert)


def choice(*words: str) -> Kind[str]:
    def convert(value: Any) -> str:
        _require(isinstance(value, str) and value.lower() in words)
        return str(value.lower())

    return Kind(" or ".join(map(repr, words)), convert)


def _items(value: Any) -> Sequence[object]:
    if isinstance(value, str):
        inside = re.sub(r"^[\[(](.*)[\])]$", r"\1", value)
        return [part.strip(" '\"\xa0") for part in inside.split(",")]
    _require(isinstance(value, Sequence))
    return list(value)


def pair(
    allows: str, item: Kind[Item], holds: Callable[[Item, Item], bool]
) -> Kind[tuple[Item, Item]]:
    """Two values, as a sequence or as text such as "0,0.8"."""

    def convert(value: object) -> tuple[Item, Item]:
        first, second = map(item.convert, _items(value))
        _require(holds(first, second))
        return first, second

    return Kind(allows, convert)


def several(allows: str, item: Kind[Item]) -> Kind[tuple[Item, ...]]:
    """A tuple of values, from a sequence or from text such as "2,1,0.5"."""
    return Kind(allows, lambda value: tuple(map(item.convert, _items(value))))


def _none(value: object) -> None:
    _require(value is None or (isinstance(value, str) and value.lower() in ("none", "null")))


def _boolean(value: object) -> bool:
    word = str(value).lower()
    _require(word in ("true", "yes", "on", "1", "false", "no", "off", "0"))
    return word in ("true", "yes", "on", "1")


def _text(value: Any) -> str:
    result = os.fspath(value)
    _require(isinstance(result, str) and bool(result))
    return str(result)


def hint(
    name: str, known: Collection[str], cutoff: float, shown: Callable[[str], str] = str
) -> str:
    """For an unknown name: the nearest that is known, if it is at least so alike, or else all."""
    near = difflib.get_close_matches(name, known, n=1, cutoff=cutoff)
    return f"did you mean {shown(near[0])}?" if near else f"choose from {', '.join(known)}"


def unreadable(what: object, version: object, known: int) -> ValueError:
    return ValueError(
        f"{what} has format version {version!r}, and this relay-gym reads version {known}: "
        "upgrade relay-gym"
    )


NONE = Kind("None", _none)
BOOLEAN = Kind("True or False", _boolean)
TEXT = Kind("a name or path", _text)
REAL = number("a number", lambda _: True)
POSITIVE = number("a number above 0", lambda x: x > 0)
NON_NEGATIVE = number("a number of at least 0", lambda x: x >= 0)
SEED = NONE | whole(0)
