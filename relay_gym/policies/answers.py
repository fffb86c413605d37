"""What a policy may answer in place of actions: scores, probabilities or a distribution."""

import sys
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_gym.support import Floats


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
    """A distribution of PyTorch."""

    law: Any

    def actions(self, deterministic: bool) -> Any:
        return as_array(_mode(self.law) if deterministic else self.law.sample())


def _mode(law: Any) -> Any:
    if not hasattr(law, "transforms"):
        return law.mode
    mode = _mode(law.base_dist)
    for transform in law.transforms:
        mode = transform(mode)
    return mode


def as_array(value: Any) -> Any:
    if hasattr(value, "detach"):  # a tensor, whose 16-bit floats numpy may lack
        value = (value.double() if value.is_floating_point() else value).detach().cpu()
    return np.asarray(value)


def read_answer(answer: Any, space: Any, count: int) -> Any:
    """An array of actions, or one of the classes above, from a network's output."""
    if isinstance(answer, list) and len({getattr(part, "shape", ()) for part in answer[:2]}) > 1:
        answer = tuple(answer)  # its parts are no rows of one array
    if isinstance(answer, tuple) and answer and all(_is_value(x, count) for x in answer[1:]):
        answer = answer[0]
    elif isinstance(answer, tuple):
        raise ValueError(
            "the policy returns a tuple that is not (actions or scores, value): score a function "
            "that picks the actions from it, or for a recurrent network an object with SB3's "
            "predict(observations, state, episode_start, deterministic)"
        )
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(answer, torch.distributions.Distribution):
        return _distribution(answer, torch.distributions)
    rows, coarse = as_array(answer), "16" in str(getattr(answer, "dtype", ""))
    if not isinstance(space, spaces.Discrete):
        return rows
    if rows.shape == (count, space.n):
        return _scores(rows.astype(np.float64), 2e-2 if coarse else 1e-3)
    if space.n == 2 and rows.size == count and rows.dtype.kind == "f" and (rows % 1 > 0).any():
        raise ValueError(
            "the policy gives one number that is not an action, 0 or 1: if it is the probability "
            "or the logit of the relay, return a torch.distributions.Bernoulli"
        )
    return rows


def _scores(rows: Floats, tolerance: float) -> Odds | Scores:
    if np.isnan(rows).any():
        raise ValueError("the policy gives scores that are not numbers")
    for odds in (rows, np.exp(np.minimum(rows, 1.0))):  # after a softmax, or its logarithm
        if odds.min() >= 0 and np.abs(odds.sum(axis=1) - 1).max() < tolerance:
            return Odds(odds / odds.sum(axis=1, keepdims=True))
        if len(odds) > 1 and odds.min() > 0 and np.abs(odds.sum(axis=0) - 1).max() < 1e-5:
            raise ValueError("the policy's softmax runs over the batch: give it dim=-1")
    return Scores(rows)


def _is_value(part: Any, count: int) -> bool:
    return part is None or tuple(getattr(part, "shape", "?")) in ((count,), (count, 1))


def _distribution(law: Any, kinds: Any) -> Odds | Drawn:
    if isinstance(law, kinds.Categorical):
        return Odds(as_array(law.probs).reshape(-1, law.probs.shape[-1]))
    if isinstance(law, kinds.Bernoulli):
        second = as_array(law.probs).ravel()
        return Odds(np.stack([1 - second, second], axis=1))
    return Drawn(law)
