"""A table as a policy."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces

from relay_gym.policies.answers import Odds, Scores, from_zero
from relay_gym.support import Floats, batches

_FEW_KEYS, _MANY_KEYS = 16, 4096
_ROUNDED = 0.011  # how far from 1 probabilities may sum, if they were typed with two digits


class Table:
    """A key is an observation, as a tuple or one number.

    An entry is an action, or a list or dict with a number for each action. Those numbers are
    probabilities if they are so in every entry, and else scores.
    """

    def __init__(self, table: Mapping[Any, Any], space: Any) -> None:
        self._table, self._space = table, space
        some = list(itertools.islice(table.values(), _MANY_KEYS))
        discrete = isinstance(space, spaces.Discrete) and bool(some)
        self._has_odds = discrete and all(self._odds(entry) is not None for entry in some)

    def ask(self, observations: Any) -> Any:
        entries = _entries(self._table, observations)
        if not self._has_odds:
            return np.array([_action_of(entry, self._space) for entry in entries])
        rows = [self._odds(entry) for entry in entries]
        for entry, row in zip(entries, rows, strict=True):
            if row is None:
                raise ValueError(
                    f"the table holds probabilities, and also the entry {entry!r}: mend that "
                    "entry, or score a function that picks the action from each"
                )
        return from_zero(Odds(np.array(rows)), self._space)

    def _odds(self, entry: Any) -> Floats | None:
        if isinstance(entry, Mapping):
            entry = [entry.get(action, 0.0) for action in range(self._space.n)]
        row = np.asarray(entry, float)
        fits = row.shape == (self._space.n,) and row.min() >= 0 and abs(row.sum() - 1) < _ROUNDED
        return row / row.sum() if fits else None


def _entries(table: Mapping[Any, Any], observations: Any) -> list[Any]:
    columns = [array.reshape(len(array), -1).tolist() for array in batches.arrays(observations)]
    entries, missing = [], []
    for parts in zip(*columns, strict=True):
        key: Any = tuple(number for part in parts for number in part)
        if len(key) == 1 and key not in table:
            key = key[0]
        if isinstance(table, defaultdict) and table.default_factory and key not in table:
            missing.append(key)
            entries.append(table.default_factory())  # without adding the key
        else:
            entries.append(table[key])
    if missing and table:
        _require_like_its_keys(missing, table)
    return entries


def _action_of(entry: Any, space: Any) -> Any:
    if not isinstance(entry, Mapping):
        if not (np.ndim(entry) and isinstance(space, spaces.Discrete)):
            return entry
        return from_zero(Scores(np.array([entry])), space).actions(True)[0]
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
