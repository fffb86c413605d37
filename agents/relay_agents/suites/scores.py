"""Sum up the runs of a suite: over seeds for each task, and over all tasks for each learner."""

import functools
import shlex
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from typing import Any, Self

import numpy as np

import relay_gym
from relay_agents.results import statistics
from relay_agents.results.records import FORMAT_VERSION, Interval, from_plain, plain
from relay_agents.suites import records, tasks
from relay_agents.suites.challenge import setting_of
from relay_agents.suites.facts import TaskFacts
from relay_agents.suites.records import Mark, SuiteRun
from relay_gym.support.json_text import parse_json

FORMAT = "relay-gym suite"
_STORED = ("suite_version", "made_by", "steps", "slots", "runs")
_STORED_SINCE = ("suite", "facts")  # early results lack these
#: The scores at which a performance profile is given.
THRESHOLDS = (0.0, 1e-4, 0.003, *(1 - np.logspace(-0.005, -4, 200)).round(6).tolist())


@dataclass(frozen=True, kw_only=True)
class SuiteRow:
    """One learner in one task. A figure is a mean over the seeds that were scored, or their worst.

    Each `_ci` is Student's 95% interval of a mean. It is None for one seed, and for a worst.

    Attributes:
        steps: Those that the suite counted.
        cumulative_regret, constrained_regret, violation: As in `RecordRegret`, over the steps up to
            `Scores.regret_steps`. There are none if a seed stopped well short of that.
        sampling_floor: The optimum's mean constrained regret in as many steps.
        share_of_optimum, outage_ratio: Over the seeds that keep the limits, and None if none of
            several does. A single seed has its own, whatever `keeps_limits` says.
        learning_excess, excess: For each limit, the share by which the worst seed passed it while
            learning, and by which the worst final policy does. It is negative where all hold it.
        keeps_limits: Whether every seed does, within the suite's tolerance.
        bound: Whether the shares are of a bound, since the optimum sees more than the agent.
        priced: Whether any seed asked for the optimal prices.
        seeds, seeds_failed: How many were scored, and how many ended in an error.
        skipped: Why the learner cannot act here. Then, as where all seeds fail, figures are None.
        score, score_range: The median of `SuiteRun.score`, and its least and greatest. Unlike the
            other figures, they count the seeds that failed or are over a limit.
        skill, level, dial: In the challenge: the task's skill, its level if any, its dial's value.
    """

    learner: str
    label: str
    task: str
    seeds: int
    seeds_failed: int
    skipped: str | None
    steps: int | None = None
    cumulative_regret: float | None = None
    cumulative_regret_ci: Interval = None
    learning_excess: dict[str, float | None] = field(default_factory=dict)
    learning_excess_ci: dict[str, Interval] = field(default_factory=dict)
    share_of_optimum: float | None = None
    share_of_optimum_ci: Interval = None
    outage_ratio: float | None = None
    outage_ratio_ci: Interval = None
    excess: dict[str, float] = field(default_factory=dict)
    excess_ci: dict[str, Interval] = field(default_factory=dict)
    keeps_limits: bool | None = None
    seeds_keeping: int = 0
    bound: bool = False
    simulated: bool = False
    priced: bool = False
    constrained_regret: float | None = None
    constrained_regret_ci: Interval = None
    sampling_floor: float | None = None
    violation: dict[str, float] = field(default_factory=dict)
    violation_ci: dict[str, Interval] = field(default_factory=dict)
    score: float | None = None
    score_range: tuple[float, float] | None = None
    skill: str | None = None
    level: int | None = None
    dial: float | None = None


