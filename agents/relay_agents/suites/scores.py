"""Every run of a suite, as its report reads them."""

import dataclasses
import functools
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any, Self

import relay_gym
from relay_agents.results.records import plain
from relay_agents.suites import tasks
from relay_agents.suites.records import SuiteRun
from relay_agents.suites.summary import THRESHOLDS, Overall, SuiteRow, overall_of, rows_of
from relay_gym.support.json_text import parse_json

FORMAT, FORMAT_VERSION = "relay-gym suite", 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Scores:
    """What a `SuiteResults` holds.

    Attributes:
        runs: One for each task, learner and seed, in that order.
        steps: The budget of each run.
        slots: The length of a simulation, for a policy that has no exact score.
        shipped: Our own results, to draw beside these, on the same tasks.
        beside: For those shipped results, the budget of the runs that they are compared with.
    """

    runs: list[SuiteRun]
    steps: int
    slots: int
    suite_version: int = tasks.VERSION
    made_by: str = f"relay-gym {relay_gym.__version__}"
    shipped: list["Scores"] = dataclasses.field(default_factory=list)
    beside: int | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        shipped = [dataclasses.replace(each, beside=self.steps) for each in self.shipped]
        object.__setattr__(self, "shipped", shipped)

    @property
    def regret_steps(self) -> int:
        """The figures of learning are over so many steps, so that all are of equal budgets."""
        return self.beside or self.steps

    @functools.cached_property
    def rows(self) -> list[SuiteRow]:
        """One for each task and learner."""
        return rows_of(self.runs, self.regret_steps if self.regret_steps <= self.steps else None)

    @functools.cached_property
    def overall(self) -> list[Overall]:
        """One for each learner."""
        return overall_of(self.runs)

    @property
    def tasks(self) -> list[str]:
        return [*dict.fromkeys(run.task for run in self.runs)]

    @property
    def failures(self) -> list[SuiteRun]:
        """The runs that failed, each with its `error`. Running the suite again retries them."""
        return [run for run in self.runs if run.error is not None]

    @property
    def command(self) -> str:
        """The command that makes these results."""
        seeds = sorted({run.seed for run in self.runs})
        counted = seeds == list(range(len(seeds)))
        words = ["relay-gym", "suite", *dict.fromkeys(run.learner for run in self.runs)]
        words += ["--tasks", ",".join(self.tasks)] * (self.tasks != list(tasks.SUITE_TASKS))
        words += ["--steps", str(self.steps), "--seeds"]
        words += [str(len(seeds)) if counted else "".join(f"{seed}," for seed in seeds)]
        return shlex.join(words)

    def stored(self) -> dict[str, Any]:
        """All that `read` needs."""
        names = ("suite_version", "made_by", "steps", "slots", "runs")
        own = {name: plain(getattr(self, name)) for name in names}
        return {"format": FORMAT, "version": FORMAT_VERSION, **own}

    def summed_up(self) -> dict[str, Any]:
        """That, with what follows from it."""
        facts = {"command": self.command, "tolerance": tasks.TOLERANCE, "rows": self.rows}
        facts |= {"overall": self.overall, "profile_thresholds": THRESHOLDS}
        facts |= {"regret_steps": self.regret_steps}
        stored = self.stored() | {"shipped": [each.summed_up() for each in self.shipped]}
        return {name: stored[name] for name in ("format", "version")} | facts | stored

    @classmethod
    def read(cls, stored: Mapping[str, Any], **more: Any) -> Self:
        own = {name: stored[name] for name in ("suite_version", "made_by", "steps", "slots")}
        shipped = [Scores.read(each) for each in stored.get("shipped", [])]
        return cls(runs=list(map(SuiteRun.read, stored["runs"])), shipped=shipped, **own, **more)


def shipped_for(names: list[str]) -> list[Scores]:
    """Our results on these tasks."""
    folder = resources.files("relay_agents.suites") / "shipped"
    files = sorted((x for x in folder.iterdir() if x.name.endswith(".json")), key=lambda x: x.name)
    every = (Scores.read(parse_json(file.read_bytes())) for file in files)
    return [
        dataclasses.replace(x, runs=[run for run in x.runs if run.task in names]) for x in every
    ]
