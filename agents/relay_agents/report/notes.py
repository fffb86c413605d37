"""The notes beneath a comparison's table: what a reader must know to take it rightly."""

import math
from collections.abc import Iterable, Iterator

from relay_agents.report import accuracy, glossary
from relay_agents.report.wording import (
    bound_explained,
    delay_counted,
    marks,
    on_grid,
    setting,
    settings,
    share_name,
    why_needed,
)
from relay_agents.results.ranking import Row
from relay_agents.results.records import LAST, Point
from relay_agents.results.results import Results, ranked
from relay_agents.results.scoring import LEAST_OUTAGES, same_problem

_TUNED = ("delay_limited", "conventional_delay", "max_link", "max_weight")


def notes(result: Results) -> Iterator[str]:
    needs = {settings(row.needs): row.needs for row in result.rows}
    for changes, mark in marks(result).items():
        yield f"{mark} With {changes}, {why_needed(needs[changes])}."
    yield from glossary.explained(row.label for row in result.rows if row.kind == "baseline")
    yield from _caveats(result)
    yield from _on_few_keeping(result)
    yield from _left_out(result)
    if result.rows:
        yield from _on_accuracy(result)
        yield from _on_scores(result)
        yield from _on_outage(result)
        yield from _on_readings(result)
        yield from _on_agents(result)
        yield from _on_limits(result)


def failures(result: Results) -> Iterator[str]:
    for run in result.failures:
        where = result.swept_at(result.points[run.point])
        where |= {} if run.seed is None else {"seed": run.seed}
        yield f"FAILED: {run.label}{f' ({settings(where)})' if where else ''}: {run.error}"


def _names(rows: Iterable[Row]) -> str:
    return ", ".join(dict.fromkeys(row.label for row in rows))


def _where(result: Results, values: list[str]) -> str:
    parting = "; " if any("," in value for value in values) else ", "
    return "" if result.field is None else f" at {result.field}={parting.join(values)}"


def _caveats(result: Results) -> Iterator[str]:
    for point in result.points:
        if point.reference.caveat is not None:
            yield f"Warning{_where(result, [setting(point.value)])}: {point.reference.caveat}."
    doubts = (doubt for point in result.points for doubt in point.doubts)
    yield from (f"Warning: {doubt}." for doubt in dict.fromkeys(doubts))


def _on_few_keeping(result: Results) -> Iterator[str]:
    """One note for each cause, where at most a quarter deliver within the delay limit."""
    counts: dict[str, list[tuple[Point, int, int]]] = {}
    for at, point in enumerate(result.points):
        rows = ranked(result, at)
        kept = sum("delay" not in row.broken and row.throughput > 0 for row in rows)
        few = 4 * kept <= len(rows) or "delay_limited" in point.left_out
        if point.why_hard and rows and few:
            counts.setdefault(point.why_hard, []).append((point, kept, len(rows)))
    for why, found in counts.items():
        where = _where(result, [setting(point.value) for point, _, _ in found])
        yield f"{_how_many({each[1:] for each in found})} within the delay limit{where}. {why}."


def _how_many(counts: set[tuple[int, int]]) -> str:
    kept, total = max(counts)
    if not kept:
        return "No policy here delivers"
    if len(counts) > 1:
        return "Few policies deliver"
    return f"{kept} of {total} policies deliver{'s' * (kept == 1)}"


def _left_out(result: Results) -> Iterator[str]:
    places: dict[tuple[str, str], list[str]] = {}
    for point in result.points:
        for name, reason in point.left_out.items():
            places.setdefault((name, reason), []).append(setting(point.value))
    for (name, reason), values in places.items():
        yield f"The baseline {name} is left out{_where(result, values)}: {reason.rstrip('.')}."


def _on_accuracy(result: Results) -> Iterator[str]:
    rows, how = result.rows, result.simulation
    simulated, gridded = _names(row for row in rows if not row.exact), any(map(on_grid, rows))
    fading = f"on the same fading ({how.slots:,} slots, seed {how.seed})"
    if not any(row.exact for row in rows):
        yield f"Every policy is simulated {fading}."
    elif simulated and gridded:
        yield f"Simulated {fading}, with a 95% interval as the error: {simulated}."
    elif simulated:
        yield f"Simulated {fading}: {simulated}. The rest are exact."
    elif not gridded and any(row.interval for row in rows):
        yield "Each seed's score is exact."
    elif not gridded:
        yield "Every score is exact, so none has a sampling interval."
    errors = [row.error for row in rows if row.exact]
    yield from accuracy.explained(errors + [point.reference.error for point in result.points])
    # Their column shows the interval over the seeds.
    if seeded := [row for row in rows if on_grid(row) and row.interval]:
        worst = accuracy.stated(max(row.error for row in seeded))
        yield f"The grid's error in each seed's score is {worst}: {_names(seeded)}."