@dataclass(frozen=True, kw_only=True)
class Overall:
    """One learner over the tasks that it did not skip.

    Attributes:
        iqm: The interquartile mean of `SuiteRun.score` over those tasks and all seeds.
        iqm_ci: Its 95% interval, by resampling the seeds of each task. None for one seed.
        profile: For each of the `THRESHOLDS`, the share of the runs that score above it.
    """

    learner: str
    label: str
    tasks: list[str]
    seeds: int
    iqm: float | None
    iqm_ci: Interval
    profile: list[float]
    priced: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class Scores:
    """What a `SuiteResults` holds.

    Attributes:
        runs: One for each task, learner and seed, in that order.
        steps: The budget of each run.
        slots: The length of a simulation, for a policy that has no exact score.
        shipped: Our own results, to draw beside these, on the same tasks.
        beside: For those shipped results, the budget of the runs that they are compared with.
        suite: "standard" or "challenge".
        facts: In the challenge, those of each task: its optimum, its floor and its hardness.
    """

    runs: list[SuiteRun]
    steps: int
    slots: int
    suite_version: int = tasks.VERSION
    made_by: str = f"relay-gym {relay_gym.__version__}"
    shipped: list["Scores"] = field(default_factory=list)
    beside: int | None = field(default=None, compare=False)
    suite: str = tasks.STANDARD
    facts: list[TaskFacts] = field(default_factory=list)

    def __post_init__(self) -> None:
        shipped = [replace(each, beside=self.steps) for each in self.shipped]
        object.__setattr__(self, "shipped", shipped)

    @property
    def regret_steps(self) -> int:
        """The figures of learning are over so many steps, so that all are of equal budgets."""
        return self.beside or self.steps

    @functools.cached_property
    def rows(self) -> list[SuiteRow]:
        """One for each task and learner."""
        # Learning has no figures for a budget beyond that of these runs.
        steps = self.regret_steps if self.regret_steps <= self.steps else None
        return [
            _row(seeds, steps)
            for seeds in statistics.grouped(self.runs, lambda x: (x.task, x.learner))
        ]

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
        words += ["--suite", self.suite] * (self.suite != tasks.STANDARD)
        every = list(tasks.SUITES[self.suite].tasks)
        words += ["--tasks", ",".join(self.tasks)] * (self.tasks != every)
        words += ["--steps", str(self.steps), "--seeds"]
        words += [str(len(seeds)) if counted else "".join(f"{seed}," for seed in seeds)]
        return shlex.join(words)

    def stored(self) -> dict[str, object]:
        """All that `read` needs."""
        own = {name: plain(getattr(self, name)) for name in _STORED + _STORED_SINCE}
        return {"format": FORMAT, "version": FORMAT_VERSION, **own}

    def summed_up(self) -> dict[str, object]:
        """That, with what follows from it."""
        facts = {"command": self.command, "tolerance": tasks.TOLERANCE, "rows": self.rows}
        facts |= {"overall": self.overall, "profile_thresholds": THRESHOLDS}
        facts |= {"regret_steps": self.regret_steps}
        stored = self.stored() | {"shipped": [each.summed_up() for each in self.shipped]}
        return {name: stored[name] for name in ("format", "version")} | facts | stored

    @classmethod
    def read(cls, stored: Mapping[str, Any], **more: object) -> Self:
        own = {name: stored[name] for name in _STORED}
        own |= {name: stored[name] for name in stored.keys() & _STORED_SINCE}
        runs = list(map(SuiteRun.read, stored["runs"]))
        shipped = list(map(Scores.read, stored.get("shipped", [])))
        return from_plain(cls, own, runs=runs, shipped=shipped, **more)


def shipped_for(names: list[str]) -> list[Scores]:
    """Our results on these tasks."""
    folder = resources.files("relay_agents.suites") / "shipped"
    files = sorted((x for x in folder.iterdir() if x.name.endswith(".json")), key=lambda x: x.name)
    every = (Scores.read(parse_json(file.read_bytes())) for file in files)
    parts = (replace(x, runs=[run for run in x.runs if run.task in names]) for x in every)
    return [part for part in parts if part.runs]


def _is_skipped(seeds: Sequence[SuiteRun]) -> bool:
    """A learner that skips only some seeds of a task would pick its luck, so those have failed."""
    return all(run.skipped for run in seeds)


