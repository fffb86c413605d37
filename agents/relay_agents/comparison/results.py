"""Sum up each policy's runs over its seeds, put the policies in order, and name them."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import relay_gym
from relay_agents.comparison.records import Point, Run, as_stored
from relay_agents.report import wording
from relay_agents.results.records import FORMAT_VERSION, Interval, plain, to_json
from relay_agents.results.scoring import SLOTS, Score, Simulation
from relay_agents.results.statistics import bootstrap_interval, interquartile_mean, worst_excess
from relay_gym import Metrics
from relay_gym.kinds import problem_of
from relay_gym.metrics import SystemMetrics, broken_limits
from relay_gym.problem import Problem, ratio
from relay_gym.support.narrowing import narrowed


@dataclass(frozen=True, kw_only=True)
class Row:
    """One policy in one scenario. With several seeds, each figure is their interquartile mean.

    Passing a limit buys throughput, so only the seeds that keep the limits count. If none of
    several does, the figures are those of the seed that is furthest over, and there is no share.

    Attributes:
        point: The scenario's place in `Comparison.points`.
        policy: What the user wrote.
        variant: None for the ranked score; else "deterministic", "sampled" or "last checkpoint".
        exact: Whether no run was simulated. Such a score has no error only if `error` is 0.
        error: The largest `Metrics.error` of its runs: 0, a grid's or a simulation's.
        interval: 95% for the throughput: over seeds by bootstrap, else that of the simulation.
        share: The throughput over the reference, never clipped.
        outage_ratio: The outage over the optimum's. None outside fixed mode, against a bound, and
            where a simulation saw too few outages.
        worst_seed: Of those that count, the seed of the least throughput, where there are several.
        seeds, seeds_keeping: How many runs were scored, and how many of them keep every limit.
        broken: The limits that any of them breaks.
        excess: For each limit, the share by which the worst of all seeds passes it.
        needs: The scenario fields that were changed for this policy.
        on_training_rows: Whether it was not scored on the held-out rows, and so has no share.
    """

    point: int
    policy: str
    kind: str
    label: str
    variant: str | None
    exact: bool
    throughput: float
    interval: Interval
    share: float | None
    worst_seed: int | None
    worst_share: float | None
    outage: float | None
    delay: float
    power: float
    seeds: int
    seeds_keeping: int
    keeps_limits: bool
    broken: list[str]
    needs: dict[str, object]
    error: float
    outage_ratio: float | None
    mean_queue: float
    on_training_rows: bool
    excess: dict[str, float] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        """The figure that ranks it, by the name that serves every problem."""
        return self.throughput

    @property
    def limited_delay(self) -> float:
        """What `max_delay` limits. It exceeds `delay` by the wait of discarded bits."""
        return ratio(self.mean_queue, self.throughput)

    def figure(self, limit: str) -> float | None:
        """The figure after which a limit is named."""
        return float(getattr(self, limit))


if TYPE_CHECKING:
    _Narrowed = Row
else:
    _Narrowed = narrowed(
        Row,
        "throughput outage delay power outage_ratio mean_queue",
        "objective",
        "read objective, means or levels",
    )


@dataclass(frozen=True, kw_only=True)
class SystemRow(_Narrowed):
    """The row of a `System`, with the figures of its `SystemMetrics`."""

    objective: float = field()
    means: dict[str, float]
    levels: dict[str, float]
    if not TYPE_CHECKING:  # what shared code asks of relays
        outage = outage_ratio = None

    def figure(self, limit: str) -> float | None:
        return self.levels.get(limit)


def rank(points: Sequence[Point], runs: Iterable[Run], slots: int = SLOTS) -> list[Row]:
    """For each point: those that keep the limits, those that do not, then the variants.

    `slots` is the length of the job's simulations.
    """
    groups: dict[tuple[int, str, str | None], list[tuple[Run, Score]]] = {}
    for run in runs:
        if run.score is not None:
            for variant, score in [(None, run.score), *run.details.items()]:
                groups.setdefault((run.point, run.policy, variant), []).append((run, score))
    rows = [
        _row(points[at], variant, scored, slots)
        for (at, policy, variant), scored in groups.items()
        if len(scored) == len(groups[at, policy, None])  # a mean over some seeds would be biased
    ]

    def order(row: Row) -> tuple[float, ...]:
        if row.variant is not None:
            return row.point, True
        reward = points[row.point].problem.objective.sign * row.objective
        # At a high SNR the throughputs print alike, and only the outage keeps its digits.
        merit = -round(reward, 4), row.outage or 0.0, -reward
        return row.point, False, not row.keeps_limits, *merit

    return sorted(rows, key=order)


def _slots_behind(run: Run, score: Score, slots: int) -> int:
    """A simulated score that gives no reason was taken from the record of a training."""
    return slots if score.why_simulated else run.settings.get("simulation_slots", slots)


def _furthest(metrics: Metrics, problem: Problem) -> tuple[float, float]:
    """Any share of a bound of 0 is infinite, and then the cost tells which is further past it."""
    excess = metrics.excess(problem)
    return max((excess[name], x.cost(metrics.means)) for name, x in problem.limits.items())


def _row(point: Point, variant: str | None, scored: list[tuple[Run, Score]], slots: int) -> Row:
    first, several = scored[0][0], len(scored) > 1
    broken = [broken_limits(x.metrics, point.problem, point.allowance) for _, x in scored]
    excesses = [score.metrics.excess(point.problem) for _, score in scored]
    counted = [each for each, limits in zip(scored, broken, strict=True) if not limits]
    on_training_rows = any(score.on_training_rows for _, score in scored)
    comparable = not on_training_rows and (bool(counted) or not several)
    counted = counted or [max(scored, key=lambda each: _furthest(each[1].metrics, point.problem))]
    metrics = [score.metrics for _, score in counted]
    objective, objectives = point.problem.objective, [each.objective for each in metrics]

    def middle(name: str) -> float:
        return float(interquartile_mean([getattr(each, name) for each in metrics]))

    def middles(name: str) -> dict[str, float]:
        every = [getattr(each, name) for each in metrics]
        # A simulation of a system without a table may miss a rare measure.
        names = dict.fromkeys(x for each in every for x in each)
        return {x: float(interquartile_mean([y.get(x, 0.0) for y in every])) for x in names}

    def share(value: float) -> float | None:
        return point.share(value) if comparable else None

    simulated = [_slots_behind(run, score, slots) for run, score in scored if not score.exact]
    figures: dict[str, Any]
    if of_system := isinstance(metrics[0], SystemMetrics):
        figures = {name: middles(name) for name in ("means", "levels")}
        figures["objective"] = middle("objective")
    else:
        figures = {name: middle(name) for name in ("throughput", "delay", "power", "mean_queue")}
        outage = None if metrics[0].outage is None else middle("outage")
        outage_ratio = point.reference.outage_ratio(outage, min(simulated, default=None))
        figures |= {"outage": outage, "outage_ratio": outage_ratio if comparable else None}
    worst = min(range(len(counted)), key=lambda at: objective.sign * objectives[at])
    sampled = metrics[0].objective_ci
    interval = bootstrap_interval(objectives) if counted[1:] else sampled
    return (SystemRow if of_system else Row)(
        point=first.point,
        policy=first.policy,
        kind=first.kind,
        label=first.label,
        variant=variant,
        exact=not simulated,
        interval=interval if interval and all(map(math.isfinite, interval)) else None,
        share=share(middle("objective")),
        worst_seed=counted[worst][0].seed if several else None,
        worst_share=share(objectives[worst]) if several else None,
        seeds=len(scored),
        seeds_keeping=broken.count([]),
        keeps_limits=not any(broken),
        broken=sorted({limit for limits in broken for limit in limits}),
        needs=first.needs,
        error=max(score.metrics.error for _, score in scored),
        on_training_rows=on_training_rows,
        excess=worst_excess(excesses),
        **figures,
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class Results:
    """What a `Comparison` holds.

    Attributes:
        name: The scenario's ID or file, for titles.
        field: The scenario field that was swept, or None. Several are parted by commas.
        points: Each scenario with its reference, one for each value of `field`.
        runs: Each policy's scores in each scenario, seed by seed.
        simulation: The slots, seed and lanes of every simulated score.
        train_part: The part of the trace that policies were fitted on, if not the scored one.
        folder: Where the files are.
        reused: How many runs an earlier start of the job had finished.
    """

    name: str
    field: str | None
    points: list[Point]
    runs: list[Run]
    simulation: Simulation
    train_part: tuple[float, float] | None
    made_by: str = f"relay-gym {relay_gym.__version__}"
    folder: Path | None = dataclasses.field(default=None, compare=False)
    reused: int = dataclasses.field(default=0, compare=False)

    @functools.cached_property
    def rows(self) -> list[Row]:
        """The lines of the table, in order. Those with `variant=None` are the ranking."""
        return rank(self.points, self.runs, self.simulation.slots)

    def swept_at(self, point: Point) -> dict[str, object]:
        """Each swept field, with its value at one of the points."""
        return values_in(point.problem, self.field.split(",") if self.field else [])

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`. Running the job again retries them."""
        return [run for run in self.runs if run.error is not None]

    def to_json(self) -> str:
        fields = plain(self) | {"points": [point.stored() for point in self.points]}
        del fields["folder"], fields["reused"]
        return to_json({"version": FORMAT_VERSION, "rows": self.rows, **fields})


