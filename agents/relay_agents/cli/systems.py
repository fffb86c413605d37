"""What the commands show of a declared system, in its own names."""

import math
from collections.abc import Collection

from relay_agents.report.wording import number
from relay_gym.metrics import Interval, Metrics, SystemMetrics
from relay_gym.problem import Problem


def figure_rows(columns: Collection[Metrics], problem: Problem) -> list[list[str]]:
    """The objective, the means of the other measures, and what each limit bounds."""
    aim, own = problem.objective.measure, [x for x in columns if isinstance(x, SystemMetrics)]
    rows = [[objective_name(problem), *(cell(x.objective, x.objective_ci) for x in own)]]
    for name in (each for each in own[0].means if each != aim):
        cells = (cell(x.means[name], (x.means_ci or {}).get(name)) for x in own)
        rows.append([f"mean {name}", *cells])
    for name, limit in problem.reported.items():
        cells = (cell(x.figure(name), x.figure_ci(name)) for x in own)
        rows.append(["limit " * limit.has_bound + limit_name(name, problem), *cells])
    return rows


def cell(value: float, interval: Interval | None) -> str:
    if interval is not None and interval[1] < math.inf:
        return f"{number(value, 5)} ± {number(interval[1] - value, 2)}"
    return "infinite" if value == math.inf else number(value, 6)


def objective_name(problem: Problem) -> str:
    aim = problem.objective
    return f"mean {aim.measure} ({'maximized' if aim.maximized else 'minimized'})"


def limit_name(name: str, problem: Problem) -> str:
    limit = problem.reported[name]
    per = "" if limit.per is None else f" per {limit.per}"
    side = "at most" if limit.from_above else "at least"
    bound = f" {side} {limit.bound:.12g}" if limit.has_bound else ""
    return f"{name} ({limit.measure}{per}{bound})"
