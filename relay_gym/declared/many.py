"""Numbers that stand for one field in many states, so that one run of `step` serves them all.

Arithmetic goes on for all states at once. Whenever the code needs one answer, as for an `if` or an
index, the states must agree on it. If they do not, the run stops, and each part that agrees is run
again. So the user's ordinary Python takes just the path that it would take in each single state.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym.support import Floats

_EXACT = 2.0**53  # a float holds all whole numbers below this
_WHOLE = {int: True, bool: True, np.int64: True, float: False, np.float64: False}


class Disagreement(BaseException):
    """It stops a run. The user's own `except Exception` must not catch it."""


class Many:
    """A Python int or float, for each of many states.

    `parts` gets an array with the answer of each state, if those disagree. The caller reads that
    list and not the exception, which a library on the way might swallow.
    """

    __slots__ = ("_parts", "_whole", "of_each_state")
    __array_priority__ = 1000  # numpy's numbers leave their arithmetic with these to this class

    def __init__(self, values: Floats, whole: bool, parts: list[np.ndarray]) -> None:
        self.of_each_state, self._whole, self._parts = values, whole, parts

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For the user's `isinstance`."""
        return int if self._whole else float

    def _agreed(self, answers: np.ndarray) -> Any:
        if (answers != answers[0]).any():
            self._parts.append(answers)
            raise Disagreement
        return answers[0].item()

    def _one(self) -> float:
        """From here on it acts as a plain number, even if a cache keeps it for other runs."""
        value: float = self._agreed(self.of_each_state)
        self.of_each_state = self.of_each_state[:1]
        return int(value) if self._whole else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self.__class__, name):
            raise AttributeError(name)
        return getattr(self._one(), name)

    def __bool__(self) -> bool:
        return bool(self._agreed(self.of_each_state != 0))

    def __array__(self, dtype: Any = None, copy: object = None) -> np.ndarray:
        return np.array(self._one(), dtype)

    def __neg__(self) -> "Many":
        return Many(0.0 - self.of_each_state, self._whole, self._parts)

    def __abs__(self) -> "Many":
        return Many(np.abs(self.of_each_state), self._whole, self._parts)


def _plain_if_settled(number: Any) -> Any:
    return number._one() if type(number) is Many and len(number.of_each_state) == 1 else number


def _values(number: Any) -> Any:
    return number.of_each_state if type(number) is Many else number


def _of_single(function: Callable[..., Any]) -> Callable[..., Any]:
    """For what arrays would not do just as Python does."""
    return lambda *given: function(*(x._one() if type(x) is Many else x for x in given))


def _of_all(function: Callable[..., Any], keeps_whole: bool = True) -> Callable[..., Any]:
    def apply(left: Any, right: Any) -> Any:
        left, right = _plain_if_settled(left), _plain_if_settled(right)
        if type(left) is not Many and type(right) is not Many:
            return function(left, right)
        own, other = (left, right) if type(left) is Many else (right, left)
        whole = other._whole if type(other) is Many else _WHOLE.get(type(other))
        if whole is None or (type(other) is not Many and not abs(other) < _EXACT):
            return _of_single(function)(left, right)
        values = function(_values(left), _values(right))
        if values.dtype == bool:
            return own._agreed(values)
        if not np.abs(values).max() < _EXACT:  # or it is no number, as after a division by 0
            return _of_single(function)(left, right)
        return Many(values, keeps_whole and whole and own._whole, own._parts)

    return apply


def _reflected(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda own, other: method(other, own)


def _add_methods() -> None:
    binary = {x: _of_all(getattr(operator, x)) for x in ("add", "sub", "mul", "floordiv", "mod")}
    binary |= {"truediv": _of_all(operator.truediv, False), "divmod": _of_single(divmod)}
    for name in ("pow", "and", "or", "xor", "lshift", "rshift"):
        binary[name] = _of_single(getattr(operator, f"__{name}__"))
    methods = binary | {f"r{name}": _reflected(method) for name, method in binary.items()}
    methods |= {x: _of_all(getattr(operator, x)) for x in ("lt", "le", "eq", "ne", "ge", "gt")}
    single: list[Any] = [operator.index, operator.pos, operator.invert, int, float, hash, str, repr]
    single += [round, format, math.floor, math.ceil, math.trunc]
    methods |= {function.__name__: _of_single(function) for function in single}
    for name, method in methods.items():
        setattr(Many, f"__{name}__", method)


_add_methods()
