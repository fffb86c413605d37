"""The words and figures of a comparison's table, which the terminal and the page share."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from relay_agents.report import accuracy
from relay_agents.results.ranking import Row
from relay_agents.results.records import Point
from relay_agents.results.results import Results
from relay_agents.results.scoring import Reference, same_problem
from relay_gym import Scenario
from relay_gym.scenario.limits import REWARD_FIELDS
from relay_gym.scenario.rules import NETWORK_FIELDS

Cells = dict[str, str]

OVER = "over the limit"
SEES_BOTH = "the optimum of an agent that sees both SNRs"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return ""
    if value == math.inf:
        return "inf"
    if value == 0 or abs(value) < 1e-3 or abs(value) >= 10**digits:
        return "0" if value == 0 else f"{value:.{min(digits, 3) - 1}e}".replace("e+0", "e")
    return f"{value:#.{digits}g}".rstrip(".")


def with_interval(value: float, ends: tuple[float, float] | None) -> str:
    return number(value, 3) + (f" ± {number(ends[1] - value, 2)}" if ends else "")


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.2%}"


def signed_share(share: float) -> str:
    """An excess over a limit. One that is only just over it keeps a digit."""
    if not share < 100:
        return f"×{number(share + 1, 2)}" if share < math.inf else "inf"
    if 1e-6 <= share < 1e-3:
        return f"{100 * share:+.1g}%"
    return f"{share:+z.{0 if abs(share) >= 0.1 else 1}%}"


def how_many_keep(keeping: int, seeds: int) -> str:
    return f"kept {keeping}/{seeds}" if seeds > 1 else "kept" if keeping else OVER


def ratio(value: float | None, simulated: bool) -> str:
    """An outage ratio. A simulated one has fewer digits to trust."""
    if value is None or not simulated:
        return number(value, 3)
    return f"~{float(f'{value:.2g}'):.0f}" if 10 <= value < 995 else f"~{number(value, 2)}"


def setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(setting, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={setting(value)}" for name, value in fields.items())


def describe(scenario: Scenario, without: Collection[str] = ()) -> str:
    """The fields that set a problem apart from the default one."""
    shown = {"mode": scenario.mode} | ({} if scenario.trace else {"snr_db": scenario.snr_db})
    changes = scenario.changes()
    fields = shown | {k: changes[k] for k in NETWORK_FIELDS if k in changes} | changes
    return settings({k: v for k, v in fields.items() if k not in (*REWARD_FIELDS, *without)})


def describe_job(result: Results) -> str:
    """As `describe`, of what all the scenarios of a job share."""
    first, *others = (point.scenario for point in result.points)
    varying = [k for k, v in vars(first).items() if any(getattr(x, k) != v for x in others)]
    return describe(first, [*varying, *result.swept_at(result.points[0])])


def why_needed(needs: Mapping[str, Any]) -> str:
    """What follows the fields that were changed for a baseline."""
    if same_problem(needs):
        return "since it looks at the SNRs. That changes only what it sees"
    return "which the paper's scheme needs"


def runs_with(needs: Mapping[str, Any]) -> str:
    return f"It runs with {settings(needs)}, {why_needed(needs)}."


def discards(scenario: Scenario) -> bool:
    """Whether bits can leave a queue without being delivered."""
    return scenario.deadline is not None or not scenario.retransmit


def delay_counted(scenario: Scenario) -> list[str]:
    """A note for where a delay below the limit can break it."""
    note = (
        "The delay shown is the mean wait of all packets that leave: one that expires or is "
        "discarded counts with its full wait. The limit is on the mean queue over the throughput, "
        "which charges all that waiting to the delivered packets alone."
    )
    return [note] if discards(scenario) and scenario.max_delay is not None else []


def bound_explained(reference: Reference, where: str = "", why: bool = True) -> list[str]:
    """A note for where shares are not of the scenario's own optimum."""
    if not reference.is_bound:
        return []
    cause, bound = reference.why_not_exact, reference.method.rstrip(".")
    if reference.sees_more:
        cause, bound = "the scenario hides an SNR that foretells its link", SEES_BOTH
    because = f": {cause.rstrip('.')}" if cause and why else ""
    return [f"The true optimum is unknown{where}{because}. The bound is {bound}."]


def legend_name(reference: Reference) -> str:
    return "bound (optimum seeing both SNRs)" if reference.sees_more else reference.name


