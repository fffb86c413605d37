"""A system as results remember it. They open without its class, and no later edit changes them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, Self

from relay_agents.results.records import plain
from relay_gym.declared.problem import FORMAT_VERSION, NOT_STORED
from relay_gym.problem import Limit, Objective, Problem
from relay_gym.support.checks import unreadable


@dataclass(frozen=True)
class StoredSystem(Problem):
    """It has the fields, the objective and the limits, and cannot run."""

    text: str

    def __post_init__(self) -> None:
        stored = json.loads(self.text)
        if stored["version"] > FORMAT_VERSION:
            raise unreadable("the system", stored["version"], FORMAT_VERSION)
        vars(self).update(scenario=self, objective=Objective(*stored["objective"]))

    @classmethod
    def of(cls, problem: Problem) -> Self:
        stored = json.loads(problem.to_json())
        stored["unchanged"] = [name for name in problem.fields() if name not in problem.changes()]
        stored |= plain({"objective": problem.objective, "limits": problem.limits})
        return cls(json.dumps(stored))

    @property
    def limits(self) -> Mapping[str, Limit]:
        return {name: Limit(**each) for name, each in json.loads(self.text)["limits"].items()}

    def fields(self) -> dict[str, object]:
        """Those that JSON cannot hold come as text."""
        stored = json.loads(self.text)
        shown = {name: _shown(value) for name, value in stored["fields"].items()}
        return shown | {name: "default" for name in stored["unchanged"] if name not in shown}

    def changes(self) -> dict[str, object]:
        unchanged = json.loads(self.text)["unchanged"]
        return {name: value for name, value in self.fields().items() if name not in unchanged}

    def unpriced(self) -> Self:
        return self

    def to_json(self) -> str:
        return self.text

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError("results hold only a system's fields: make it from its class and fields()")

    observation_space = action_space = prices = property(_refuse)
    priced = replace = references = data_files = identity = _refuse


def _shown(value: Any) -> object:
    if isinstance(value, list):
        return tuple(map(_shown, value))
    return value.get(NOT_STORED, value) if isinstance(value, dict) else value
