"""What an agent knows of its `System`: enough to act, and to be saved, without the class."""

import json
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
from gymnasium import spaces

from relay_gym.declared.layout import text_of
from relay_gym.declared.problem import SystemProblem
from relay_gym.kinds import problem_from_json
from relay_gym.problem import Problem
from relay_gym.support.origins import warn


@dataclass(frozen=True)
class SystemRecord:
    """A system by name, and the meaning of its observations and actions.

    Attributes:
        system, fields, version: As in `Problem.to_json`.
        actions: The text of each.
        low, high: The bounds of the observation.
        folder: Where the agent was loaded from.
    """

    system: str
    fields: dict[str, object]
    version: int
    observation_names: list[str]
    actions: list[str]
    low: list[float]
    high: list[float]
    folder: Path | None = field(default=None, compare=False)

    @classmethod
    def of(cls, problem: SystemProblem) -> Self:
        return cls(
            **json.loads(problem.to_json()),
            observation_names=list(problem.layout.observation_names),
            actions=list(map(text_of, problem.layout.actions)),
            low=problem.observation_space.low.tolist(),
            high=problem.observation_space.high.tolist(),
        )

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.fields.items())
        return f"{self.system.rpartition(':')[2]}({fields})"

    def stored(self) -> dict[str, object]:
        return {name: value for name, value in asdict(self).items() if name != "folder"}

    @property
    def observation_space(self) -> spaces.Box:
        return spaces.Box(np.array(self.low, np.float32), np.array(self.high, np.float32))

    @property
    def action_space(self) -> spaces.Discrete:
        return spaces.Discrete(len(self.actions))

    def check_fits(self, problem: Problem) -> None:
        if not isinstance(problem, SystemProblem):
            raise ValueError(f"the agent was trained on the system {self!r}, not on a Scenario")
        other = self.of(problem)
        for what in ("observation_names", "actions"):
            if (mine := getattr(self, what)) != (theirs := getattr(other, what)):
                raise ValueError(
                    f"the agent was trained with the {what} ({', '.join(mine):.200}), and "
                    f"{problem.layout.name} has ({', '.join(theirs):.200})"
                )

    def imported(self, identity: str | None) -> Problem:
        """The system from its class as that is now. Warns if it no longer has this identity."""
        try:
            if self._lies_in_the_folder():
                raise ValueError("its class is in the agent's folder, where no code is run")
            problem = problem_from_json(json.dumps(self.stored()))
        except ValueError as error:
            raise ValueError(
                f"the agent's system {self!r} is not at hand: {error}. The agent still acts: make "
                "the system yourself, and give both, as in evaluate(agent, system) or "
                "'relay-gym evaluate file.py:Class AGENT'"
            ) from None
        if problem.identity() != identity:
            warn(f"{self.system} has changed since the agent was trained")
        return problem

    def _lies_in_the_folder(self) -> bool:
        place = self.system.strip().rpartition(":")[0]
        if self.folder is None or place in sys.modules:
            return False
        if place.endswith(".py"):
            return Path(place).expanduser().resolve().is_relative_to(self.folder)
        paths = (Path(root, *place.split(".")) for root in [".", *sys.path])
        return any(path.resolve().is_relative_to(self.folder) for path in paths)
