"""The notes beneath a comparison's table: what a reader must know to take it rightly."""

from collections.abc import Iterable, Iterator

from relay_agents.comparison.ranking import Row
from relay_agents.comparison.records import LAST, Point
from relay_agents.comparison.relays import specifics_of
from relay_agents.comparison.results import Results, labels, marks, on_grid, share_name, where
from relay_agents.report.wording import (
    bound_explained,
    errors_explained,
    settings,
    stated_error,
    why_needed,
)
from relay_agents.results.scoring import same_problem
from relay_agents.results.statistics import grouped


def notes(result: Results) -> Iterator[str]:
    own = specifics_of(result.points[0].scenario).notes(result)
    needs = {settings(row.needs): row.needs for row in result.rows}
    for changes, mark in marks(result).items():
        yield f"{mark} With {changes}, {why_needed(needs[changes])}."
    yield from own.policies
    yield from _warnings(result)
    yield from own.warnings
    yield from _left_out(result)
    if result.rows:
        yield from _on_accuracy(result)
        yield from own.units
        yield from _on_bounds(result)
        yield from own.scores
        yield from _on_readings(result)
        yield from _on_agents(result, own.curves)
        yield from own.limits
        yield from _on_limits(result)


def failures(result: Results) -> Iterator[str]:
    for run in result.failures:
        at = result.swept_at(result.points[run.point])
        at |= {} if run.seed is None else {"seed": run.seed}
        yield f"FAILED: {run.label}{f' ({settings(at)})' if at else ''}: {run.error}"


def _warnings(result: Results) -> Iterator[str]:
    for point in result.points:
        if point.reference.caveat is not None:
            yield f"Warning{where(result, [point])}: {point.reference.caveat}."
    warned = (warning for point in result.points for warning in point.doubts)
    yield from (f"Warning: {warning}." for warning in dict.fromkeys(warned))


def _left_out(result: Results) -> Iterator[str]:
    places: dict[tuple[str, str], list[Point]] = {}
    for point in result.points:
        for name, reason in point.left_out.items():
            places.setdefault((name, reason), []).append(point)
    for (name, reason), points in places.items():
        yield f"The baseline {name} is left out{where(result, points)}: {reason.rstrip('.')}."


def _on_accuracy(result: Results) -> Iterator[str]:
    rows, how = result.rows, result.simulation
    simulated, gridded = labels(row for row in rows if not row.exact), any(map(on_grid, rows))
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
    yield from errors_explained(errors + [point.reference.error for point in result.points])
    # Their column shows the interval over the seeds.
    if seeded := [row for row in rows if on_grid(row) and row.interval]:
        worst = stated_error(max(row.error for row in seeded))
        yield f"The grid's error in each seed's score is {worst}: {labels(seeded)}."


def _on_bounds(result: Results) -> Iterator[str]:
    def explained(point: Point, at: str = "") -> list[str]:
        # The note on the `exact` baseline gives the same reason.
        return bound_explained(point.reference, at, why="exact" not in point.left_out)

    alike = grouped(result.points, lambda point: "".join(explained(point)))
    for points in alike:
        yield from explained(points[0], where(result, points) * (len(alike) > 1))
    if beyond := labels(row for row in result.rows if _is_uncovered(row, result.points[row.point])):
        yield f"Above the {share_name(result)}, which does not cover a changed scenario: {beyond}."


def _is_uncovered(row: Row, point: Point) -> bool:
    better = point.problem.objective.gap(row.objective, point.reference.throughput) < 0
    return better and row.keeps_limits and not same_problem(row.needs)


def _on_readings(result: Results) -> Iterator[str]:
    """How each of the user's own policies was read."""
    own = (run for run in result.runs if run.kind not in ("baseline", "algorithm"))
    lines = ((run.label, run.score and run.score.reading) for run in own)
    yield from (f"{label}: {line}" for label, line in dict.fromkeys(lines) if line)


def _on_agents(result: Results, on_curves: Iterable[str]) -> Iterator[str]:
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
    yield from on_curves
    if misplaced := labels(row for row in last if row.on_training_rows):
        yield f"The last checkpoint was scored on the training rows, and has no share: {misplaced}."
    if lost := dict.fromkeys(run.label for run in trained if LAST not in run.details):
        yield (
            "The last checkpoint's weights were not saved, so it could not be scored again, and "
            f"the learning curve is as training recorded it: {', '.join(lost)}."
        )


def _on_limits(result: Results) -> Iterator[str]:
    rows, points = result.rows, result.points
    if any(row.seeds > 1 and row.broken for row in rows):
        yield (
            "Only the seeds that keep the limits count in a policy's figures, and the last column "
            "has the worst excess of the others. If no seed keeps them, the figures are those of "
            "the one that is furthest over, and there is no share."
        )
    allowance = max((p.allowance for p in points if p.problem.limits), default=0.0)
    if allowance >= 1e-6:
        yield f"A limit counts as kept if it is passed by at most {100 * allowance:.3g}%."
    if doubtful := labels(row for row in rows if _in_doubt(row)):
        yield f"Past a limit, but by less than the sampling error: {doubtful}."


def _in_doubt(row: Row) -> bool:
    past = any(share > 0 for share in row.excess.values())
    return row.keeps_limits and not row.exact and past
