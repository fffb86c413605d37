"""One way to call every kind of policy."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from relay_gym.policies.answers import Drawn, Odds, Scores, read_answer
from relay_gym.policies.blame import blamed
from relay_gym.policies.modules import ask_module, is_module
from relay_gym.policies.tables import ask_table
from relay_gym.scenario import Scenario
from relay_gym.support import batches, checks
from relay_gym.systems import system_of

_KEYWORDS = ("state", "deterministic", "episode_start")
#: How the warning begins that a policy has no sampled mode.
NOT_SAMPLED = "the policy gives scores"


def preferred_mode(policy: Any, deterministic: bool | None) -> bool:
    """`deterministic` if given, else the policy's own attribute of that name, else False."""
    if deterministic is None:
        return getattr(policy, "deterministic", False) is True
    return bool(checks.BOOLEAN("deterministic", deterministic))


def keywords_of(policy: Any) -> set[str]:
    """Those of SB3's keywords that its `predict` takes. A module's `forward` may take one."""
    if not hasattr(policy, "predict"):
        own = inspect.signature(policy.forward).parameters if is_module(policy) else {}
        return {"deterministic"} & {*own}
    taken = inspect.signature(policy.predict).parameters
    named = {name for name in (*_KEYWORDS, "action_masks") if name in taken}
    if "state" in taken and next(iter(taken)) == "state":  # its name for the observations
        return named - {"state"}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    return named | set(_KEYWORDS) if takes_any else named


def relays_text(relays: int) -> str:
    return f"{relays} relay{'s' * (relays != 1)}"


def require_as_many_relays(policy: Any, scenario: Scenario) -> None:
    """Refuse a policy whose own spaces are those of a network of another size."""
    acts, sees = (getattr(policy, f"{name}_space", None) for name in ("action", "observation"))
    if not (isinstance(acts, spaces.Discrete) and isinstance(sees, spaces.Box)):
        return
    if acts == system_of(scenario).actions.space:
        return
    (relays, odd), width = divmod(int(acts.n), 2), sees.low.size
    if not odd and relays != scenario.relays and width % relays == 0 and width >= 4 * relays:
        raise ValueError(
            f"the policy was made for {relays_text(relays)}, with actions {acts}, and the scenario "
            f"has {relays_text(scenario.relays)}"
        )


class Actor:
    """Calls any policy on batches of observations, and carries its `state` from call to call.

    A `predict` that takes `action_masks`, as MaskablePPO's does, is given them. Behind wrappers it
    acts in their `space`, and each call brings their masks and the starts of episodes.
    """

    def __init__(
        self, policy: Any, scenario: Scenario, deterministic: bool | None = None, space: Any = None
    ) -> None:
        self.state: Any = None
        self._policy = policy
        self._system = system_of(scenario)
        self._space = self._system.actions.space if space is None else space
        self._deterministic = preferred_mode(policy, deterministic)
        self._told_to_sample = deterministic is False and not hasattr(policy, "predict")
        self._started = False
        self._keywords = keywords_of(policy)
        self.masked = "action_masks" in self._keywords
        if not (hasattr(policy, "predict") or callable(policy) or isinstance(policy, Mapping)):
            raise TypeError(
                "a policy has a predict method, is a function of observations, or is a table of "
                f"them, not {policy!r}"
            )
        if hasattr(policy, "check_fits"):
            policy.check_fits(scenario)
        theirs = getattr(policy, "action_space", None)
        if isinstance(theirs, Space) and theirs != self._space:
            if space is None:
                require_as_many_relays(policy, scenario)
            needs = "the scenario needs" if space is None else "the wrapped env needs"
            raise ValueError(f"the policy acts in {theirs}, and {needs} {self._space}")

    def __call__(self, observations: Any, masks: Any = None, starts: Any = None) -> Any:
        answer = self.answer(observations, masks, starts)
        if isinstance(answer, Odds | Scores | Drawn):
            return answer.actions(self._deterministic)
        return answer

    def answer(self, observations: Any, masks: Any = None, starts: Any = None) -> Any:
        """Actions, or one of the `answers` that stand for them."""
        count, state = batches.size(observations), self.state
        if self.masked and masks is None:
            masks = self._system.masks(observations.astype(np.float64))
        if starts is None and "episode_start" in self._keywords:
            starts = np.full(count, not self._started)
        self._started = True

        def ask(rows: slice | int) -> Any:
            if rows == slice(None):
                return self._ask(observations, masks, starts, state)
            if isinstance(rows, int) and ("state" in self._keywords or is_module(self._policy)):
                raise NotImplementedError  # these take one observation as well as a batch
            seen, allowed, first = batches.rows((observations, masks, starts), rows)
            return self._ask(seen, allowed, first, state)

        answer = blamed(ask, observations, again=state is None)
        if "state" in self._keywords and _is_pair(answer):
            answer, self.state = answer
        elif hasattr(self._policy, "predict") or is_module(self._policy):
            answer = read_answer(answer, self._space, count)
        if isinstance(answer, Scores) and self._told_to_sample:
            self._told_to_sample = False
            warnings.warn(
                f"{NOT_SAMPLED}, so its highest is taken although deterministic=False: "
                "to be sampled, it must return probabilities or a distribution",
                stacklevel=1,
            )
        return answer

    def _ask(self, observations: Any, masks: Any, starts: Any, state: Any) -> Any:
        policy = self._policy
        if isinstance(policy, Mapping) and not hasattr(policy, "predict"):
            return ask_table(policy, observations, self._space)
        values = zip(_KEYWORDS, (state, self._deterministic, starts), strict=True)
        known = {**dict(values), "action_masks": masks}
        given = {name: known[name] for name in self._keywords}
        method = getattr(policy, "predict", policy)
        if is_module(policy) and "state" not in given:
            return ask_module(policy, method, observations, **given)
        return method(observations, **given)


def _is_pair(answer: Any) -> bool:
    """Whether it is SB3's (actions, state), and not two actions."""
    if isinstance(answer, list) and len(answer) == 2:
        return answer[1] is None or np.shape(answer[0]) not in ((), (2,))
    return isinstance(answer, tuple) and len(answer) == 2