def _on_outage(result: Results) -> Iterator[str]:
    rows = [row for row in result.rows if row.outage is not None]
    rows = [row for row in rows if not result.points[row.point].reference.is_bound]
    rows = [row for row in rows if row.seeds_keeping or row.seeds == 1]
    if rated := [row for row in rows if row.outage_ratio is not None]:
        yield (
            "The outage ratio is a policy's outage over that of the optimum above"
            f"{'; ~ marks a simulated one' * any(not row.exact for row in rated)}."
        )
    if rare := _names(row for row in rows if row.outage_ratio is None):
        yield f"Fewer than {LEAST_OUTAGES} outages were simulated, too few for a ratio: {rare}."


def _on_scores(result: Results) -> Iterator[str]:
    rows = result.rows
    yield "Delay is in slots, and power is linear."
    if unsettled := _names(filter(_unsettled, rows)):
        yield (
            "The queue never settles, so the long-run throughput may lie above the interval: "
            f"{unsettled}."
        )
    yield from _on_bounds(result)
    if beyond := _names(row for row in rows if _is_uncovered(row, result.points[row.point])):
        yield f"Above the {share_name(result)}, which does not cover a changed scenario: {beyond}."
    limited = [row for row in rows if result.points[row.point].scenario.max_delay is not None]
    if tuned := _names(row for row in limited if row.policy in _TUNED and not row.exact):
        yield f"Tuned by simulation to keep the delay limit: {tuned}."
    if result.train_part is not None:
        yield f"Training and tuning used the part {setting(result.train_part)} of the trace."


def _on_bounds(result: Results) -> Iterator[str]:
    def explained(point: Point, where: str = "") -> list[str]:
        # The note on the `exact` baseline gives the same reason.
        return bound_explained(point.reference, where, why="exact" not in point.left_out)

    alike: dict[str, list[Point]] = {}
    for point in result.points:
        alike.setdefault("".join(explained(point)), []).append(point)
    for points in alike.values():
        where = _where(result, [setting(point.value) for point in points])
        yield from explained(points[0], where * (len(alike) > 1))


def _is_uncovered(row: Row, point: Point) -> bool:
    above = row.keeps_limits and row.throughput > point.reference.throughput
    return above and not same_problem(row.needs)


def _unsettled(row: Row) -> bool:
    return not row.exact and row.delay == math.inf and row.throughput > 0


def _on_readings(result: Results) -> Iterator[str]:
    """How each of the user's own policies was read."""
    own = (run for run in result.runs if run.kind not in ("baseline", "algorithm"))
    lines = ((run.label, run.score and run.score.reading) for run in own)
    yield from (f"{label}: {line}" for label, line in dict.fromkeys(lines) if line)


def _on_agents(result: Results) -> Iterator[str]:
    seeds = max(row.seeds for row in result.rows)
    if seeds > 1:
        yield (
            f"Trained policies show the interquartile mean of {seeds} seeds, "
            "with its bootstrap interval."
        )
    trained = [run for run in result.runs if run.history]
    if trained:
        yield "An agent is ranked by its best checkpoint, in the mode that training chose."
    last = [row for row in result.rows if row.variant == LAST]
    if any(result.points[run.point].is_held_out(result.train_part) for run in trained):
        yield "Learning curves are of the training rows, and so are given in bits, not as shares."
    elif not all(row.exact for row in last):
        yield "Learning curves and last checkpoints were simulated in training, on its own fading."
    if any(on_grid(row) and result.points[row.point].scenario.correlation for row in last):
        yield "In learning curves, checkpoints that could not win are estimates on a coarse grid."
    if misplaced := _names(row for row in last if row.on_training_rows):
        yield f"The last checkpoint was scored on the training rows, and has no share: {misplaced}."
    if lost := dict.fromkeys(run.label for run in trained if LAST not in run.details):
        yield (
            "The last checkpoint's weights were not saved, so it could not be scored again, and "
            f"the learning curve is as training recorded it: {', '.join(lost)}."
        )


def _on_limits(result: Results) -> Iterator[str]:
    rows, points = result.rows, result.points
    yield from dict.fromkeys(note for point in points for note in delay_counted(point.scenario))
    if any(row.seeds > 1 and row.broken for row in rows):
        yield (
            "Only the seeds that keep the limits count in a policy's figures, and the last column "
            "has the worst excess of the others. If no seed keeps them, the figures are those of "
            "the one that is furthest over, and there is no share."
        )
    allowance = max((p.allowance for p in points if p.scenario.limits), default=0.0)
    if allowance >= 1e-6:
        yield f"A limit counts as kept if it is passed by at most {100 * allowance:.3g}%."
    if doubtful := _names(row for row in rows if _in_doubt(row)):
        yield f"Past a limit, but by less than the sampling error: {doubtful}."


def _in_doubt(row: Row) -> bool:
    past = any(share > 0 for share in row.excess.values())
    return row.keeps_limits and not row.exact and past
