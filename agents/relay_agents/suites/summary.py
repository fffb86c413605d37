"""Sum up the runs of the suite: over seeds for each task, and over all tasks for each learner."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from relay_agents.results.ranking import interquartile_mean
from relay_agents.suites.records import Mark, SuiteRun
from relay_agents.suites.tasks import SUITE_TASKS
from relay_gym.support import Floats

Interval = tuple[float, float] | None

#: The scores at which a performance profile is given.
THRESHOLDS = (0.0, 1e-4, 0.003, *(1 - np.logspace(-0.005, -4, 200)).round(6).tolist())
_RESAMPLES = 5000


@dataclass(frozen=True, kw_only=True)
class SuiteRow:
    """One learner in one task. Each figure is a mean over the seeds that were scored.

    Each `_ci` is Student's 95% interval of that mean, and None for one seed.

    Attributes:
        steps: Those that the suite counted.
        cumulative_regret: In bits at the optimal prices, over all of learning.
        learning_excess, excess: For each limit, the share by which all of learning passed it, and
            by which the final policy does. It is negative where the limit holds.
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


def excess_until(mark: Mark, task: str) -> dict[str, float]:
    """For each limit of a task, the share by which the slots up to a mark pass it."""
    scenario, steps = SUITE_TASKS[task], max(mark.steps, 1)
    means = SimpleNamespace(
        mean_queue=mark.queue / steps, throughput=mark.delivered / steps, power=mark.power / steps
    )
    return {each.name: each.mean(means) / each.bound(scenario) - 1 for each in scenario.limits}


def grouped(runs: Iterable[SuiteRun], *names: str) -> list[list[SuiteRun]]:
    groups: dict[Any, list[SuiteRun]] = {}
    for run in runs:
        groups.setdefault(tuple(getattr(run, name) for name in names), []).append(run)
    return list(groups.values())


def rows_of(runs: Iterable[SuiteRun]) -> list[SuiteRow]:
    return [_row(group) for group in grouped(runs, "task", "learner")]


def _is_skipped(seeds: Sequence[SuiteRun]) -> bool:
    """A learner that skips only some seeds of a task would pick its luck, so those have failed."""
    return all(run.skipped for run in seeds)


def _row(runs: Sequence[SuiteRun]) -> SuiteRow:
    first, finals = runs[0], [run.final for run in runs if run.final]
    totals, skipped = [run.total for run in runs if run.final], _is_skipped(runs)
    fields: dict[str, Any] = {"learner": first.learner, "label": first.label, "task": first.task}
    fields |= {"seeds": len(finals), "seeds_failed": 0 if skipped else len(runs) - len(finals)}
    if not finals:
        return SuiteRow(skipped=first.skipped if skipped else None, **fields)
    for name, values in {
        "cumulative_regret": [each.regret for each in totals],
        "share_of_optimum": [each.share_of_optimum for each in finals],
        "outage_ratio": [each.outage_ratio for each in finals if each.outage_ratio is not None],
    }.items():
        fields[name], fields[f"{name}_ci"] = _mean(values)
    for name, seeds in {
        "learning_excess": [excess_until(each, first.task) for each in totals if each.steps],
        "excess": [each.excess for each in finals],
    }.items():
        found = {limit: _mean([x[limit] for x in seeds]) for limit in (seeds[0] if seeds else ())}
        fields[name] = {limit: mean for limit, (mean, _) in found.items()}
        fields[f"{name}_ci"] = {limit: ends for limit, (_, ends) in found.items()}
    return SuiteRow(
        skipped=None,
        steps=round(sum(each.steps for each in totals) / len(totals)),
        keeps_limits=all(each.keeps_limits for each in finals),
        seeds_keeping=sum(each.keeps_limits for each in finals),
        bound=finals[0].bound,
        simulated=any(each.simulated for each in finals),
        priced=any(run.priced for run in runs),
        **fields,
    )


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
