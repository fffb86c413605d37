"""What a policy may answer in place of actions: scores, probabilities or a distribution.

A network's output and a table's entries are both read into these.
"""

import copy
import itertools
import sys
from collections import defaultdict
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from gymnasium import Space, spaces

from relay_gym.declared.rules import drawn
from relay_gym.support import Flags, Floats, Indices, batches

if TYPE_CHECKING:
    from torch.distributions import Distribution

#: Observations or actions, a row for each. Behind wrappers they may be dicts or tuples of arrays.
Batch = np.ndarray | Mapping[str, "Batch"] | tuple["Batch", ...]

_FEW_KEYS, _MANY_KEYS = 16, 4096
_ROUNDED = 0.011  # how far from 1 a table's probabilities may sum, if typed with two digits


class Probabilities(NamedTuple):
    """A row of probabilities of the discrete actions, for each observation."""

    probabilities: Floats

    def actions(self, deterministic: bool) -> Indices:
        if deterministic:
            return self.probabilities.argmax(axis=1)
        # The global generator is one that `simulate` seeds.
        return drawn(self.probabilities, np.random.random(len(self.probabilities)))  # noqa: NPY002


class Scores(NamedTuple):
    """Action values or logits. Nothing tells the two apart, so the highest is taken."""

    scores: Floats

    def actions(self, deterministic: bool) -> Indices:
        return self.scores.argmax(axis=1)


class Distributions(NamedTuple):
    """Distributions of PyTorch: one for the batch, or one for each observation."""

    laws: list["Distribution"]
    shape: tuple[int, ...]  # of an action

    def actions(self, deterministic: bool) -> np.ndarray:
        taken = (_mode(law) if deterministic else law.sample() for law in self.laws)
        return np.concatenate([as_array(each).reshape(-1, *self.shape) for each in taken])


#: What stands for actions, and gives them in either mode.
Indirect = Probabilities | Scores | Distributions
Answer = Batch | Indirect


def _mode(law: Any) -> object:
    """Of a transformed distribution, the transform of the mode, which is what policies play."""
    if not hasattr(law, "transforms"):
        return _mode(law.base_dist) if type(law).__name__ == "Independent" else law.mode
    mode = _mode(law.base_dist)
    for transform in law.transforms:
        mode = transform(mode)
    return mode


def actions_of(answer: Answer, deterministic: bool) -> Batch:
    return answer.actions(deterministic) if isinstance(answer, Indirect) else answer


def joined(answers: list[Any]) -> Answer:
    """The answers for several batches, as one."""
    first = answers[0]
    if isinstance(first, Distributions):
        return Distributions([law for each in answers for law in each.laws], first.shape)
    if isinstance(first, Probabilities | Scores):
        kind = Probabilities if all(isinstance(each, Probabilities) for each in answers) else Scores
        return kind(np.concatenate([each[0] for each in answers]))
    return batches.mapped(lambda *parts: np.concatenate(parts), *answers)


def as_array(value: Any) -> np.ndarray:
    if hasattr(value, "detach"):  # a tensor, whose 16-bit floats numpy may lack
        value = (value.double() if value.is_floating_point() else value).detach().cpu()
    return np.asarray(value)


def parts_of(answer: object) -> tuple[object, ...]:
    """Such as (actions, state) or (scores, value). A list of actions is one part."""
    if isinstance(answer, list) and len(answer) > 1:
        shapes = {
            getattr(part, "shape", part is None or type(part) is tuple) for part in answer[:2]
        }
        return tuple(answer) if len(shapes) > 1 else (answer,)
    return answer if isinstance(answer, tuple) and answer else (answer,)


def read_answer(
    answer: object, space: Space, count: int, single: bool, only_scores: bool
) -> Answer:
    """An array of actions, or one of the classes above, from a network's output.

    The answer about a `single` observation lacks the axis of the batch. With `only_scores`, rows
    that happen to sum to 1 are no probabilities.
    """
    if isinstance(answer, tuple) and space.shape == (len(answer),) and np.isscalar(answer[0]):
        return np.array(answer, float)  # the numbers of one action
    answer, *values = parts_of(answer)
    if not all(_is_value(each, count) for each in values):
        raise ValueError(
            "the policy returns a tuple that is not (actions or scores, value): score a function "
            "that picks the actions from it, or let a recurrent policy take the state that it "
            "returns as an argument, state"
        )
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(answer, torch.distributions.Distribution):
        return _from_zero(_distribution(answer, space), space)
    rows, coarse = as_array(answer), "16" in str(getattr(answer, "dtype", ""))
    if not isinstance(space, spaces.Discrete):
        return rows
    if rows.shape == (count, space.n) or (single and rows.shape == (space.n,)):
        rows = rows.reshape(count, -1).astype(np.float64)
        if np.isnan(rows).any():
            raise ValueError("the policy gives scores that are not numbers")
        found = None if only_scores else _as_probabilities(rows, 2e-2 if coarse else 1e-3)
        return _from_zero(Scores(rows) if found is None else Probabilities(found), space)
    if space.n == 2 and rows.size == count and rows.dtype.kind == "f" and (rows % 1 > 0).any():
        raise ValueError(
            "the policy gives one number that is not an action, 0 or 1: if it is the probability "
            "or the logit of the relay, return a torch.distributions.Bernoulli"
        )
    return rows


def _from_zero(answer: Indirect, space: Space) -> Indirect:
    if (start := getattr(space, "start", 0)) and not isinstance(answer, Distributions):
        raise ValueError(
            f"the policy gives a number for each action, and {space} starts at {start}, so "
            "a column's action is in doubt: score a function that returns the actions"
        )
    return answer


