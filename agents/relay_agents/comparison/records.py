"""What a comparison keeps of each scenario and each run, and its strict JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relay_agents.comparison.scoring import Reference, Score
from relay_gym import Metrics, Scenario


@dataclass(frozen=True)
class Point:
    """One scenario of the job.

    Attributes:
        value: The swept field's value here.
        allowance: The share by which a score may pass a limit and keep it.
        frontier: The optimum as (delay, throughput) under other delay limits.
    """

    value: Any
    scenario: Scenario
    reference: Reference
    allowance: float
    frontier: list[tuple[float, float]]

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Point":
        reference = stored["reference"]
        optimum = reference["optimum"] and read_metrics(reference["optimum"])
        return cls(
            stored["value"],
            Scenario.from_json(json.dumps(stored["scenario"])),
            Reference(**reference | {"optimum": optimum}),
            stored["allowance"],
            [(delay, throughput) for delay, throughput in stored["frontier"]],
        )


@dataclass(frozen=True)
class Step:
    """One checkpoint of a learning curve, as training scored it."""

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
        folder: Where its policy map and its trained agent are, within the job's folder.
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
    def read(cls, stored: Mapping[str, Any]) -> "Run":
        nested = {
            "score": stored["score"] and _read_score(stored["score"]),
            "details": {name: _read_score(score) for name, score in stored["details"].items()},
            "history": [Step(**step) for step in stored["history"]],
        }
        return cls(**{**stored, **nested})


def _read_score(stored: Mapping[str, Any]) -> Score:
    return Score(read_metrics(stored["metrics"]), stored["why_simulated"])


def read_metrics(stored: Mapping[str, Any]) -> Metrics:
    fields = dict(stored)
    for name, value in stored.items():
        if name in ("delay", "mean_queue"):
            fields[name] = _or_infinite(value)
        elif isinstance(value, list):
            fields[name] = tuple(map(_or_infinite, value))
    return Metrics(**fields)


def _or_infinite(value: float | None) -> float:
    return math.inf if value is None else value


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
