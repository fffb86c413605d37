"""Digest all that numba builds into the machine code of a function."""

import enum
import hashlib
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# numba has its own code for the functions of these packages.
_LIBRARIES = ("numpy", "numba", "math", "cmath", "random")
_LITERALS = (numbers.Number, str, bytes, np.dtype, type(None))


def compiled_form(function: Any) -> Any:
    return getattr(function, "compiled_form", function)


def fingerprints(function: FunctionType) -> dict[FunctionType, str]:
    """For `function` and each one that it reaches, a digest of its code and the values it reads.

    The digests are equal in every process.
    """
    reached = [function]

    def number(callee: FunctionType) -> int:
        if callee not in reached:
            reached.append(callee)
        return reached.index(callee)

    return {each: _digest(each, number) for each in reached}  # the list grows meanwhile


def _digest(function: FunctionType, number: Callable[[FunctionType], int]) -> str:
    names = sorted(set(names_read(function.__code__)))
    opened: list[object] = []

    def members(namespace: Mapping[str, object]) -> list[object]:
        return [(name, describe(namespace[name])) for name in names if name in namespace]

    def describe(value: Any) -> object:
        if isinstance(value, enum.Enum):
            return value.name, describe(value.value)
        if isinstance(value, np.ndarray | np.generic):
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, _LITERALS):
            return repr(value)
        if isinstance(value, tuple):
            return getattr(value, "_fields", None), [describe(item) for item in value]
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_freevars, describe(value.co_consts)
        if isinstance(value, ModuleType | type):
            if any(value is each for each in opened):
                return value.__name__
            opened.append(value)
            inside: Any = value.__members__ if isinstance(value, enum.EnumType) else vars(value)
            layout = (inside.get("_fields"), *inside.get("_field_defaults", {}).items())
            return value.__name__, describe(layout), members(inside)
        home = str(getattr(value, "__module__", "")).partition(".")[0]
        # What numba has compiled already keeps its Python function as `__wrapped__`.
        inner = value if isinstance(value, FunctionType) else inspect.unwrap(value)
        if isinstance(inner, FunctionType) and home not in _LIBRARIES:
            return number(compiled_form(inner))
        return home, type(value).__name__, getattr(value, "__name__", getattr(value, "name", None))

    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    keywords = tuple((function.__kwdefaults__ or {}).items())
    own = describe((function.__code__, cells, function.__defaults__, keywords))
    return hashlib.sha256(repr([own, members(function.__globals__)]).encode()).hexdigest()


def names_read(code: CodeType) -> Iterator[str]:
    """The globals and the attributes that some code reads, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_read(constant)
