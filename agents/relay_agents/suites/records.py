"""What the suite keeps of one run, and what the sums of its learning say about the limits."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from relay_agents.report.losses import CostlyState
from relay_agents.results.records import Interval, Unbounded, from_plain
from relay_agents.suites.tasks import BY_OUTAGE, limits_of, scenario_of
from relay_baselines.recording import limits
from relay_gym.support.json_text import parse_json

#: A run that takes fewer or more steps than this share of its budget is off that budget.
NEAR_BUDGET = 0.05
#: benchmarks/shipped.py writes it, so that opening results solves no fixed task.
OPTIMAL_COSTS = "optimal_costs.json"
#: The picture in the folder of a run.
MAP = "map.png"


class Mark(NamedTuple):
    """Sums over all slots from the start of learning, in bits and in linear power."""

    steps: int
    regret: float
    delivered: float
    queue: float
    power: float

    @property
    def means(self) -> dict[str, float]:
        steps = max(self.steps, 1)
        return {name: getattr(self, name) / steps for name in ("delivered", "queue", "power")}


@dataclass(frozen=True, kw_only=True)
class Final:
    """The score of the policy that a learner returned.

    Attributes:
        throughput: Its objective. In the challenge's rare events, that is its outage.
        excess: For each limit, the share by which it is passed; negative where it holds.
        bound: Whether the shares are of a bound, since the optimum sees more than the agent.
        mode: "deterministic" or "sampled" where the policy has both, else "".
        error: `Metrics.error`.
        outage_ratio_ci: Its 95% interval, where it makes the score and was sampled.
        reading: The line on how the policy was read. Early results lack it.
        score: In the challenge, that of its objective, whether or not it keeps the limits.
    """

    throughput: float
    share_of_optimum: float
    outage_ratio: float | None
    excess: dict[str, Unbounded]
    keeps_limits: bool
    bound: bool
    mode: str
    simulated: bool
    error: Unbounded
    outage_ratio_ci: Interval = None
    reading: str = ""
    score: float | None = None


@dataclass(frozen=True, kw_only=True)
class SuiteRun:
    """It has a `final` score, or the reason why it was `skipped`, or an `error`.

    Attributes:
        learner: What the user wrote.
        priced: Whether the learner asked for the optimal prices.
        marks: The course of its learning. The last one holds the totals.
        warnings: What scoring said of its policy.
        logged: By name, the values that the learner logged, each after its count of steps.
        curve: The scores of policies that the learner yielded, each after its count of steps.
        costliest: Where its final policy loses most. Its `folder` has the map.
    """

    learner: str
    label: str
    task: str
    seed: int
    priced: bool = False
    marks: list[Mark] = field(default_factory=list)
    final: Final | None = None
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    skipped: str | None = None
    error: str | None = None
    point: int = 0
    folder: str | None = None
    logged: dict[str, list[tuple[int, float | None]]] = field(default_factory=dict)
    curve: list[tuple[int, float]] = field(default_factory=list)
    costliest: list[CostlyState] = field(default_factory=list)

    @property
    def total(self) -> Mark:
        return self.marks[-1] if self.marks else Mark(0, 0.0, 0.0, 0.0, 0.0)

    def marks_until(self, steps: int) -> list[Mark]:
        """The course of its first `steps` steps. A last mark that it lacks is interpolated."""
        if self.total.steps <= steps:
            return self.marks
        if self.marks[0].steps > (1 + NEAR_BUDGET) * steps:  # learning is far from linear there
            return []
        counts, *sums = np.transpose([Mark(0, 0.0, 0.0, 0.0, 0.0), *self.marks])
        last = Mark(steps, *(float(np.interp(steps, counts, each)) for each in sums))
        return [*(mark for mark in self.marks if mark.steps < steps), last]

    def mark_at(self, steps: int) -> Mark | None:
        """The sums over its first `steps` steps. None if it stopped well short, as few steps would
        pass for a low regret."""
        marks = self.marks_until(steps)
        return marks[-1] if marks and marks[-1].steps >= (1 - NEAR_BUDGET) * steps else None

    @property
    def score(self) -> float:
        """A run that fails or ends over a limit has at most 0. Only the challenge's can be less."""
        if self.final is not None and self.final.score is not None:
            return self.final.score if self.final.keeps_limits else min(self.final.score, 0.0)
        if self.final is None or not self.final.keeps_limits:
            return 0.0
        if self.task == BY_OUTAGE and self.final.outage_ratio is not None:
            return 1 / max(self.final.outage_ratio, 1.0)
        return min(self.final.share_of_optimum, 1.0)

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "SuiteRun":
        final = stored["final"] and from_plain(Final, stored["final"])
        return from_plain(cls, stored, marks=[Mark(*each) for each in stored["marks"]], final=final)


@functools.cache
def optimal_costs(task: str) -> dict[str, limits.OptimalCost]:
    stored = parse_json((resources.files("relay_agents.suites") / OPTIMAL_COSTS).read_bytes())
    if task not in stored and limits_of(task):
        return limits.optimal_costs(scenario_of(task))
    return {name: limits.OptimalCost(**cost) for name, cost in stored.get(task, {}).items()}


def sampling_floor(task: str, steps: int) -> float:
    """The optimum's mean constrained regret in so many steps."""
    return limits.sampling_floor(optimal_costs(task).values(), steps)


def constrained_regret(mark: Mark, task: str) -> float:
    prices = {name: cost.price for name, cost in optimal_costs(task).items()}
    return mark.regret + limits.worth(prices, _summed_costs(mark, task))


def violation(mark: Mark, task: str) -> dict[str, float]:
    return {name: max(cost, 0.0) for name, cost in _summed_costs(mark, task).items()}


def excess(mark: Mark, task: str) -> dict[str, float]:
    """For each limit of a task, the share by which the slots up to a mark pass it."""
    return {name: limit.excess(limit.level(mark.means)) for name, limit in limits_of(task).items()}


def _summed_costs(mark: Mark, task: str) -> dict[str, float]:
    return {name: mark.steps * limit.cost(mark.means) for name, limit in limits_of(task).items()}
