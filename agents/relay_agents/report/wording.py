"""The words and figures of a comparison's table, which the terminal and the page share."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from relay_agents.comparison.comparison import Comparison
from relay_agents.comparison.ranking import Row
from relay_agents.comparison.records import Point
from relay_gym import Scenario

Cells = dict[str, str]

_NOT_THE_PROBLEM = ("delay_price", "power_price", "arrival_credit")


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return ""
    if value == math.inf:
        return "inf"
    if value == 0 or abs(value) < 1e-3 or abs(value) >= 10**digits:
        return "0" if value == 0 else f"{value:.{min(digits, 3) - 1}e}".replace("e+0", "e")
    return f"{value:#.{digits}g}".rstrip(".")


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.2%}"


def setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(setting, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={setting(value)}" for name, value in fields.items())


def describe(scenario: Scenario, without: str | None = None) -> str:
    """The fields that set a problem apart from the default one."""
    shown = {"mode": scenario.mode} | ({} if scenario.trace else {"snr_db": scenario.snr_db})
    fields = shown | scenario.changes()
    return settings({k: v for k, v in fields.items() if k not in (*_NOT_THE_PROBLEM, without)})


def reference_line(result: Comparison, point: Point) -> str:
    reference = point.reference
    what = "upper bound" if reference.optimum is None else "optimum"
    line = f"{what} {number(reference.throughput, 6)} bits per slot"
    if result.field is None:
        return line.capitalize()
    return f"{result.field}={setting(point.value)}: {line}"


def share_name(result: Comparison) -> str:
    """What shares are of: "optimum", "bound", or in a sweep that has both, "reference"."""
    names = {point.reference.name for point in result.points}
    return names.pop() if len(names) == 1 else "reference"


def marks(result: Comparison) -> dict[str, str]:
    """A footnote mark for each set of changes that some baseline runs with."""
    changes = dict.fromkeys(settings(row.needs) for row in result.rows if row.needs)
    return {text: "*†‡§"[at % 4] * (1 + at // 4) for at, text in enumerate(changes)}


def label(result: Comparison, row: Row) -> str:
    if row.variant is not None:
        return f"{row.label}, {row.variant}"
    return f"{row.label} {marks(result)[settings(row.needs)]}" if row.needs else row.label


def verdict(row: Row) -> str:
    if row.keeps_limits:
        return "kept"
    return "BROKEN" if row.seeds == 1 else f"BROKEN {row.seeds - row.seeds_keeping}/{row.seeds}"


def headings(result: Comparison) -> Cells:
    """The columns that have something to show."""
    rows, scenarios = result.rows, [point.scenario for point in result.points]
    columns = {
        "policy": ("policy", True),
        "throughput": ("throughput", True),
        "interval": ("95% CI", any(row.interval for row in rows)),
        "share": (f"of {share_name(result)}", True),
        "worst": ("worst seed", any(row.seeds > 1 for row in rows)),
        "outage": ("outage", any(row.outage is not None for row in rows)),
        "delay": ("delay", True),
        "power": ("power", True),
        "limits": ("limits", any(map(has_limits, scenarios))),
    }
    return {key: heading for key, (heading, shown) in columns.items() if shown}


def has_limits(scenario: Scenario) -> bool:
    return scenario.max_delay is not None or scenario.mode == "power"


def _interval(row: Row) -> str:
    if row.interval is None:
        return ""
    if row.seeds > 1:  # a bootstrap interval is lopsided
        return "–".join(map(number, row.interval))
    half, decimals = row.interval[1] - row.throughput, number(row.throughput).partition(".")[2]
    if decimals.isdigit() and half >= 10 ** -len(decimals):
        return f"±{half:.{len(decimals)}f}"
    return f"±{number(half, 1)}"


def cells(result: Comparison, row: Row) -> Cells:
    return {
        "policy": label(result, row),
        "throughput": number(row.throughput),
        "interval": _interval(row),
        "share": percent(row.share),
        "worst": percent(row.worst_share),
        "outage": number(row.outage, 3),
        "delay": number(row.delay, 3),
        "power": number(row.power, 3),
        "limits": verdict(row) if has_limits(result.points[row.point].scenario) else "",
    }


def notes(result: Comparison) -> Iterator[str]:
    """What a reader must know to take the table rightly."""
    rows, points = result.rows, result.points
    for changes, mark in marks(result).items():
        yield f"{mark} Runs with {changes}, as the paper's scheme does."
    units = "Delay is in slots, and power is linear. "
    if all(row.exact for row in rows):
        yield f"{units}Every score is exact."
    else:
        how = result.simulation
        which = ", ".join(dict.fromkeys(row.label for row in rows if not row.exact))
        which = f"Simulated: {which}" if any(row.exact for row in rows) else "All are simulated"
        yield (
            f"{units}{which}, on the same fading ({how.slots:,} slots, seed {how.seed})."
            + (" The rest are exact." if any(row.exact for row in rows) else "")
        )
    for method in dict.fromkeys(p.reference.method for p in points if not p.reference.optimum):
        yield f"The true optimum is unknown here. The bound: {method.rstrip('.')}."
    if any(row.seeds > 1 for row in rows):
        yield (
            f"Trained policies show the interquartile mean of {max(row.seeds for row in rows)} "
            "seeds, with its bootstrap interval."
        )
    if any(row.seeds > 1 and row.broken for row in rows):
        yield "BROKEN k/n: k of the n seeds break a limit. All n count in the means."
    if any(row.variant == "last checkpoint" for row in rows):
        yield "An agent is ranked by its best checkpoint, in the mode that training chose."
    allowance = max(point.allowance for point in points)
    if allowance >= 1e-6 and any(has_limits(point.scenario) for point in points):
        yield f"A limit counts as kept if it is passed by at most {100 * allowance:.3g}%."
    if result.train_part is not None:
        yield (
            f"Training and tuning used the part {setting(result.train_part)} of the trace; so do "
            "the learning curves and the last checkpoint."
        )


def failures(result: Comparison) -> Iterator[str]:
    for run in result.failures:
        where = {} if result.field is None else {result.field: result.points[run.point].value}
        where |= {} if run.seed is None else {"seed": run.seed}
        yield f"FAILED: {run.label}{f' ({settings(where)})' if where else ''}: {run.error}"
