"""The words and figures of a suite's tables, for the terminal, the page and CSV."""

import itertools
import math
from collections.abc import Iterable, Iterator

from relay_agents.report.relays import SEES_BOTH
from relay_agents.report.tables import Line, Table, csv_of, with_ends
from relay_agents.report.wording import (
    describe,
    how_many_keep,
    number,
    percent,
    settings,
    signed_share,
)
from relay_agents.results.records import FORMAT_VERSION, Interval
from relay_agents.results.statistics import grouped
from relay_agents.suites.challenge import RARE
from relay_agents.suites.records import NEAR_BUDGET, sampling_floor
from relay_agents.suites.scores import Overall, Scores, SuiteRow, overall_of
from relay_agents.suites.tasks import (
    BOUNDED,
    BY_OUTAGE,
    SUITES,
    TOLERANCE,
    WITH_OUTAGE_RATIO,
    limits_of,
    scenario_of,
    unit_of,
)
from relay_gym import System
from relay_gym.kinds import problem_of

_NONE = "none"


def parts(result: Scores) -> list[Scores]:
    """The user's results, then ours."""
    return [result, *result.shipped]


def name(result: Scores, part: Scores, of: Overall | SuiteRow) -> str:
    """A learner's name in tables and legends."""
    label = of.label + " *" * of.priced
    if part is result:
        return label
    return f"{label} [shipped{f', {part.steps:,} steps' * (part.steps != result.steps)}]"


def heading(result: Scores) -> str:
    count = len(result.tasks)
    title, tasks = "Suite", f"{count} of {len(SUITES[result.suite].tasks)} tasks"
    if result.facts:  # its dials make any number of tasks
        title, tasks = "Challenge", f"{count} task{'s' * (count > 1)}"
    return f"{title} {result.suite_version}: {tasks}, {result.steps:,} steps a run"


def about(task: str) -> str:
    """Its scenario's fields, or its system's class and the first line of its docstring."""
    if not isinstance(scenario := scenario_of(task), System):
        return describe(scenario)
    fields = settings(problem_of(scenario).fields())
    return f"{(scenario.__doc__ or '').splitlines()[0]} {type(scenario).__name__}({fields})"


def common_tasks(result: Scores) -> list[str]:
    """Those that no learner skipped, but for a learner that skipped all."""
    ran = [each.tasks for part in parts(result) for each in part.overall if each.tasks]
    return [task for task in result.tasks if all(task in own for own in ran)]


def overall_table(result: Scores) -> Table:
    common = common_tasks(result)
    headings = {"learner": "learner", "tasks": "tasks", "seeds": "seeds"}
    headings |= {"score": "score (IQM)", "interval": "95% CI"}
    if 0 < len(common) < len(result.tasks):
        headings["common"] = f"on the {len(common)} that all ran"
    lines = []
    for part in parts(result):
        for each, shared in zip(part.overall, overall_of(part.runs, common), strict=True):
            cells = {
                "learner": name(result, part, each),
                "tasks": str(len(each.tasks)),
                "seeds": str(each.seeds),
                "score": _score(each.iqm),
                "interval": "–".join(map(_score, each.iqm_ci or ())),
                "common": _score(shared.iqm),
            }
            lines.append(Line(cells, "own" * (part is result)))
    return Table(headings, lines, wide=True)


def task_table(result: Scores, task: str) -> Table:
    limits, floor = limits_of(task), _plain(sampling_floor(task, result.steps), None)
    headings = ["learner", *["score"] * bool(result.facts), f"regret, {unit_of(task)}"]
    headings += [f"constrained regret (floor {floor})"] * bool(limits)
    headings += [f"{limit} violation" for limit in limits]
    headings += ["of bound" if task == BOUNDED else "of optimum"]
    headings += ["outage ratio"] * _has_outage_ratio(task)
    headings += [f"worst {limit}" for limit in limits] + ["limits"] * bool(limits)
    lines = []
    for part, row in ((x, row) for x in parts(result) for row in x.rows if row.task == task):
        label = name(result, part, row) + " †" * _off_budget(part, row)
        label += f" ({row.seeds_failed} failed)" * bool(row.seeds and row.seeds_failed)
        cells = dict(itertools.zip_longest(headings, [label, *_figures(row)], fillvalue=""))
        lines.append(Line(cells, "own" * (part is result), row.keeps_limits is not False))
    return Table({heading: heading for heading in headings}, lines, wide=True)


def _has_outage_ratio(task: str) -> bool:
    return task in WITH_OUTAGE_RATIO or task.startswith(RARE)