def _row(runs: Sequence[SuiteRun], steps: int | None) -> SuiteRow:
    first, finals = runs[0], [run.final for run in runs if run.final]
    scored, skipped = [run for run in runs if run.final], _is_skipped(runs)
    row = SuiteRow(
        learner=first.learner,
        label=first.label,
        task=first.task,
        seeds=len(finals),
        seeds_failed=0 if skipped else len(runs) - len(finals),
        skipped=first.skipped if skipped else None,
    )
    if first.task not in tasks.SUITE_TASKS:
        setting = setting_of(first.task)
        row = replace(row, skill=setting.skill, level=setting.level, dial=setting.value)
    if not skipped:
        scores = [run.score for run in runs]
        row = replace(row, score=float(np.median(scores)), score_range=(min(scores), max(scores)))
    if not finals:
        return row
    marks = [mark for run in scored if steps and (mark := run.mark_at(steps))]
    if steps and len(marks) == len(scored):  # a mean over some seeds would be biased
        row = _with_learning(row, marks, steps)
    else:  # programs look each limit up, also where it has no figure
        unknown = dict.fromkeys(finals[0].excess)
        row = replace(row, learning_excess=unknown, learning_excess_ci=dict(unknown))
    # Passing a limit buys throughput, so such a run adds to no mean.
    counted = [each for each in finals if each.keeps_limits or len(finals) == 1]
    ratios = [each.outage_ratio for each in counted if each.outage_ratio is not None]
    return replace(
        row,
        steps=round(sum(run.total.steps for run in scored) / len(scored)),
        keeps_limits=all(each.keeps_limits for each in finals),
        seeds_keeping=sum(each.keeps_limits for each in finals),
        bound=finals[0].bound,
        simulated=any(each.simulated for each in finals),
        priced=any(run.priced for run in runs),
        **_mean("share_of_optimum", [each.share_of_optimum for each in counted]),
        **_mean("outage_ratio", ratios),
        **_worst("excess", [each.excess for each in finals]),
    )


def _with_learning(row: SuiteRow, marks: Sequence[Mark], steps: int) -> SuiteRow:
    violations = [records.violation(mark, row.task) for mark in marks]
    means = {
        x: statistics.mean_with_interval([each[x] for each in violations]) for x in violations[0]
    }
    return replace(
        row,
        sampling_floor=records.sampling_floor(row.task, steps),
        violation={limit: mean for limit, (mean, _) in means.items() if mean is not None},
        violation_ci={limit: ends for limit, (_, ends) in means.items()},
        **_mean("cumulative_regret", [mark.regret for mark in marks]),
        **_mean("constrained_regret", [records.constrained_regret(x, row.task) for x in marks]),
        **_worst("learning_excess", [records.excess(mark, row.task) for mark in marks]),
    )


def _mean(name: str, values: Sequence[float]) -> dict[str, Any]:
    return dict(zip((name, f"{name}_ci"), statistics.mean_with_interval(values), strict=True))


def _worst(name: str, excesses: Sequence[dict[str, float]]) -> dict[str, Any]:
    worst = statistics.worst_excess(excesses)
    return {name: worst, f"{name}_ci": dict.fromkeys(worst)}


def overall_of(runs: Iterable[SuiteRun], only: Collection[str] | None = None) -> list[Overall]:
    """For each learner, over the tasks that it did not skip, or over those among `only`."""
    found = []
    for own in statistics.grouped(runs, lambda run: run.learner):
        by_task = statistics.grouped(own, lambda run: run.task)
        wanted = (seeds for seeds in by_task if only is None or seeds[0].task in only)
        ran = [seeds for seeds in wanted if not _is_skipped(seeds)]
        scores = np.array([sorted(run.score for run in seeds) for seeds in ran])
        several_seeds = ran and scores.shape[1] > 1
        found.append(
            Overall(
                learner=own[0].learner,
                label=own[0].label,
                tasks=[seeds[0].task for seeds in ran],
                seeds=len({run.seed for run in own}),
                iqm=float(statistics.interquartile_mean(scores.ravel())) if ran else None,
                iqm_ci=statistics.stratified_interval(scores) if several_seeds else None,
                profile=[float((scores > each).mean()) for each in THRESHOLDS if ran],
                priced=any(run.priced for run in own),
            )
        )
    return found
