"""One way to call every kind of policy."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym.scenario import Scenario
from relay_gym.support import Observations, checks
from relay_gym.systems import system_of


def preferred_mode(policy: Any, deterministic: bool | None) -> bool:
    """`deterministic` if given, else the policy's own attribute of that name, else False."""
    if deterministic is None:
        return getattr(policy, "deterministic", False) is True
    return bool(checks.BOOLEAN("deterministic", deterministic))


class Actor:
    """Calls any policy on batches of observations, and carries its `state` from call to call.

    A `predict` that takes `action_masks`, as MaskablePPO's does, is given them.
    """

    def __init__(self, policy: Any, scenario: Scenario, deterministic: bool | None = None) -> None:
        self.state: Any = None
        self._policy = policy
        self._system = system_of(scenario)
        self._deterministic = preferred_mode(policy, deterministic)
        self._started = False
        if hasattr(policy, "predict"):
            self.masked = "action_masks" in inspect.signature(policy.predict).parameters
        elif callable(policy):
            self.masked = False
        else:
            raise TypeError(
                f"a policy has a predict method or is a function of observations, not {policy!r}"
            )
        if hasattr(policy, "check_fits"):
            policy.check_fits(scenario)
        theirs, ours = getattr(policy, "action_space", None), self._system.actions.space
        if theirs is not None and theirs != ours:
            raise ValueError(f"the policy acts in {theirs}, and the scenario needs {ours}")
        if _learned_behind_a_wrapper(policy, self._system.observation_space.shape):
            raise ValueError(
                "the model was trained on changed observations, such as VecNormalize's, and would "
                "be given raw ones: score a function that changes them likewise and calls predict"
            )

    def __call__(self, observations: Observations) -> Any:
        if not hasattr(self._policy, "predict"):
            return _call(self._policy, observations)
        given: dict[str, Any] = {"state": self.state, "deterministic": self._deterministic}
        given["episode_start"] = np.full(len(observations), not self._started)
        if self.masked:
            given["action_masks"] = self._system.masks(observations.astype(np.float64))
        actions, self.state = self._policy.predict(observations, **given)
        self._started = True
        return actions


def _learned_behind_a_wrapper(policy: Any, shape: tuple[int, ...]) -> bool:
    """An SB3 model keeps its last observations, also in its zip. Raw ones start with two flags."""
    seen = getattr(policy, "_last_obs", None)
    if not isinstance(seen, np.ndarray) or seen.shape[1:] != shape:
        return False
    return not np.isin(seen[:, :2], (0, 1)).all()


def _call(function: Callable[[Any], Any], observations: Observations) -> Any:
    """Ask a function, and say so if it fails only because it expects a single observation."""
    try:
        return function(observations)
    except (TypeError, ValueError, IndexError) as error:
        try:
            function(observations[0])
        except Exception:
            raise error from error.__cause__
        raise ValueError(
            "the policy takes one observation, and must take a batch of shape "
            f"(n, {observations.shape[1]}): wrap it as "
            "lambda batch: [policy(each) for each in batch]"
        ) from error
