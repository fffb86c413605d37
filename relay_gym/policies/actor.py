"""One way to call every form of policy."""

import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import numpy as np
from gymnasium import Space, spaces

from relay_gym.dynamics.base import Actions
from relay_gym.kinds import dynamics_for, problem_of
from relay_gym.policies import answers, forms
from relay_gym.policies.answers import Answer, Batch
from relay_gym.policies.belongings import Belongings
from relay_gym.policies.rules import require_as_many_relays
from relay_gym.problem import Problem
from relay_gym.scenario import Scenario
from relay_gym.support import Flags, Observations, batches

if TYPE_CHECKING:
    from torch.nn import Module

T = TypeVar("T")

#: Observations, their masks, and whether each starts an episode. A policy may take only the first.
Question = tuple[Batch, Flags | None, Flags | None]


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


def masker_of(problem: Problem) -> Callable[[Observations], Flags]:
    """Gives the action masks of a batch of the bare env's observations."""
    masks = dynamics_for(problem).masks
    return lambda observations: masks(observations.astype(np.float64))


def checked_actions(actions: Any, space: Space, count: int) -> Batch:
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
        policy: forms.UserPolicy,
        problem: Problem | Scenario,
        deterministic: bool | None = None,
        space: Space | None = None,
        way: Way = IN_BATCHES,
    ) -> None:
        if not (hasattr(policy, "predict") or callable(policy) or isinstance(policy, Mapping)):
            raise TypeError(
                "a policy has a predict method, is a function of observations, or is a table of "
                f"them, not {policy!r}"
            )
        problem = problem_of(problem)
        self._policy, self._way = policy, way
        self.space: Space = problem.action_space if space is None else space
        self.deterministic = forms.preferred_mode(policy, deterministic)
        self._keywords = forms.keywords_of(policy) | ({"action_masks"} if way.masked else set())
        self._state_name = way.state or forms.state_parameter(policy)
        self._first_state = forms.spare_parameters(policy).get(self._state_name or "")
        self.masked = "action_masks" in self._keywords
        self._masks = masker_of(problem) if self.masked else None
        self._table = answers.Table(policy, self.space) if forms.is_table(policy) else None
        self._is_function = not (hasattr(policy, "predict") or forms.is_module(policy))
        #: For each row that is asked on its own, or else for the batch.
        self._states: dict[int, object] = {}
        if hasattr(policy, "check_fits"):
            policy.check_fits(problem.scenario)
        theirs = getattr(policy, "action_space", None)
        if isinstance(theirs, Space) and theirs != self.space:
            if space is None and isinstance(problem.scenario, Scenario):
                require_as_many_relays(policy, problem.scenario)
            needs = "the scenario needs" if space is None else "the wrapped env needs"
            raise ValueError(f"the policy acts in {theirs}, and {needs} {self.space}")

    @property
    def has_state(self) -> bool:
        return any(state is not None for state in self._states.values())

    def __call__(self, seen: Batch, masks: Flags | None = None, starts: Flags | None = None) -> Any:
        """The actions, which are yet to be checked."""
        return answers.actions_of(self.answer(seen, masks, starts), self.deterministic)

    def answer(self, seen: Any, masks: Flags | None = None, starts: Flags | None = None) -> Answer:
        count = batches.size(seen)
        if self._masks and masks is None:
            masks = self._masks(seen)
        if starts is None and "episode_start" in self._keywords:
            starts = np.full(count, not self._states)
        question = seen, masks, starts
        if self._way.takes == "batch":
            return self._answer(question, 0)
        if count == 1:
            return self._answer_one(question, 0)
        rows = (batches.rows(question, slice(row, row + 1)) for row in range(count))
        return answers.joined([self._answer_one(each, lane) for lane, each in enumerate(rows)])

    def _answer_one(self, question: Question, lane: int) -> Answer:
        """The answer about one observation, as a batch of one."""
        if isinstance(answer := self._answer(question, lane), answers.Indirect):
            return answer
        if self.space.shape is None:  # a dict or a tuple of spaces
            return batches.stacked([answer]) if self._way.takes == "single" else answer
        return answers.as_array(answer).reshape(1, *self.space.shape)

    def _answer(self, question: Question, lane: int) -> Answer:
        state, single = self._states.get(lane), self._way.takes == "single"

        def ask(rows: slice) -> Any:
            seen, masks, starts = question if rows == slice(None) else batches.rows(question, rows)
            seen, masks = batches.rows((seen, masks), 0) if single else (seen, masks)
            return self._ask((seen, masks, starts), state)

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
        if self._state_name and len(parts := answers.parts_of(answer)) > 1:
            answer, self._states[lane] = parts[:-1] if len(parts) > 2 else parts[0], parts[-1]
        if self._is_function or self.space.shape is None:
            return answer
        count = batches.size(question[0])
        return answers.read_answer(answer, self.space, count, single, self._way.only_scores)

    def _ask(self, question: Question, state: object) -> object:
        (seen, masks, starts), policy = question, self._policy
        if self._table is not None:
            return self._table.ask(seen)
        known: dict[str, object] = {
            "deterministic": self.deterministic,
            "episode_start": starts,
            "action_masks": masks,
        }
        given = {name: known[name] for name in self._keywords}
        if self._state_name:
            given[self._state_name] = self._first_state if state is None else state
        method: Any = getattr(policy, "predict", policy)
        # SB3's `predict`, which has a state, takes arrays also where it is a module's.
        if forms.is_module(policy) and (method is policy or self._state_name != "state"):
            return _ask_module(policy, lambda inputs: method(inputs, **given), seen)
        return method(seen, **given)


def _ask_module(module: "Module", call: Callable[[Batch], T], seen: Batch) -> T:
    """With tensors, and without gradients."""
    torch = sys.modules["torch"]
    like = next((x for x in module.parameters() if x.is_floating_point()), torch.zeros(0))

    def tensor(array: np.ndarray) -> object:
        dtype = like.dtype if array.dtype.kind == "f" else None
        return torch.tensor(array, dtype=dtype, device=like.device)

    with torch.no_grad():
        try:
            return call(batches.mapped(tensor, seen))
        except NotImplementedError:
            raise TypeError(
                f"the policy {type(module).__name__} has no forward: give the part of it that "
                "acts, such as its actor, or a function that calls it"
            ) from None
        except Exception as error:
            try:  # it may be written for arrays
                return call(seen)
            except Exception:
                raise error from error.__cause__


def blamed(ask: Callable[[slice], T], observations: Batch, again: bool = True) -> T:
    """ask(rows) for the whole batch. An error keeps its type, and gets a note of what was asked.

    Unless the policy has a state, it may be asked `again` to find the observation at fault.
    """
    try:
        return ask(slice(None))
    except Exception as error:
        count = batches.size(observations)
        rows = _first_failure(ask, count) if again else range(count)
        shown = batches.mapped(_text, batches.rows(observations, rows[0]))
        error.add_note(
            f"The policy was asked about the observation {shown}."
            if len(rows) == 1
            else f"The policy was asked about {len(rows)} observations at once, first {shown}."
        )
        raise


def _first_failure(ask: Callable[[slice], object], count: int) -> range:
    """By bisection, until one row is left or neither half fails."""
    rows = range(count)
    while len(rows) > 1:
        for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
            try:
                ask(slice(half.start, half.stop))
            except Exception:
                rows = half
                break
        else:
            break
    return rows


def _text(numbers: np.ndarray) -> str:
    return "[" + ", ".join(f"{number:.7g}" for number in np.ravel(numbers).astype(float)) + "]"