def _as_probabilities(rows: Floats, tolerance: float) -> Floats | None:
    """The probabilities, if the rows are those of a softmax or of its logarithm."""
    for each in (rows, np.exp(np.minimum(rows, 1.0))):
        if each.min() >= 0 and np.abs(each.sum(axis=1) - 1).max() < tolerance:
            return np.asarray(each / each.sum(axis=1, keepdims=True))
    return None


def _is_value(part: object, count: int) -> bool:
    shape = () if isinstance(part, float) else tuple(getattr(part, "shape", "?"))
    return part is None or shape in ((count,), (count, 1)) or (count == 1 and not shape)


def _distribution(law: "Distribution", space: Space) -> Indirect:
    kinds = sys.modules["torch"].distributions
    if isinstance(law, kinds.Categorical):
        return Probabilities(as_array(law.probs).reshape(-1, law.probs.shape[-1]))
    if isinstance(law, kinds.Bernoulli):
        second = as_array(law.probs).ravel()
        return Probabilities(np.stack([1 - second, second], axis=1))
    return Distributions([law], space.shape or ())


class Table:
    """A table as a policy. A key is an observation, as a tuple or one number.

    An entry is an action, or a list or dict with a number for each action. Those numbers are
    probabilities if they are so in every entry, and else scores.
    """

    def __init__(self, table: Mapping[Hashable, object], space: Space) -> None:
        self._table, self._space = table, space
        some = list(itertools.islice(table.values(), _MANY_KEYS))
        self._actions = int(space.n) if isinstance(space, spaces.Discrete) else 0
        fit = (self._probabilities(entry) is not None for entry in some)
        self._has_probabilities = bool(self._actions and some) and all(fit)

    def ask(self, observations: Batch) -> Answer:
        entries = _entries(self._table, observations)
        if not self._has_probabilities:
            return np.array([_action_of(entry, self._space) for entry in entries])
        rows = [self._probabilities(entry) for entry in entries]
        for entry, row in zip(entries, rows, strict=True):
            if row is None:
                raise ValueError(
                    f"the table holds probabilities, and also the entry {entry!r}: mend that "
                    "entry, or score a function that picks the action from each"
                )
        return _from_zero(Probabilities(np.array(rows)), self._space)

    def _probabilities(self, entry: object) -> Floats | None:
        if isinstance(entry, Mapping):
            entry = [entry.get(action, 0.0) for action in range(self._actions)]
        row = np.asarray(entry, float)
        fits = row.shape == (self._actions,) and row.min() >= 0 and abs(row.sum() - 1) < _ROUNDED
        return row / row.sum() if fits else None


def _entries(table: Mapping[Hashable, object], observations: Batch) -> list[object]:
    columns = [array.reshape(len(array), -1).tolist() for array in batches.arrays(observations)]
    entries, missing = [], []
    for parts in zip(*columns, strict=True):
        numbers = tuple(number for part in parts for number in part)
        key = numbers[0] if len(numbers) == 1 and numbers not in table else numbers
        if isinstance(table, defaultdict) and table.default_factory and key not in table:
            missing.append(key)
            entries.append(table.default_factory())  # without adding the key
        else:
            entries.append(table[key])
    if missing and table:
        _require_like_its_keys(missing, table)
    return entries


def _action_of(entry: Any, space: Space) -> object:
    if not isinstance(entry, Mapping):
        if not (np.ndim(entry) and isinstance(space, spaces.Discrete)):
            return entry
        return _from_zero(Scores(np.array([entry])), space).actions(True)[0]
    options = list(entry)
    if hasattr(entry, "__missing__") and isinstance(space, spaces.Discrete):
        every = range(space.start, space.start + space.n)
        if set(options) < set(every):  # an action that was never tried has the default value
            entry, options = copy.copy(entry), list(every)
    return max(options, key=entry.__getitem__)


def _require_like_its_keys(missing: list[Hashable], table: Mapping[Hashable, object]) -> None:
    """A table with a default would answer every look-up by keys that it does not use."""

    def refuse(key: Hashable) -> NoReturn:
        raise ValueError(
            f"the table has keys such as {next(iter(table))!r}, and would be asked for {key!r}: "
            "score a function that makes its keys from the observations"
        )

    asked = np.array(missing, float).reshape(len(missing), -1)
    fractions = asked % 1 != 0
    known = list(itertools.islice(table, _MANY_KEYS if fractions.any() else _FEW_KEYS))
    if not all(_has_form(key, missing[0]) for key in known[:_FEW_KEYS]):
        refuse(missing[0])
    keys = np.array(known, float).reshape(len(known), -1)
    for column in np.flatnonzero(fractions.any(axis=0)):
        used = np.unique(keys[:, column])
        strange = fractions[:, column] & ~_on_the_grid(asked[:, column], used)
        if strange.any():
            refuse(missing[strange.argmax()])


def _has_form(key: object, ours: object) -> bool:
    if not isinstance(ours, tuple):
        return isinstance(key, Real)
    if not isinstance(key, tuple):
        return False
    return len(key) == len(ours) and all(isinstance(number, Real) for number in key)


def _on_the_grid(numbers: Floats, used: Floats) -> Flags:
    """Whether each is among the `used`, or a whole number of steps from them. Rounding fails it."""
    if len(used) < 2 or not (used % 1).any():
        return np.isin(numbers, used)
    nearest = used[np.searchsorted((used[1:] + used[:-1]) / 2, numbers)]
    steps = np.abs(numbers - nearest) / np.diff(used).min()
    return (steps == 0) | (steps > 0.5) & np.isclose(steps, steps.round(), rtol=1e-3)
