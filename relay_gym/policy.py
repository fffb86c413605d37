"""The kinds of policy, and one way to call them all."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_gym import values
from relay_gym.compiler import compiled
from relay_gym.scenario import Scenario
from relay_gym.spaces import Actions, Floats, action_masks

#: rule(parameters, source_up, relay_up, capacity, queue, slot) returns the probability that the
#: relay is chosen, and its power, which counts in power mode only. It sees the values of the
#: float32 observation, and the number of slots since the start. numba must be able to compile it.
#: With `power_levels` the power must be one of the levels: `simulate` does not round it.
Rule = Callable[[Any, bool, bool, float, float, int], tuple[float, float]]


class RulePolicy:
    """A policy given by a scalar rule, which serves `predict`, `simulate` and `evaluate` alike.

    The coin that turns the rule's probability into an action belongs to the protocol, so
    `deterministic=True` does not turn it off. A `scheduled` rule reads the slot count, which
    `predict` keeps in `state`. A `blind` rule promises to ignore the capacity.
    """

    #: Whether the rule draws its power by a hash of `slot`, which then must differ in every call.
    draws_power = False

    def __init__(
        self,
        scenario: Scenario,
        rule: Rule,
        parameters: Any,
        *,
        seed: int | None = None,
        scheduled: bool = False,
        blind: bool = False,
    ) -> None:
        self.scenario = scenario
        self.rule = rule
        self.parameters = parameters
        self.scheduled = scheduled
        self.blind = blind
        self._actions = Actions(scenario)
        self._rng = np.random.default_rng(values.SEED("seed", seed))

    def decide(self, observations: ArrayLike, slots: ArrayLike = 0) -> tuple[Floats, Floats]:
        """For a batch of observations, the probability of choosing the relay, and its power."""
        batch = np.ascontiguousarray(observations, np.float32)
        counts = np.full(len(batch), slots, np.int64)
        probability, power = np.empty((2, len(batch)))
        _batch_kernel(self.rule)(self.parameters, batch, counts, probability, power)
        return probability, power

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], Any]:
        """SB3's `predict`, for one observation or a batch."""
        seen = np.asarray(observation, np.float32)
        if seen.ndim not in (1, 2) or seen.shape[-1] != 4:
            raise ValueError(f"observation must have shape (4,) or (n, 4), not {seen.shape}")
        batch = seen.reshape(-1, 4)
        slots = np.zeros(len(batch), np.int64)
        if self.draws_power:
            slots = self._rng.integers(2**40, size=len(batch))
        elif self.scheduled and state is not None:
            slots[:] = state[0]
            if episode_start is not None:
                slots *= np.logical_not(episode_start)
        probability, power = self.decide(batch, slots)
        actions = self._actions.encode(self._rng.random(len(batch)) < probability, power)
        return actions if seen.ndim == 2 else actions[0], (slots + 1,) if self.scheduled else None

    def check_fits(self, scenario: Scenario) -> None:
        """Refuse a scenario whose actions mean something else than this policy's."""
        mine, theirs = self._actions, Actions(scenario)
        if (self.scenario.mode == "power") != (scenario.mode == "power") or (
            mine.space != theirs.space
        ):
            raise ValueError(
                f"the policy was made for {self.scenario.mode} mode with actions {mine.space}, and "
                f"the scenario has {scenario.mode} mode with actions {theirs.space}"
            )

    def acts_natively_in(self, scenario: Scenario) -> bool:
        """Whether the scenario turns this policy's actions back into the powers that it meant."""
        self.check_fits(scenario)
        return scenario.mode != "power" or all(
            getattr(scenario, name) == getattr(self.scenario, name)
            for name in ("power_budget", "peak_power")
        )


@functools.cache
def _batch_kernel(rule: Rule) -> Any:
    def decide(parameters: Any, seen: Any, slots: Any, probability: Any, power: Any) -> None:
        for row in range(len(seen)):
            probability[row], power[row] = rule(
                parameters,
                seen[row, 0] > 0,
                seen[row, 1] > 0,
                np.float64(seen[row, 2]),
                np.float64(seen[row, 3]),
                slots[row],
            )

    return compiled(decide)


def preferred_mode(policy: Any, deterministic: bool | None) -> bool:
    """`deterministic` if given, else the policy's own attribute of that name, else False."""
    if deterministic is None:
        return getattr(policy, "deterministic", False) is True
    return bool(values.BOOLEAN("deterministic", deterministic))


class Actor:
    """Calls any policy on batches of observations, and carries its `state` from call to call.

    A `predict` that takes `action_masks`, as MaskablePPO's does, is given them.
    """

    def __init__(self, policy: Any, scenario: Scenario, deterministic: bool | None = None) -> None:
        self.state: Any = None
        self._policy = policy
        self._scenario = scenario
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
        theirs, ours = getattr(policy, "action_space", None), Actions(scenario).space
        if theirs is not None and theirs != ours:
            raise ValueError(f"the policy acts in {theirs}, and the scenario needs {ours}")
        if _learned_behind_a_wrapper(policy):
            raise ValueError(
                "the model was trained on changed observations, such as VecNormalize's, and would "
                "be given raw ones: score a function that changes them likewise and calls predict"
            )

    def __call__(self, observations: NDArray[np.float32]) -> Any:
        if not hasattr(self._policy, "predict"):
            return _call(self._policy, observations)
        masks = {"action_masks": action_masks(self._scenario, observations)} if self.masked else {}
        actions, self.state = self._policy.predict(
            observations,
            state=self.state,
            episode_start=np.full(len(observations), not self._started),
            deterministic=self._deterministic,
            **masks,
        )
        self._started = True
        return actions


def _learned_behind_a_wrapper(policy: Any) -> bool:
    """An SB3 model keeps its last observations, also in its zip. Raw ones start with two flags."""
    seen = getattr(policy, "_last_obs", None)
    if not isinstance(seen, np.ndarray) or seen.shape[1:] != (4,):
        return False
    return not np.isin(seen[:, :2], (0, 1)).all()


def _call(function: Callable[[Any], Any], observations: NDArray[np.float32]) -> Any:
    """Ask a function, and say so if it fails only because it expects a single observation."""
    try:
        return function(observations)
    except (TypeError, ValueError, IndexError) as error:
        try:
            function(observations[0])
        except Exception:
            raise error from error.__cause__
        raise ValueError(
            "the policy takes one observation, and must take a batch of shape (n, 4): "
            "wrap it as lambda batch: [policy(each) for each in batch]"
        ) from error
