"""The kinds of `Problem`, and the way to one from whatever a user gives."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from gymnasium import spaces

from relay_gym.channels.identity import channel_digest
from relay_gym.dynamics import dynamics_of
from relay_gym.problem import Limit, Objective, Problem
from relay_gym.scenario import Scenario, as_scenario, without_prices


def problem_of(source: object) -> Problem:
    """The problem of a `Scenario`, an ID, a file, a mapping of fields or an env."""
    return source if isinstance(source, Problem) else ScenarioProblem(as_scenario(source))


@dataclass(frozen=True)
class ScenarioProblem(Problem):
    """Relaying as in the paper: the most throughput, within a mean delay and a mean power."""

    scenario: Scenario

    measures = ("delivered", "queue", "power", "dropped")
    objective = Objective("throughput", "delivered", unit="bits per slot")

    @property
    def observation_space(self) -> spaces.Box:
        return dynamics_of(self.scenario).observation_space

    @property
    def action_space(self) -> spaces.Discrete | spaces.Box:
        return dynamics_of(self.scenario).actions.space

    @functools.cached_property
    def limits(self) -> Mapping[str, Limit]:
        return {each.name: each.of(self.scenario) for each in self.scenario.limits}

    @property
    def prices(self) -> Mapping[str, float]:
        return {each.name: getattr(self.scenario, each.price) for each in self.scenario.limits}

    def priced(self, prices: Mapping[str, float]) -> Self:
        return self.replace(**{each.price: prices[each.name] for each in self.scenario.limits})

    def unpriced(self) -> Self:
        return type(self)(without_prices(self.scenario))

    def fields(self) -> dict[str, object]:
        return self.scenario.to_dict()

    def changes(self) -> dict[str, object]:
        return self.scenario.changes()

    def replace(self, **fields: object) -> Self:
        return type(self)(self.scenario.replace(**fields))

    def to_json(self) -> str:
        return self.scenario.to_json()

    def references(self) -> list[str]:
        return [self.scenario.fading] if ":" in self.scenario.fading else []

    def data_files(self) -> dict[str, Path]:
        trace = self.scenario.trace
        return {} if trace is None else {"trace": Path(trace).expanduser().absolute()}

    def identity(self) -> str:
        return channel_digest(self.scenario)
