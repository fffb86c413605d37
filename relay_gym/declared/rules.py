"""The user's code that reads an observation by its fields: rules, and the action masks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from relay_gym.declared.laws import Law, Levels
from relay_gym.declared.layout import Layout
from relay_gym.declared.slots import Slots
from relay_gym.support import Flags, Floats, Indices, Observations

#: rule(s) gives an item of `actions`, or the probabilities of some as a dict or a law.
Rule = Callable[[Any], Any]

_MOST_REMEMBERED = 10**6


class _Reader:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._slots = layout, Slots(layout, layout.hidden)

    def _ask(self, name: str, function: Callable[..., Any], levels: list[int], *more: int) -> Any:
        layout = self._layout
        try:
            return function(self._slots.fields(levels), *(layout.actions[at] for at in more))
        except Exception as error:
            raise self._slots.fault(error, name, layout.shown(levels), *more) from error


class RuleOfFields(_Reader):
    """What `System.policy` gives. Its coins are its own, so `deterministic` does not apply."""

    def __init__(self, layout: Layout, rule: Rule) -> None:
        if not callable(rule):
            raise ValueError(f"a rule is a function of s that gives an action, not {rule!r}")
        super().__init__(layout)
        self.rule, self.action_space = rule, spaces.Discrete(len(layout.actions))
        listed = reversed(list(enumerate(layout.actions)))
        self._numbers = {action: at for at, action in listed if isinstance(action, Hashable)}

    def rebound(self, system: object) -> "RuleOfFields":
        """The same rule for another system, whose fields and actions may have other ranges."""
        own, layout = self._layout, Layout(system)
        # A file that is imported twice has two copies of an Enum, which are equal only as text.
        items = [*own.actions, *(x for cell in own.cells if cell.law for x in cell.values)]
        known = {repr(item): item for item in items}

        def as_known(items: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(known.get(repr(item), item) for item in items)

        layout.actions = as_known(layout.actions)
        layout.cells = [x._replace(values=as_known(x.values)) if x.law else x for x in layout.cells]
        return RuleOfFields(layout, self.rule)

    def check_fits(self, problem: object) -> None:
        require_same_meaning(self._layout, problem)

    def action_probabilities(self, observations: ArrayLike) -> Floats:
        levels = self._layout.levels_in(np.atleast_2d(observations)).tolist()
        probabilities = np.zeros((len(levels), len(self._layout.actions)))
        for row, own in enumerate(levels):
            for action, probability in self._ask("the rule", self._answer, own):
                probabilities[row, action] += probability
        return probabilities

    def predict(self, observation: ArrayLike, *_: object, **__: object) -> tuple[Indices, None]:
        """SB3's `predict`, for one observation or a batch."""
        probabilities = self.action_probabilities(observation)
        actions = probabilities.argmax(axis=1)
        if probabilities.max(axis=1).min() < 1:
            # The global generator is one that `simulate` seeds.
            actions = drawn(probabilities, np.random.random(len(actions)))  # noqa: NPY002
        return actions if np.ndim(observation) == 2 else actions[0], None

    def _answer(self, fields: object) -> list[tuple[int, float]]:
        answer = self.rule(fields)
        if isinstance(answer, Hashable) and not isinstance(answer, Law):
            return [(self._number(answer), 1.0)]
        if isinstance(answer, Law | Mapping) and answer not in self._layout.actions:
            values, chances, _ = (answer if isinstance(answer, Law) else Levels(answer)).outcomes()
            return list(zip(map(self._number, values), chances, strict=True))
        return [(self._number(answer), 1.0)]

    def _number(self, action: object) -> int:
        if isinstance(action, Hashable) and action in self._numbers:
            return self._numbers[action]
        if action not in (actions := self._layout.actions):
            raise ValueError(f"it gives {action!r}, which is none of the actions {actions!r:.200}")
        return actions.index(action)


def drawn(probabilities: Floats, uniform: Floats) -> Indices:
    """An action for each row."""
    below = probabilities.cumsum(axis=1)
    return np.asarray((below <= uniform[:, None] * below[:, -1:]).sum(axis=1))


def require_same_meaning(own: Layout, system: Any) -> None:
    """Refuse a problem whose observations or actions mean something else. Other values pass."""
    if not hasattr(system, "observation_names"):
        raise ValueError(f"the policy was made for {own.name}, and not for {system!r}")
    other = Layout(system)
    for what in ("actions", "observation_names"):
        mine, theirs = getattr(own, what), getattr(other, what)
        if mine != theirs and repr(mine) != repr(theirs):  # see `rebound`
            raise ValueError(
                f"the policy was made for the {what} {mine!r:.200}, and {other.name} has "
                f"{theirs!r:.200}"
            )


class Remembered:
    """A pure function that has a row for each of a batch of observations, asked once about each."""

    def __init__(self, function: Callable[[Observations], Any]) -> None:
        self._function, self._known = function, dict[bytes, Any]()

    def __call__(self, observations: ArrayLike) -> Any:
        batch = np.atleast_2d(np.asarray(observations, np.float32))
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        keys = [row.tobytes() for row in batch]
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            self._known |= zip(new, self._function(batch[list(new.values())]), strict=True)
        rows = np.array([self._known[key] for key in keys])
        return rows if np.ndim(observations) == 2 else rows[0]


class Masks(_Reader):
    """`System.allowed`, for a batch of observations."""

    def __call__(self, observations: Observations) -> Flags:
        return np.array(list(map(self._of, self._layout.levels_in(observations).tolist())), bool)

    def _of(self, levels: list[int]) -> list[bool]:
        layout = self._layout
        name, allowed = f"{layout.name}.allowed", layout.system.allowed
        mask = [bool(self._ask(name, allowed, levels, at)) for at in range(len(layout.actions))]
        if not any(mask):
            raise ValueError(f"{name} at {layout.shown(levels)}: it allows no action")
        return mask