def values_in(scenario: object, names: Sequence[str]) -> dict[str, object]:
    fields = as_stored(scenario).fields()
    return {name: fields[name] for name in names}


def ranked(result: Results, at: int | None = None) -> list[Row]:
    return [row for row in result.rows if row.variant is None and at in (None, row.point)]


def describe_job(result: Results) -> str:
    """As `describe`, of what all the scenarios of a job share."""
    first, *others = (point.problem.fields() for point in result.points)
    varying = [name for name in first if any(each[name] != first[name] for each in others)]
    return wording.describe(
        result.points[0].problem, [*varying, *result.swept_at(result.points[0])]
    )


def title_of(result: Results) -> str:
    return ": ".join(filter(None, [result.name, describe_job(result)]))


def where(result: Results, points: Iterable[Point]) -> str:
    """The words that confine a note to some points of a sweep."""
    values = [wording.setting(point.value) for point in points]
    parting = "; " if any("," in value for value in values) else ", "
    return "" if result.field is None else f" at {result.field}={parting.join(values)}"


def labels(rows: Iterable[Row]) -> str:
    return ", ".join(dict.fromkeys(row.label for row in rows))


def share_name(result: Results) -> str:
    """What shares are of: "optimum", "bound", or in a sweep that has both, "reference"."""
    names = {point.reference.name for point in result.points if point.reference.known}
    return names.pop() if len(names) == 1 else "reference"


def marks(result: Results) -> dict[str, str]:
    """A footnote mark for each set of changes that some baseline runs with."""
    changes = dict.fromkeys(wording.settings(row.needs) for row in result.rows if row.needs)
    return {text: "*†‡§"[at % 4] * (1 + at // 4) for at, text in enumerate(changes)}


def mark(result: Results, row: Row) -> str:
    """What follows a row's label."""
    if row.variant is not None:
        return f", {row.variant}{' (training rows)' * row.on_training_rows}"
    return f" {marks(result)[wording.settings(row.needs)]}" if row.needs else ""


def verdict(row: Row, scenario: object) -> str:
    limits = (problem := problem_of(scenario)).limits
    if row.keeps_limits:
        return wording.how_many_keep(row.seeds, row.seeds) if limits else ""
    if row.seeds == 1:
        return wording.broken(row.broken, problem, named=len(limits) > 1)
    worst = (f"{x} {wording.signed_share(limits[x].sign * row.excess[x])}" for x in row.broken)
    return ", ".join([wording.how_many_keep(row.seeds_keeping, row.seeds), *worst])


def on_grid(row: Row) -> bool:
    return row.exact and row.error > 0
