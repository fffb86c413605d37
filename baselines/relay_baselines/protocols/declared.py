"""The baselines of a declared system: its own rules, its optimum, and a random policy."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from relay_baselines.baseline import Baseline
from relay_gym import System
from relay_gym.declared.layout import Layout, hidden_of
from relay_gym.declared.rules import Remembered, drawn, require_same_meaning
from relay_gym.declared.table import Finder, Table
from relay_gym.kinds import problem_of
from relay_gym.simulation.reading import reading_of
from relay_gym.support import Floats, Indices, Observations


class SystemBaseline(Baseline):
    """It reads observations of this `layout`, which may show more than its system does."""

    def __init__(
        self,
        name: str,
        label: str,
        system: Any,
        layout: Layout,
        probabilities: Callable[[Observations], Floats],
    ) -> None:
        self.name, self.label, self.scenario, self.settings = name, label, system, {}
        self.needs = {"hidden": layout.hidden} if layout.hidden != hidden_of(system) else {}
        self.scheduled, self._theory, self._rng = False, None, np.random.default_rng(0)
        self._layout, self._probabilities = layout, probabilities

    @property
    def sees_more(self) -> bool:
        return bool(self.needs)

    def action_probabilities(self, observations: ArrayLike) -> Floats:
        """For a batch of observations, the probability of each action."""
        self.check_shape(batch := np.atleast_2d(np.asarray(observations, np.float32)))
        return self._probabilities(batch)

    def actions(self, observations: ArrayLike, slots: ArrayLike, rng: Generator) -> Indices:
        probabilities = self.action_probabilities(observations)
        return drawn(probabilities, rng.random(len(probabilities)))

    def check_shape(self, shown: np.ndarray) -> None:
        names = self._layout.observation_names
        if shown.ndim not in (1, 2) or shown.shape[-1] != len(names):
            hint = ": it sees the hidden fields, so make the env with hidden=()" * self.sees_more
            raise ValueError(
                f"the policy takes observations of {len(names)} numbers ({', '.join(names)}), and "
                f"not of shape {shown.shape}{hint}"
            )

    def shown_in(self, scenario: Any) -> Any:
        is_system = isinstance(problem_of(scenario).scenario, System)
        return scenario.replace(**self.needs) if self.needs and is_system else scenario

    def check_fits(self, scenario: Any) -> None:
        require_same_meaning(self._layout, self.shown_in(scenario))

    def acts_natively_in(self, scenario: Any) -> bool:
        return False

    def formula_in(self, scenario: object) -> None:
        return None


class ByTable:
    """The probabilities of the actions, from those of each choice of a table."""

    def __init__(self, layout: Layout, table: Table, policy: Any) -> None:
        self._layout, self._finder, self._policy = layout, Finder(layout, table), policy

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __call__(self, observations: Observations) -> Floats:
        states, conditions = self._finder(self._layout.levels_in(observations))
        return np.asarray(self._policy[:, conditions, states].T)


def own_rule(system: System, name: str) -> SystemBaseline:
    """One of the system's `baselines`."""
    policy = system.policy(system.baselines()[name])
    reading = reading_of(policy, problem_of(system), None)
    if reading.memory or not np.array_equal(_answers(policy, reading), _answers(policy, reading)):
        raise ValueError(
            f"the baseline {name} has memory or randomness of its own: a rule that tosses a coin "
            "returns a dict of probabilities by action"
        )
    return SystemBaseline(
        name, name, system, Layout(system), Remembered(policy.action_probabilities)
    )


def _answers(policy: Any, reading: Any) -> Floats:
    """A rule that fails in play is asked about nothing here, and raises its error when scored."""
    return reading.episode and policy.action_probabilities(reading.episode.observations)


def random(system: System) -> SystemBaseline:
    layout = Layout(system)
    uniform = _Always(np.full(len(layout.actions), 1 / len(layout.actions)))
    return SystemBaseline("random", "Random action", system, layout, uniform)


def constant_actions(system: System) -> list[SystemBaseline]:
    """For each action, the policy that always takes it."""
    layout = Layout(system)
    return [
        SystemBaseline("constant", f"Always {action}", system, layout, _Always(only))
        for action, only in zip(layout.actions, np.eye(len(layout.actions)), strict=True)
    ]


class _Always:
    def __init__(self, probabilities: Floats) -> None:
        self._probabilities = probabilities

    def __call__(self, observations: Observations) -> Floats:
        return np.tile(self._probabilities, (len(observations), 1))