def median_score(row: SuiteRow) -> str:
    """Marked where it was sampled, and where a seed failed or is over a limit."""
    if not row.seeds:
        return "skipped" if row.skipped else "failed"
    zeroed = row.seeds_failed or not row.keeps_limits
    return "!" * bool(zeroed) + "~" * row.simulated + two_places(row.score)


def two_places(score: float | None) -> str:
    return "" if score is None else f"{score:z.2f}"


def _figures(row: SuiteRow) -> Iterator[str]:
    limits, rated = limits_of(row.task), _has_outage_ratio(row.task)
    if not row.seeds:
        yield median_score(row)
        return
    if row.skill and row.score_range:
        ends = " to ".join(map(two_places, row.score_range))
        yield median_score(row) + f" ({ends})" * (row.seeds + row.seeds_failed > 1)
    yield _plain(row.cumulative_regret, row.cumulative_regret_ci)
    if limits:
        yield _plain(row.constrained_regret, row.constrained_regret_ci)
    yield from (_plain(row.violation.get(x), row.violation_ci.get(x)) for x in limits)
    if row.share_of_optimum is None:
        yield from [_NONE] * (1 + rated)
    else:
        sampled, half = "~" * row.simulated, _half(row.share_of_optimum_ci)
        margin = "" if half is None else f" ±{100 * half:.2f}"
        yield sampled + percent(row.share_of_optimum, row.outage_ratio) + margin
        if rated:
            yield sampled + _plain(row.outage_ratio, row.outage_ratio_ci)
    yield from (signed_share(row.excess[limit]) for limit in limits)
    if limits:
        yield how_many_keep(row.seeds_keeping, row.seeds)


def _score(value: float | None) -> str:
    return "" if value is None else f"{value:.4f}"


def _half(ends: Interval) -> float | None:
    return None if ends is None else (ends[1] - ends[0]) / 2


def _plain(value: float | None, ends: Interval) -> str:
    """The interval has as many decimals as the figure."""
    if value is None or not math.isfinite(value):
        return number(value) or _NONE
    if value >= 1e7:
        return number(value)
    decimals, half = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2, _half(ends)
    return f"{value:z,.{decimals}f}" + ("" if half is None else f" ±{half:,.{decimals}f}")


def _off_budget(part: Scores, row: SuiteRow) -> bool:
    return row.steps is not None and abs(row.steps / part.steps - 1) > NEAR_BUDGET


def notes(result: Scores) -> Iterator[str]:
    rows = [row for part in parts(result) for row in part.rows]
    by_outage = f" In {BY_OUTAGE} it is the optimum's outage over its own."
    if result.facts:
        yield (
            "A run's score is (result - floor) / (optimum - floor), where the floor is the best of "
            "random play and the constant actions within the limits. Each score is the median of "
            f"the seeds. ! marks that a seed failed or is more than {TOLERANCE:.0%} over a limit, "
            "and so scores at most 0. IQM is the interquartile mean of all runs."
        )
    else:
        yield (
            "A run's score is its final policy's share of the optimum, and 0 if it failed or is "
            f"more than {TOLERANCE:.0%} over a limit.{by_outage * (BY_OUTAGE in result.tasks)}"
        )
    yield (
        f"Regret is what the choices of the first {result.steps:,} steps cost against the best "
        "ones, at the optimal prices. A figure is the mean over seeds, ± its 95% interval."
    )
    if any(row.excess for row in rows):
        yield (
            "Under a limit, compare the constrained regret: it adds the worth of a budget that was "
            "passed or left unused. The floor is what the optimum itself scores, by sampling and "
            "by resets. A violation is the limit's summed cost while learning, if that is positive."
        )
        yield (
            "Of several seeds, only those that keep the limits count in the share and the outage "
            "ratio. A column headed worst has the most by which a final policy passes a limit."
        )
    for steps in sorted({part.steps for part in result.shipped} - {result.steps}):
        yield (
            f"The shipped runs took {steps:,} steps. Their regret is interpolated at your budget, "
            "where their record covers that. Their final policies and scores had all those steps."
        )
    if any(row.priced for row in rows):
        yield "* It asked for the optimal prices in its reward."
    else:
        yield "No learner was given the optimal prices."
    for own in grouped(result.runs, lambda run: run.learner):
        mine = [row for row in result.rows if row.learner == own[0].learner]
        if taken := sorted({row.steps or 0 for row in mine if _off_budget(result, row)}):
            span = f"{taken[0]:,}" + f" to {taken[-1]:,}" * (len(taken) > 1)
            yield f"† {own[0].label} took {span} steps. Regret counts none past the budget."
        if short := ", ".join(x.task for x in mine if x.seeds and x.cumulative_regret is None):
            yield f"{own[0].label} has no regret in {short}: a run's steps were far off the budget."
        for reason in dict.fromkeys(row.skipped for row in mine if row.skipped):
            tasks = ", ".join(row.task for row in mine if row.skipped == reason)
            yield f"{own[0].label} skipped {tasks}: {reason}."
        finals = [run.final for run in own if run.final and run.final.outage_ratio_ci]
        if margins := [_half(each.outage_ratio_ci) or 0.0 for each in finals]:
            yield (
                f"The outages of {own[0].label} in {BY_OUTAGE} are sampled, and a run's ratio is "
                f"good only to ±{number(max(margins), 2)}."
            )
        for reading in dict.fromkeys(x.final.reading for x in own if x.final and x.final.reading):
            yield f"{own[0].label}: {reading}"
        for warning in dict.fromkeys(text for run in own for text in run.warnings):
            yield f"Warning for {own[0].label}: {warning}."
    if any(row.simulated for row in rows):
        yield (
            f"~ Sampled in {result.slots:,} slots, since the policy has no exact score. A rarer "
            "mistake goes unseen, even one that would stall the buffer for good."
        )
    if bounded := [*dict.fromkeys(row.task for row in rows if row.bound)]:
        yield f"In {', '.join(bounded)} the bound is {SEES_BOTH}, which no learner may reach."


