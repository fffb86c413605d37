"""Sum up the runs of the suite: over seeds for each task, and over all tasks for each learner."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relay_agents.results.ranking import interquartile_mean, worst_excess
from relay_agents.suites import learning
from relay_agents.suites.records import Final, Mark, SuiteRun
from relay_agents.suites.tasks import SUITE_TASKS
from relay_gym.support import Floats

Interval = tuple[float, float] | None

#: The scores at which a performance profile is given.
THRESHOLDS = (0.0, 1e-4, 0.003, *(1 - np.logspace(-0.005, -4, 200)).round(6).tolist())
_RESAMPLES = 5000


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
    learning_excess: dict[str, float] = field(default_factory=dict)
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


def grouped(runs: Iterable[SuiteRun], *names: str) -> list[list[SuiteRun]]:
    groups: dict[Any, list[SuiteRun]] = {}
    for run in runs:
        groups.setdefault(tuple(getattr(run, name) for name in names), []).append(run)
    return list(groups.values())


def rows_of(runs: Iterable[SuiteRun], steps: int | None) -> list[SuiteRow]:
    """Learning counts up to `steps`. With None, for a budget beyond theirs, it has no figures."""
    return [_row(group, steps) for group in grouped(runs, "task", "learner")]


def _is_skipped(seeds: Sequence[SuiteRun]) -> bool:
    """A learner that skips only some seeds of a task would pick its luck, so those have failed."""
    return all(run.skipped for run in seeds)


def _row(runs: Sequence[SuiteRun], steps: int | None) -> SuiteRow:
    first, finals = runs[0], [run.final for run in runs if run.final]
    scored, skipped = [run for run in runs if run.final], _is_skipped(runs)
    fields: dict[str, Any] = {"learner": first.learner, "label": first.label, "task": first.task}
    fields |= {"seeds": len(finals), "seeds_failed": 0 if skipped else len(runs) - len(finals)}
    if not finals:
        return SuiteRow(skipped=first.skipped if skipped else None, **fields)
    marks = [mark for run in scored if steps and (mark := run.mark_at(steps))]
    if steps and len(marks) == len(scored):  # a mean over some seeds would be biased
        fields |= _of_learning(marks, first.task, steps)
    return SuiteRow(
        skipped=None,
        steps=round(sum(run.total.steps for run in scored) / len(scored)),
        keeps_limits=all(each.keeps_limits for each in finals),
        seeds_keeping=sum(each.keeps_limits for each in finals),
        bound=finals[0].bound,
        simulated=any(each.simulated for each in finals),
        priced=any(run.priced for run in runs),
        **fields | _of_finals(finals),
    )


def _of_learning(marks: Sequence[Mark], task: str, steps: int) -> dict[str, Any]:
    violations = [learning.violation(mark, task) for mark in marks]
    means = {limit: _mean([each[limit] for each in violations]) for limit in violations[0]}
    return {
        **_with_interval("cumulative_regret", [mark.regret for mark in marks]),
        **_with_interval(
            "constrained_regret", [learning.constrained_regret(x, task) for x in marks]
        ),
        "sampling_floor": learning.sampling_floor(task, steps),
        "violation": {limit: mean for limit, (mean, _) in means.items()},
        "violation_ci": {limit: ends for limit, (_, ends) in means.items()},
        **_worst("learning_excess", [learning.excess(mark, task) for mark in marks]),
    }


def _of_finals(finals: Sequence[Final]) -> dict[str, Any]:
    """Passing a limit buys throughput, so such a run adds to no mean."""
    counted = [each for each in finals if each.keeps_limits or len(finals) == 1]
    ratios = [each.outage_ratio for each in counted if each.outage_ratio is not None]
    return {
        **_with_interval("share_of_optimum", [each.share_of_optimum for each in counted]),
        **_with_interval("outage_ratio", ratios),
        **_worst("excess", [each.excess for each in finals]),
    }


def _with_interval(name: str, values: Sequence[float]) -> dict[str, Any]:
    return dict(zip((name, f"{name}_ci"), _mean(values), strict=True))


def _worst(name: str, excesses: Sequence[dict[str, float]]) -> dict[str, Any]:
    """In a mean, one seed's room would hide another's excess."""
    worst = worst_excess(excesses)
    return {name: worst, f"{name}_ci": dict.fromkeys(worst)}


def _mean(values: Sequence[float]) -> tuple[float | None, Interval]:
    from scipy.stats import t

    if not values:
        return None, None
    mean, count = math.fsum(values) / len(values), len(values)
    if count < 2 or not math.isfinite(mean):
        return mean, None
    half = float(t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count))
    return mean, (mean - half, mean + half)


def overall_of(runs: Iterable[SuiteRun], only: Collection[str] = SUITE_TASKS) -> list[Overall]:
    """For each learner, over those of the tasks `only` that it did not skip."""
    found = []
    for own in grouped(runs, "learner"):
        tasks = [x for x in grouped(own, "task") if x[0].task in only and not _is_skipped(x)]
        scores = np.array([sorted(run.score for run in seeds) for seeds in tasks])
        found.append(
            Overall(
                learner=own[0].learner,
                label=own[0].label,
                tasks=[seeds[0].task for seeds in tasks],
                seeds=len({run.seed for run in own}),
                iqm=float(interquartile_mean(scores.ravel())) if tasks else None,
                iqm_ci=_stratified(scores) if tasks and scores.shape[1] > 1 else None,
                profile=[float((scores > each).mean()) for each in THRESHOLDS if tasks],
                priced=any(run.priced for run in own),
            )
        )
    return found


def _stratified(scores: Floats) -> Interval:
    """`scores` has a row for each task. A fixed generator makes this a function of them alone."""
    picks = np.random.default_rng(0).integers(scores.shape[1], size=(_RESAMPLES, *scores.shape))
    drawn = np.take_along_axis(scores[None], picks, axis=2).reshape(_RESAMPLES, -1)
    low, high = np.quantile(interquartile_mean(drawn), [0.025, 0.975]).tolist()
    return low, high
