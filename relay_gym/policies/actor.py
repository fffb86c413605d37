"""One way to call every form of policy."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.base import Actions
from relay_gym.policies.answers import (
    Drawn,
    Odds,
    Scores,
    actions_of,
    as_array,
    joined,
    parts_of,
    read_answer,
)
from relay_gym.policies.belongings import Belongings
from relay_gym.policies.blame import blamed
from relay_gym.policies.modules import ask_module, is_module
from relay_gym.policies.signature import (
    is_table,
    keywords_of,
    preferred_mode,
    spare_parameters,
    state_parameter,
)
from relay_gym.policies.tables import Table
from relay_gym.scenario import Scenario
from relay_gym.support import batches


class Way(NamedTuple):
    """How a policy is called.

    Attributes:
        takes: A whole "batch", a "row" as a batch of one, or a "single" observation.
        only_scores: Whether rows that happen to sum to 1 are scores all the same.
        state: The parameter that gets the returned state, where the signature does not tell.
        masked: Whether it gets `action_masks`, where the signature does not tell.
        set_up: What it holds after its first call, if that only sets it up, as by loading weights.
        stays: Whether all that it holds stayed as it was while it played.
        note: For the errors of the policy.
    """

    takes: Literal["batch", "row", "single"] = "batch"
    only_scores: bool = False
    state: str | None = None
    masked: bool = False
    set_up: Belongings | None = None
    stays: bool = False
    note: str | None = None


IN_BATCHES = Way()


def relays_text(relays: int) -> str:
    return f"{relays} relay{'s' * (relays != 1)}"


def require_as_many_relays(policy: Any, scenario: Scenario) -> None:
    """Refuse a policy whose own spaces are those of a network of another size."""
    acts, sees = (getattr(policy, f"{name}_space", None) for name in ("action", "observation"))
    if not (isinstance(acts, spaces.Discrete) and isinstance(sees, spaces.Box)):
        return
    if acts == dynamics_of(scenario).actions.space:
        return
    (relays, odd), width = divmod(int(acts.n), 2), sees.low.size
    if not odd and relays != scenario.relays and width % relays == 0 and width >= 4 * relays:
        raise ValueError(
            f"the policy was made for {relays_text(relays)}, with actions {acts}, and the scenario "
            f"has {relays_text(scenario.relays)}"
        )


def checked_actions(actions: Any, space: Any, count: int) -> Any:
    """A batch of `count` actions, as an env with this space expects them."""
    if isinstance(space, spaces.Box) or (isinstance(space, spaces.Discrete) and space.start == 0):
        return Actions(space, f"in {space}").checked(actions, count).astype(space.dtype)
    return batches.mapped(np.asarray, actions)


class Actor:
    """Calls any policy on batches of observations, and carries its `state` from call to call.

    A policy that takes `action_masks`, as MaskablePPO does, is given them. Behind wrappers it
    acts in their `space`, and each call brings their masks and the starts of episodes.
    """

    def __init__(
        self,
        policy: Any,
        scenario: Scenario,
        deterministic: bool | None = None,
        space: Any = None,
        way: Way = IN_BATCHES,
    ) -> None:
        if not (hasattr(policy, "predict") or callable(policy) or isinstance(policy, Mapping)):
            raise TypeError(
                "a policy has a predict method, is a function of observations, or is a table of "
                f"them, not {policy!r}"
            )
        self._policy, self._way = policy, way
        self._dynamics = dynamics_of(scenario)
        self.space = self._dynamics.actions.space if space is None else space
        self.deterministic = preferred_mode(policy, deterministic)
        self._keywords = keywords_of(policy) | ({"action_masks"} if way.masked else set())
        self._state_name = way.state or state_parameter(policy)
        self._first_state = spare_parameters(policy).get(self._state_name or "")
        self.masked = "action_masks" in self._keywords
        self._table = Table(policy, self.space) if is_table(policy) else None
        self._is_function = not (hasattr(policy, "predict") or is_module(policy))
        #: For each row that is asked on its own, or else for the batch.
        self._states: dict[int, Any] = {}
        if hasattr(policy, "check_fits"):
            policy.check_fits(scenario)
        theirs = getattr(policy, "action_space", None)
        if isinstance(theirs, Space) and theirs != self.space:
            if space is None:
                require_as_many_relays(policy, scenario)
            needs = "the scenario needs" if space is None else "the wrapped env needs"
            raise ValueError(f"the policy acts in {theirs}, and {needs} {self.space}")

    @property
    def has_state(self) -> bool:
        return any(state is not None for state in self._states.values())

    def __call__(self, observations: Any, masks: Any = None, starts: Any = None) -> Any:
        return actions_of(self.answer(observations, masks, starts), self.deterministic)

    def answer(self, observations: Any, masks: Any = None, starts: Any = None) -> Any:
        """Actions, or one of the `answers` that stand for them."""
        count = batches.size(observations)
        if self.masked and masks is None:
            masks = self._dynamics.masks(observations.astype(np.float64))
        if starts is None and "episode_start" in self._keywords:
            starts = np.full(count, not self._states)
        question = observations, masks, starts
        if self._way.takes == "batch":
            return self._answer(question, 0)
        if count == 1:
            return self._checked(self._answer(question, 0))
        rows = (batches.rows(question, slice(row, row + 1)) for row in range(count))
        return joined([self._checked(self._answer(each, at)) for at, each in enumerate(rows)])

    def _checked(self, answer: Any) -> Any:
        """The answer about one observation, as a batch of one."""
        if isinstance(answer, Odds | Scores | Drawn):
            return answer
        if self.space.shape is None:  # a dict or a tuple of spaces
            return batches.stacked([answer]) if self._way.takes == "single" else answer
        return as_array(answer).reshape(1, *self.space.shape)

    def _answer(self, question: tuple[Any, Any, Any], lane: int) -> Any:
        state, single = self._states.get(lane), self._way.takes == "single"

        def ask(rows: slice) -> Any:
            seen, masks, starts = question if rows == slice(None) else batches.rows(question, rows)
            seen, masks = batches.rows((seen, masks), 0) if single else (seen, masks)
            return self._ask(seen, masks, starts, state)

        try:
            answer = blamed(ask, question[0], again=state is None)
        except Exception as error:
            if self._way.note and str(error) not in self._way.note:
                error.add_note(self._way.note)
            raise
        self._states[lane] = None
        if self._table is not None:
            return answer
        if self._state_name and isinstance(answer, list) and len(answer) == 2:
            answer = answer if np.shape(answer[0]) in ((), (2,)) else tuple(answer)  # two actions?
        if self._state_name and len(parts := parts_of(answer)) > 1:
            answer, self._states[lane] = parts[:-1] if len(parts) > 2 else parts[0], parts[-1]
        if self._is_function or self.space.shape is None:
            return answer
        count = batches.size(question[0])
        return read_answer(answer, self.space, count, single, self._way.only_scores)

    def _ask(self, observations: Any, masks: Any, starts: Any, state: Any) -> Any:
        policy = self._policy
        if self._table is not None:
            return self._table.ask(observations)
        known = {
            "deterministic": self.deterministic,
            "episode_start": starts,
            "action_masks": masks,
        }
        given = {name: known[name] for name in self._keywords}
        if self._state_name:
            given[self._state_name] = self._first_state if state is None else state
        method = getattr(policy, "predict", policy)
        # SB3's `predict`, which has a state, takes arrays also where it is a module's.
        if is_module(policy) and (method is policy or self._state_name != "state"):
            return ask_module(policy, method, observations, **given)
        return method(observations, **given)