def reference_line(result: Results, point: Point) -> str:
    reference = point.reference
    what = "upper bound" if reference.is_bound else "optimum"
    line = f"{what} {number(reference.throughput, 6)} bits per slot"
    line += accuracy.aside(reference.error) + f", {SEES_BOTH}" * reference.sees_more
    if result.field is None:
        return line[0].upper() + line[1:]
    return f"{settings(result.swept_at(point))}: {line}"


def share_name(result: Results) -> str:
    """What shares are of: "optimum", "bound", or in a sweep that has both, "reference"."""
    names = {point.reference.name for point in result.points}
    return names.pop() if len(names) == 1 else "reference"


def marks(result: Results) -> dict[str, str]:
    """A footnote mark for each set of changes that some baseline runs with."""
    changes = dict.fromkeys(settings(row.needs) for row in result.rows if row.needs)
    return {text: "*†‡§"[at % 4] * (1 + at // 4) for at, text in enumerate(changes)}


def mark(result: Results, row: Row) -> str:
    """What follows a row's label."""
    if row.variant is not None:
        return f", {row.variant}{' (training rows)' * row.on_training_rows}"
    return f" {marks(result)[settings(row.needs)]}" if row.needs else ""


def over(limits: Sequence[str]) -> str:
    """The verdict on a policy that passes a limit, with the names of any that are given."""
    return OVER + f" ({', '.join(limits)})" * bool(limits)


def verdict(row: Row, scenario: Scenario) -> str:
    if row.keeps_limits:
        return how_many_keep(row.seeds, row.seeds) if scenario.limits else ""
    if row.seeds == 1:
        return over(row.broken if len(scenario.limits) > 1 else [])
    worst = (f"{limit} {signed_share(row.excess[limit])}" for limit in row.broken)
    return ", ".join([how_many_keep(row.seeds_keeping, row.seeds), *worst])


def headings(result: Results) -> Cells:
    """The columns that have something to show."""
    rows, scenarios = result.rows, [point.scenario for point in result.points]
    columns = {
        "policy": ("policy", True),
        "throughput": ("throughput", True),
        "interval": ("error" if any(map(on_grid, rows)) else "95% CI", True),
        "share": (f"of {share_name(result)}", True),
        "worst": ("worst seed", any(row.seeds > 1 for row in rows)),
        "outage": ("outage", any(row.outage is not None for row in rows)),
        "ratio": ("outage ratio", any(row.outage_ratio is not None for row in rows)),
        "delay": ("delay", True),
        "power": ("power", True),
        "limits": ("limits", any(each.limits for each in scenarios)),
    }
    return {key: heading for key, (heading, shown) in columns.items() if shown}


def on_grid(row: Row) -> bool:
    return row.exact and row.error > 0


def _bits(value: float) -> str:
    return f"{value:.4f}" if value >= 0.01 else number(value)


def _interval(row: Row) -> str:
    if row.interval is None:
        return accuracy.stated(row.error) if row.exact else ""
    if row.seeds > 1:  # a bootstrap interval is lopsided
        return "–".join(map(_bits, row.interval))
    half, decimals = row.interval[1] - row.throughput, _bits(row.throughput).partition(".")[2]
    if decimals.isdigit() and half >= 10 ** -len(decimals):
        return f"±{half:.{len(decimals)}f}"
    return f"±{number(half, 1)}"


def _level(row: Row, name: str, scenario: Scenario) -> str:
    """The delay or the power, with as many digits as it takes to show that it passes its limit."""
    value = getattr(row, name)
    bounds = {limit.name: limit.bound(scenario) for limit in scenario.limits}
    if name in row.broken and value > bounds[name]:
        for digits in range(3, 8):
            if float(shown := number(value, digits)) > bounds[name]:
                return shown
    return number(value, 3)


def cells(result: Results, row: Row) -> Cells:
    scenario = result.points[row.point].scenario
    return {
        "policy": row.label + mark(result, row),
        "throughput": _bits(row.throughput),
        "interval": _interval(row),
        "share": percent(row.share),
        "worst": percent(row.worst_share),
        "outage": number(row.outage, 3),
        "ratio": ratio(row.outage_ratio, simulated=not row.exact),
        "delay": _level(row, "delay", scenario),
        "power": _level(row, "power", scenario),
        "limits": verdict(row, scenario),
    }
