"""Batches of observations or actions: arrays, or dicts and tuples of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np


def mapped(function: Callable[..., Any], batch: Any, *others: Any) -> Any:
    """`function` applied to each array of a batch, and to its counterparts in the `others`."""
    if batch is None:
        return None
    if isinstance(batch, Mapping):
        return {key: mapped(function, batch[key], *(x[key] for x in others)) for key in batch}
    if isinstance(batch, tuple):
        return tuple(mapped(function, *parts) for parts in zip(batch, *others, strict=True))
    return function(batch, *others)


def arrays(batch: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, batch)
    return found


def size(batch: Any) -> int:
    return len(arrays(batch)[0])


def rows(batch: Any, which: Any) -> Any:
    return mapped(lambda array: np.asarray(array)[which], batch)


def stacked(items: Sequence[Any]) -> Any:
    return mapped(lambda *parts: np.array(parts), *items)


def unstacked(batch: Any, count: int) -> list[Any]:
    """The first `count` rows."""
    if isinstance(batch, np.ndarray):
        return list(batch[:count])
    return [rows(batch, row) for row in range(count)]


def same(one: Any, other: Any, tolerance: float = 0.0) -> bool:
    """Whether two batches have the same layout and, within a relative tolerance, numbers."""
    ones, others = arrays(one), arrays(other)
    if list(map(np.shape, ones)) != list(map(np.shape, others)):
        return False
    pairs = zip(ones, others, strict=True)
    return all(np.allclose(a, b, tolerance, tolerance, equal_nan=True) for a, b in pairs)