def failures(result: Scores) -> Iterator[str]:
    """One line for all runs of a learner that failed alike. Their seeds are in no mean."""
    partly = {(row.learner, row.task) for row in result.rows if row.seeds_failed}
    failed = [run for run in result.runs if not run.final and (run.learner, run.task) in partly]
    for alike in grouped(failed, lambda run: (run.learner, run.error)):
        tasks = ", ".join(dict.fromkeys(run.task for run in alike))
        cause = alike[0].error or "it skipped only some seeds"
        count = f"{len(alike)} run{'s' * (len(alike) > 1)}"
        yield f"{alike[0].label} failed in {count} ({tasks}): {cause}"


def as_csv(result: Scores) -> str:
    """The user's rows alone."""
    return csv_of([_csv_line(result, row) for row in result.rows])


def seeds_csv(result: Scores) -> str:
    """Each of the user's runs, as the row of a suite that had no other."""
    lines = []
    for run in result.runs:
        [row] = Scores(runs=[run], steps=result.steps, slots=result.slots).rows
        own = {"training_seed": run.seed, "failure": run.error}
        lines.append(_csv_line(result, row) | own | {"score": None if run.skipped else run.score})
    return csv_of(lines)


def _csv_line(result: Scores, row: SuiteRow) -> dict[str, object]:
    line = {key: getattr(row, key) for key in ("learner", "label", "task", "seeds", "steps")}
    if result.facts:
        line |= {key: getattr(row, key) for key in ("skill", "level", "dial", "score")}
        line |= dict(zip(("least_score", "greatest_score"), row.score_range or (), strict=False))
    limits = dict.fromkeys(x for task in SUITES[result.suite].tasks for x in limits_of(task))
    line |= _with_ends(row, limits, ("cumulative_regret", "share_of_optimum", "outage_ratio"))
    line |= _with_ends(row, limits, ("learning_excess", "excess"))
    flags = ("keeps_limits", "seeds_keeping", "seeds_failed", "priced", "simulated", "bound")
    line |= {key: getattr(row, key) for key in (*flags, "skipped")}
    return line | {
        "budget": result.steps,
        "suite_version": result.suite_version,
        "version": FORMAT_VERSION,
        **_with_ends(row, limits, ("constrained_regret", "violation")),
        "sampling_floor": row.sampling_floor,
    }


def _with_ends(
    row: SuiteRow, limits: Iterable[str], keys: tuple[str, ...]
) -> dict[str, float | None]:
    """Each figure and the ends of its interval. One that is by limit has columns for each."""
    columns: dict[str, float | None] = {}
    for key in keys:
        value, ends = getattr(row, key), getattr(row, f"{key}_ci")
        if isinstance(value, dict):
            for limit in limits:
                columns |= with_ends(f"{limit}_{key}", value.get(limit), ends.get(limit))
        else:
            columns |= with_ends(key, value, ends)
    return columns
