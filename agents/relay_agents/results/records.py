"""What a comparison keeps of each scenario and each run, and its strict JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relay_agents.results.scoring import Reference, Score
from relay_agents.stored_metrics import read_metrics
from relay_gym import Scenario

LAST = "last checkpoint"
MAP, LOSSES = "policy-map.png", "losses.png"  # in the folder of a run
# These have a schedule, and so no chain: what was not simulated is by formula.
_SCHEDULED = ("conventional_1", "conventional_2", "conventional_delay")


@dataclass(frozen=True)
class Point:
    """One scenario of the job.

    Attributes:
        value: The swept field's value here. Of several fields, a tuple of their values.
        allowance: The share by which a score may pass a limit and keep it.
        frontier: The optimum as (delay, throughput) under other delay limits.
        left_out: The baselines that were wanted and cannot run here, each with the reason.
        doubts: The warnings about its trace, and that an earlier point is the same system.
        why_hard: What makes a delay limit hard to keep on its trace.
    """

    value: Any
    scenario: Scenario
    reference: Reference
    allowance: float
    frontier: list[tuple[float, float]]
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    why_hard: str | None = None

    def is_held_out(self, train_part: tuple[float, float] | None) -> bool:
        """Whether it is scored on other rows than those that were trained on."""
        return train_part not in (None, self.scenario.trace_part)

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Point":
        reference = stored["reference"]
        scenario = Scenario.from_json(json.dumps(stored["scenario"]))
        unlimited = scenario.buffer_size is None and scenario.max_delay is None
        by_theorem = unlimited and reference["proved"]
        optimum = reference["optimum"] and read_metrics(reference["optimum"], by_theorem)
        return cls(
            _with_tuples(stored["value"]),
            scenario,
            Reference(**reference | {"optimum": optimum}),
            stored["allowance"],
            [(delay, throughput) for delay, throughput in stored["frontier"]],
            dict(stored.get("left_out", {})),
            list(stored.get("doubts", [])),
            stored.get("why_hard"),
        )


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
    needs: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    history: list[Step] = field(default_factory=list)
    training_seconds: float | None = None
    folder: str | None = None
    error: str | None = None

    @classmethod
    def read(cls, stored: Mapping[str, Any], held_out: bool = False) -> "Run":
        """`held_out` says that the job scored on other rows of its trace than it trained on."""
        by_formula = stored["kind"] == "baseline" and stored["policy"].startswith(_SCHEDULED)
        nested = {
            "score": stored["score"] and _read_score(stored["score"], by_formula),
            "details": {
                name: _read_score(score, on_training_rows=held_out and name == LAST)
                for name, score in stored["details"].items()
            },
            "history": [Step(**step) for step in stored["history"]],
        }
        return cls(**{**stored, **nested})


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _read_score(stored: Any, by_formula: bool = False, on_training_rows: bool = False) -> Score:
    """The keywords fill in what early files do not say."""
    metrics = read_metrics(stored["metrics"], by_formula)
    on_training_rows = stored.get("on_training_rows", on_training_rows)
    return Score(metrics, stored["why_simulated"], on_training_rows, stored.get("reading", ""))


def plain(value: Any) -> Any:
    """A value in JSON's own types. JSON has no infinity, so what is not finite becomes null."""
    if isinstance(value, Scenario):
        return json.loads(value.to_json())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"
