"""Store dataclasses as strict JSON, and read them back by the types of their fields."""

import dataclasses
import json
import math
import typing
from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any, TypeVar

from relay_gym import Scenario
from relay_gym.problem import Problem

#: The ends of a 95% interval, where there is one.
Interval = tuple[float, float] | None
#: A figure that may be infinite, and is then stored as null.
Unbounded = Annotated[float, "null is infinity"]
#: Rises when a reader of today could no longer read what is stored.
FORMAT_VERSION = 1
#: What reading a damaged record may raise.
DAMAGE = (ValueError, LookupError, TypeError, AttributeError)

Record = TypeVar("Record")


def plain(value: object) -> Any:
    """A value in JSON's own types. JSON has no infinity, so what is not finite becomes null."""
    if isinstance(value, Problem | Scenario):
        return json.loads(value.to_json())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def to_json(value: object) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def from_plain(kind: type[Record], stored: Mapping[str, object], **known: object) -> Record:
    """The dataclass that `plain` stored, but for the fields that the caller has read itself."""
    hints = typing.get_type_hints(kind, include_extras=True)
    fields = {name: _typed(hints.get(name), stored[name]) for name in stored.keys() - known.keys()}
    return kind(**fields, **known)


def _typed(hint: Any, stored: Any) -> object:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint == Unbounded:
        return math.inf if stored is None else float(stored)
    if origin is UnionType:  # always with None
        return None if stored is None else _typed(parts[0], stored)
    if origin is list:
        return [_typed(parts[0], item) for item in stored]
    if origin is dict:
        return {key: _typed(parts[1], item) for key, item in stored.items()}
    if origin is tuple:
        return tuple(_typed(part, item) for part, item in zip(parts, stored, strict=True))
    return from_plain(hint, stored) if hasattr(hint, "__dataclass_fields__") else stored
