"""What a policy may answer in place of actions: scores, probabilities or a distribution."""

import sys
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_gym.support import Floats, batches


class Odds(NamedTuple):
    """A row of probabilities of the discrete actions, for each observation."""

    probabilities: Floats

    def actions(self, deterministic: bool) -> Any:
        if deterministic:
            return self.probabilities.argmax(axis=1)
        below = self.probabilities.cumsum(axis=1)
        # The global generator is one that `simulate` seeds.
        drawn = np.random.random((len(below), 1)) * below[:, -1:]  # noqa: NPY002
        return (below <= drawn).sum(axis=1)


class Scores(NamedTuple):
    """Action values or logits. Nothing tells the two apart, so the highest is taken."""

    scores: Floats

    def actions(self, deterministic: bool) -> Any:
        return self.scores.argmax(axis=1)


class Drawn(NamedTuple):
    """Distributions of PyTorch: one for the batch, or one for each observation."""

    laws: list[Any]
    shape: tuple[int, ...]  # of an action

    def actions(self, deterministic: bool) -> Any:
        drawn = (_mode(law) if deterministic else law.sample() for law in self.laws)
        return np.concatenate([as_array(each).reshape(-1, *self.shape) for each in drawn])


def _mode(law: Any) -> Any:
    """Of a transformed distribution, the transform of the mode, which is what policies play."""
    if not hasattr(law, "transforms"):
        return _mode(law.base_dist) if type(law).__name__ == "Independent" else law.mode
    mode = _mode(law.base_dist)
    for transform in law.transforms:
        mode = transform(mode)
    return mode


def actions_of(answer: Any, deterministic: bool) -> Any:
    return answer.actions(deterministic) if isinstance(answer, Odds | Scores | Drawn) else answer


def joined(answers: list[Any]) -> Any:
    """The answers for several batches, as one."""
    first = answers[0]
    if isinstance(first, Drawn):
        return Drawn([law for each in answers for law in each.laws], first.shape)
    if isinstance(first, Odds | Scores):
        kind = Odds if all(isinstance(each, Odds) for each in answers) else Scores
        return kind(np.concatenate([each[0] for each in answers]))
    return batches.mapped(lambda *parts: np.concatenate(parts), *answers)


def as_array(value: Any) -> Any:
    if hasattr(value, "detach"):  # a tensor, whose 16-bit floats numpy may lack
        value = (value.double() if value.is_floating_point() else value).detach().cpu()
    return np.asarray(value)


def parts_of(answer: Any) -> tuple[Any, ...]:
    """Such as (actions, state) or (scores, value). A list of actions is one part."""
    if isinstance(answer, list) and len(answer) > 1:
        shapes = {
            getattr(part, "shape", part is None or type(part) is tuple) for part in answer[:2]
        }
        return tuple(answer) if len(shapes) > 1 else (answer,)
    return answer if isinstance(answer, tuple) and answer else (answer,)


def read_answer(answer: Any, space: Any, count: int, single: bool, only_scores: bool) -> Any:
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
        return from_zero(_distribution(answer, torch.distributions, space), space)
    rows, coarse = as_array(answer), "16" in str(getattr(answer, "dtype", ""))
    if not isinstance(space, spaces.Discrete):
        return rows
    if rows.shape == (count, space.n) or (single and rows.shape == (space.n,)):
        rows = rows.reshape(count, -1).astype(np.float64)
        if np.isnan(rows).any():
            raise ValueError("the policy gives scores that are not numbers")
        odds = None if only_scores else as_probabilities(rows, 2e-2 if coarse else 1e-3)
        return from_zero(Scores(rows) if odds is None else Odds(odds), space)
    if space.n == 2 and rows.size == count and rows.dtype.kind == "f" and (rows % 1 > 0).any():
        raise ValueError(
            "the policy gives one number that is not an action, 0 or 1: if it is the probability "
            "or the logit of the relay, return a torch.distributions.Bernoulli"
        )
    return rows


def from_zero(answer: Any, space: Any) -> Any:
    if getattr(space, "start", 0) and isinstance(answer, Odds | Scores):
        raise ValueError(
            f"the policy gives a number for each action, and {space} starts at {space.start}, so "
            "a column's action is in doubt: score a function that returns the actions"
        )
    return answer


def as_probabilities(rows: Floats, tolerance: float = 1e-3) -> Floats | None:
    """The probabilities, if the rows are those of a softmax or of its logarithm."""
    for odds in (rows, np.exp(np.minimum(rows, 1.0))):
        if odds.min() >= 0 and np.abs(odds.sum(axis=1) - 1).max() < tolerance:
            return np.asarray(odds / odds.sum(axis=1, keepdims=True))
    return None


def _is_value(part: Any, count: int) -> bool:
    shape = () if isinstance(part, float) else tuple(getattr(part, "shape", "?"))
    return part is None or shape in ((count,), (count, 1)) or (count == 1 and not shape)


def _distribution(law: Any, kinds: Any, space: Any) -> Odds | Drawn:
    if isinstance(law, kinds.Categorical):
        return Odds(as_array(law.probs).reshape(-1, law.probs.shape[-1]))
    if isinstance(law, kinds.Bernoulli):
        second = as_array(law.probs).ravel()
        return Odds(np.stack([1 - second, second], axis=1))
    return Drawn([law], space.shape)
