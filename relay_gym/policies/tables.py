"""A Q-table as a policy."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces

from relay_gym.support import Floats, batches

_FEW_KEYS, _MANY_KEYS = 16, 4096


def ask_table(table: Mapping[Any, Any], observations: Any, space: Any) -> Any:
    """A key is an observation, as a tuple or one number. An entry is an action, or its scores."""
    columns = [array.reshape(len(array), -1).tolist() for array in batches.arrays(observations)]
    actions, missing = [], []
    for parts in zip(*columns, strict=True):
        key: Any = tuple(number for part in parts for number in part)
        if len(key) == 1 and key not in table:
            key = key[0]
        if isinstance(table, defaultdict) and table.default_factory and key not in table:
            missing.append(key)
            entry = table.default_factory()  # without adding the key
        else:
            entry = table[key]
        actions.append(_action_of(entry, space))
    if missing and table:
        _require_like_its_keys(missing, table)
    return np.array(actions)


def _action_of(entry: Any, space: Any) -> Any:
    if not isinstance(entry, Mapping):
        return np.argmax(entry) if np.ndim(entry) else entry
    options = list(entry)
    if hasattr(entry, "__missing__") and isinstance(space, spaces.Discrete):
        every = range(space.start, space.start + space.n)
        if set(options) < set(every):  # an action that was never tried has the default value
            entry, options = copy.copy(entry), list(every)
    return max(options, key=entry.__getitem__)


def _require_like_its_keys(missing: list[Any], table: Mapping[Any, Any]) -> None:
    """A table with a default would answer every look-up by keys that it does not use."""

    def refuse(key: Any) -> NoReturn:
        raise ValueError(
            f"the table has keys such as {next(iter(table))!r}, and would be asked for {key!r}: "
            "score a function that makes its keys from the observations"
        )

    asked = np.array(missing, float).reshape(len(missing), -1)
    fractions = asked % 1 != 0
    known = list(itertools.islice(table, _MANY_KEYS if fractions.any() else _FEW_KEYS))
    if not all(_same_form(key, missing[0]) for key in known[:_FEW_KEYS]):
        refuse(missing[0])
    keys = np.array(known, float).reshape(len(known), -1)
    for column in np.flatnonzero(fractions.any(axis=0)):
        used = np.unique(keys[:, column])
        strange = fractions[:, column] & ~_on_the_grid(asked[:, column], used)
        if strange.any():
            refuse(missing[strange.argmax()])


def _same_form(key: Any, ours: Any) -> bool:
    if not isinstance(ours, tuple):
        return isinstance(key, Real)
    fits = isinstance(key, tuple) and len(key) == len(ours)
    return fits and all(isinstance(number, Real) for number in key)


def _on_the_grid(numbers: Floats, used: Floats) -> Any:
    """Whether each is among the `used`, or a whole number of steps from them. Rounding fails it."""
    if len(used) < 2 or not (used % 1).any():
        return np.isin(numbers, used)
    nearest = used[np.searchsorted((used[1:] + used[:-1]) / 2, numbers)]
    steps = np.abs(numbers - nearest) / np.diff(used).min()
    return (steps == 0) | (steps > 0.5) & np.isclose(steps, steps.round(), rtol=1e-3)
