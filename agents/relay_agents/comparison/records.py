"""What a comparison keeps of each scenario and each run."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relay_agents.results.records import from_plain
from relay_agents.results.scoring import Reference, Score
from relay_agents.results.stored_system import StoredSystem
from relay_agents.storage.metrics import read_metrics
from relay_gym import Scenario, System
from relay_gym.kinds import problem_of
from relay_gym.problem import Problem

LAST = "last checkpoint"
# These have a schedule, and so no chain: what was not simulated is by formula.
_SCHEDULED = ("conventional_1", "conventional_2", "conventional_delay")


@dataclass(frozen=True)
class Point:
    """One scenario of the job.

    Attributes:
        value: The swept field's value here. Of several fields, a tuple of their values.
        scenario: The `Scenario` or `System`. Loaded results have a `StoredSystem` for the latter.
        problem: Its fields, objective and limits, as they were in the job.
        allowance: The share by which a score may pass a limit and keep it.
        frontier: The optimum as (delay, throughput) under other delay limits.
        left_out: The baselines that were wanted and cannot run here, each with the reason.
        doubts: The warnings about its trace, and that an earlier point is the same system. The
            first point also has those on the points that the sweep left out.
        why_hard: What makes a delay limit hard to keep on its trace.
        rules: The optimal policy in words, where `Solution.table` has them.
    """

    value: object
    scenario: Any = field(compare=False)
    reference: Reference
    allowance: float
    frontier: list[tuple[float, float]]
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    why_hard: str | None = None
    rules: str | None = None
    problem: Problem = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", as_stored(self.scenario))

    def share(self, objective: float) -> float | None:
        """A policy's share of the reference."""
        share = self.problem.objective.share(objective, self.reference.throughput)
        return share if self.reference.known and share != math.inf else None

    def gap(self, objective: float) -> float | None:
        """How much worse a policy is than the reference."""
        gap = self.problem.objective.gap(objective, self.reference.throughput)
        return gap if self.reference.known else None

    def is_held_out(self, train_part: tuple[float, float] | None) -> bool:
        """Whether it is scored on other rows than those that were trained on."""
        return train_part is not None and train_part != self.problem.fields()["trace_part"]

    def stored(self) -> dict[str, object]:
        own = {name: value for name, value in vars(self).items() if name != "problem"}
        return own | {"scenario": self.problem}

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Point":
        reference, text = stored["reference"], json.dumps(stored["scenario"])
        scenario = (
            StoredSystem(text) if "system" in stored["scenario"] else Scenario.from_json(text)
        )
        if reference["throughput"] is None:  # there is no bound
            reference = reference | {"throughput": problem_of(scenario).objective.sign * math.inf}
        unlimited = isinstance(scenario, Scenario) and not (
            scenario.buffer_size or scenario.max_delay
        )
        by_theorem = unlimited and reference["proved"]
        optimum = reference["optimum"] and read_metrics(reference["optimum"], by_theorem)
        reference, value = Reference(**reference | {"optimum": optimum}), stored["value"]
        return from_plain(cls, stored, value=_tupled(value), scenario=scenario, reference=reference)


@dataclass(frozen=True)
class Step:
    """One checkpoint of a learning curve, as training scored it on its own rows or fading."""

    steps: int
    seconds: float
    throughput: float
    feasible: bool
    chosen: bool


@dataclass(frozen=True, kw_only=True)
class Run:
    """One policy in one scenario, with one seed if it was trained.

    Attributes:
        policy: What the user wrote.
        score: The score that ranks it. None if the run failed, and `error` then says why.
        details: Further scores of a learned policy: "deterministic", "sampled", "last checkpoint".
        needs: The scenario fields that were changed for it.
        folder: Where its picture and its trained agent are, within the job's folder.
    """

    point: int
    policy: str
    kind: str
    label: str
    seed: int | None = None
    score: Score | None = None
    details: dict[str, Score] = field(default_factory=dict)
    needs: dict[str, object] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    history: list[Step] = field(default_factory=list)
    training_seconds: float | None = None
    folder: str | None = None
    error: str | None = None

    @classmethod
    def read(cls, stored: Mapping[str, Any], held_out: bool = False) -> "Run":
        """`held_out` says that the job scored on other rows of its trace than it trained on."""
        by_formula = stored["kind"] == "baseline" and stored["policy"].startswith(_SCHEDULED)
        score = stored["score"] and _read_score(stored["score"], by_formula)
        details = {
            name: _read_score(each, on_training_rows=held_out and name == LAST)
            for name, each in stored["details"].items()
        }
        return from_plain(cls, stored, score=score, details=details)


def as_stored(scenario: object) -> Problem:
    problem = problem_of(scenario)
    return StoredSystem.of(problem) if isinstance(problem.scenario, System) else problem


def _tupled(value: object) -> object:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _read_score(stored: Any, by_formula: bool = False, on_training_rows: bool = False) -> Score:
    """The keywords fill in what early files do not say."""
    metrics = read_metrics(stored["metrics"], by_formula)
    on_training_rows = stored.get("on_training_rows", on_training_rows)
    return Score(metrics, stored["why_simulated"], on_training_rows, stored.get("reading", ""))
