"""The notes beneath a comparison's table: what a reader must know to take it rightly."""

import math
from collections.abc import Iterator

from relay_agents.comparison.comparison import Comparison
from relay_agents.comparison.ranking import Row
from relay_agents.report.wording import has_limits, marks, setting, settings
from relay_gym import Scenario

_TUNED = ("delay_limited", "conventional_delay")


def notes(result: Comparison) -> Iterator[str]:
    for changes, mark in marks(result).items():
        yield f"{mark} With {changes}, which the paper's scheme needs."
    if result.rows:
        yield from _on_scores(result)
        yield from _on_agents(result)
        yield from _on_limits(result)


def failures(result: Comparison) -> Iterator[str]:
    for run in result.failures:
        where = {} if result.field is None else {result.field: result.points[run.point].value}
        where |= {} if run.seed is None else {"seed": run.seed}
        yield f"FAILED: {run.label}{f' ({settings(where)})' if where else ''}: {run.error}"


def _on_scores(result: Comparison) -> Iterator[str]:
    rows, how = result.rows, result.simulation
    simulated = ", ".join(dict.fromkeys(row.label for row in rows if not row.exact))
    fading = f"on the same fading ({how.slots:,} slots, seed {how.seed})"
    if not simulated and any(row.interval for row in rows):
        yield "Each seed's score is exact."
    elif not simulated:
        yield "Every score is exact, so none has a sampling interval."
    elif any(row.exact for row in rows):
        yield f"Simulated {fading}: {simulated}. The rest are exact."
    else:
        yield f"Every policy is simulated {fading}."
    yield "Delay is in slots, and power is linear."
    unsettled = dict.fromkeys(row.label for row in rows if _unsettled(row))
    if unsettled:
        yield (
            "The queue never settles, so the long-run throughput may lie above the interval: "
            f"{', '.join(unsettled)}."
        )
    references = [point.reference for point in result.points]
    for method in dict.fromkeys(each.method for each in references if not each.optimum):
        yield f"The true optimum is unknown. The bound is {method.rstrip('.')}."
    tuned = dict.fromkeys(row.label for row in rows if row.policy in _TUNED and not row.exact)
    if tuned:
        yield f"Tuned by simulation to keep the delay limit: {', '.join(tuned)}."
    if result.train_part is not None:
        yield f"Training and tuning used the part {setting(result.train_part)} of the trace."


def _unsettled(row: Row) -> bool:
    return not row.exact and row.delay == math.inf and row.throughput > 0


def _on_agents(result: Comparison) -> Iterator[str]:
    seeds = max(row.seeds for row in result.rows)
    if seeds > 1:
        yield (
            f"Trained policies show the interquartile mean of {seeds} seeds, "
            "with its bootstrap interval."
        )
    last = [row for row in result.rows if row.variant == "last checkpoint"]
    if last:
        yield "An agent is ranked by its best checkpoint, in the mode that training chose."
    if not all(row.exact for row in last):
        yield "Learning curves and last checkpoints were simulated in training, on its own fading."


def _on_limits(result: Comparison) -> Iterator[str]:
    rows, points = result.rows, result.points
    if any(row.seeds > 1 and row.broken for row in rows):
        yield "BROKEN k/n: k of the n seeds break a limit. All n count in the means."
    allowance = max((p.allowance for p in points if has_limits(p.scenario)), default=0.0)
    if allowance >= 1e-6:
        yield f"A limit counts as kept if it is passed by at most {100 * allowance:.3g}%."
    doubtful = [row for row in rows if _in_doubt(row, points[row.point].scenario)]
    if doubtful:
        names = ", ".join(dict.fromkeys(row.label for row in doubtful))
        yield f"Past a limit, but by less than the sampling error: {names}."


def _in_doubt(row: Row, scenario: Scenario) -> bool:
    late = scenario.max_delay is not None and row.delay > scenario.max_delay
    loud = scenario.mode == "power" and row.power > scenario.power_budget
    return row.keeps_limits and not row.exact and (late or loud)
