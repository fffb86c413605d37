"""The kinds of `Problem`, and the way to one from whatever a user gives."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from relay_gym.channels.identity import channel_digest
from relay_gym.declared.names import is_system, system_class, system_of
from relay_gym.declared.problem import FORMAT_VERSION, NOT_STORED, SystemProblem
from relay_gym.declared.system import System
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.base import Dynamics
from relay_gym.problem import Limit, Objective, Problem
from relay_gym.scenario import Scenario, as_scenario, without_prices
from relay_gym.scenario.ids import registered_fields, spec_of
from relay_gym.support import Flags, checks
from relay_gym.support.json_text import parse_json


def problem_of(source: object, fields: Mapping[str, Any] | None = None) -> Problem:
    """The problem of a `Scenario`, a `System`, an ID, a file, a mapping of fields or an env.

    `fields` change some of its own.
    """
    fields = dict(fields or {})
    if isinstance(source, str) and "system" in getattr(spec_of(source), "kwargs", ()):
        source = registered_fields(source)
    if isinstance(source, Mapping) and "system" in source:
        fields = {**source, **fields}
        source = fields.pop("system")
    if is_system(source):
        own = getattr(system_class(source), "__dataclass_fields__", ())
        prices = {x: fields.pop(x) for x in list(fields) if x.endswith("_price") and x not in own}
        return SystemProblem(system_of(source, fields)).replace(**prices)
    found = source if isinstance(source, Problem) else _of_env(source)
    found = found or ScenarioProblem(as_scenario(source))
    return found.replace(**fields) if fields else found


def _of_env(source: object) -> Problem | None:
    """That of a system's env. It stays as it was when the env was made."""
    env = getattr(source, "unwrapped", source)
    found = [getattr(env, "problem", None)]
    if found == [None] and hasattr(env, "get_attr"):  # vector envs made of single ones
        found = [x for x in env.get_attr("scenario") if isinstance(x, System)]
        found = list(env.get_attr("problem")) if found else [None]
    if not isinstance(first := found[0], SystemProblem):
        return None
    for other in found:
        if problem_of(other).unpriced() != first.unpriced():
            raise ValueError(
                f"the copies of the vector env differ ({first!r} and {other!r}), so it has no one "
                "system: give them one at a time"
            )
    return first


def problem_from_json(text: str) -> Problem:
    """The inverse of `Problem.to_json`. It imports the class of a system, and so runs its code."""
    stored = parse_json(text)
    if not (isinstance(stored, dict) and "system" in stored):
        return ScenarioProblem(Scenario.from_json(text))
    if (version := checks.whole(1)("version", stored.get("version"))) > FORMAT_VERSION:
        raise checks.unreadable("the system", version, FORMAT_VERSION)
    for name, value in stored["fields"].items():
        if NOT_STORED in json.dumps(value):
            raise ValueError(f"JSON could not hold {name} of {stored['system']}: give the system")
    return problem_of(checks.TEXT("system", stored["system"]), stored["fields"])


def dynamics_for(source: object) -> Dynamics:
    problem = problem_of(source)
    if isinstance(problem, SystemProblem):
        return problem.dynamics
    return dynamics_of(as_scenario(problem))


def action_masks(scenario: object, observations: ArrayLike) -> Flags:
    """Which discrete actions are worth taking, for one observation or a batch.

    A `System` says so in its `allowed`. In a `Scenario`, an action is masked only if it wastes the
    slot and another is at least as good, so some action is always open and the optimum is never cut
    off. Under a limit or a deadline, or with an unlimited buffer, the optimum may refuse a packet
    on purpose, so there a way to stay silent is left open. In a network that way is the second hop
    of the first relay that cannot send. Outdated link states mask nothing.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
        observations: One of the env's observations, or a batch.
    """
    return dynamics_for(scenario).masks(np.asarray(observations, np.float64))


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
