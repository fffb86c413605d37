"""Policies that are no function of an array: a module of PyTorch, and a table."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from relay_gym.support import batches

_SOME_KEYS = 16


def is_module(policy: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def ask_module(module: Any, method: Callable[..., Any], observations: Any, **given: Any) -> Any:
    """With tensors, as in evaluation. The module is left in the mode that it was in."""
    torch = sys.modules["torch"]
    like = next((x for x in module.parameters() if x.is_floating_point()), torch.zeros(0))

    def tensor(array: Any) -> Any:
        dtype = like.dtype if array.dtype.kind == "f" else None
        return torch.tensor(array, dtype=dtype, device=like.device)

    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        with torch.no_grad():
            try:
                return method(batches.mapped(tensor, observations), **given)
            except NotImplementedError:
                raise TypeError(
                    f"the policy {type(module).__name__} has no forward: give the part of it that "
                    "acts, such as its actor, or a function that calls it"
                ) from None
            except Exception as error:
                try:  # it may be written for arrays
                    return method(observations, **given)
                except Exception:
                    raise error from error.__cause__
    finally:
        for part in training:
            part.training = True


def ask_table(table: Mapping[Any, Any], observations: Any) -> Any:
    """A key is an observation, as a tuple or one number. An entry is an action, or its scores."""
    columns = [array.reshape(len(array), -1).tolist() for array in batches.arrays(observations)]
    actions = []
    for parts in zip(*columns, strict=True):
        key: Any = tuple(number for part in parts for number in part)
        if len(key) == 1 and key not in table:
            key = key[0]
        if isinstance(table, defaultdict) and table.default_factory and key not in table:
            _require_like_its_keys(key, table)
            entry = table.default_factory()  # without adding the key
        else:
            entry = table[key]
        if isinstance(entry, Mapping):
            actions.append(max(entry, key=entry.__getitem__))
        else:
            actions.append(np.argmax(entry) if np.ndim(entry) else entry)
    return np.array(actions)


def _require_like_its_keys(key: Any, table: Mapping[Any, Any]) -> None:
    """A table with a default would answer every look-up by keys that it does not use."""
    some = list(itertools.islice(table, _SOME_KEYS))
    shaped = all(isinstance(x, tuple) == isinstance(key, tuple) for x in some)
    ours, theirs = (key, some) if isinstance(key, tuple) else ((key,), [(x,) for x in some])
    if shaped and all(len(x) == len(ours) and all(isinstance(y, Real) for y in x) for x in theirs):
        columns = zip(ours, zip(*theirs, strict=True), strict=False)
        if all(number % 1 == 0 or any(x % 1 for x in column) for number, column in columns):
            return
    raise ValueError(
        f"the table has keys such as {some[0]!r}, and would be asked for {key!r}: score a "
        "function that makes its keys from the observations"
    )
