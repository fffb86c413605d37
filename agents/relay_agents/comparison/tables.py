"""The table of a comparison: for the terminal and the page, and as CSV."""

import functools
import textwrap
from collections.abc import Iterator

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from relay_agents.comparison import notes
from relay_agents.comparison.ranking import Row
from relay_agents.comparison.records import Point
from relay_agents.comparison.relays import specifics_of
from relay_agents.comparison.results import (
    Results,
    describe_job,
    mark,
    on_grid,
    share_name,
    verdict,
)
from relay_agents.comparison.specifics import Column
from relay_agents.report.relays import SEES_BOTH
from relay_agents.report.tables import Line, Table, print_notes, text_of, with_ends
from relay_agents.report.wording import (
    EXACT,
    error_aside,
    number,
    percent,
    setting,
    settings,
    stated_error,
)
from relay_agents.results.records import FORMAT_VERSION

Cells = dict[str, str]

_GAP = 2
_LEAST_LABEL = 25
# Where the line is too short, headings give way first.
_SHORT = {"throughput": ("throughput", "bits"), "worst": ("\nseed", ""), "ratio": ("outage\n", "")}
# After that, these go beneath their neighbour.
_BENEATH = {"worst": "share", "interval": "throughput", "ratio": "outage"}


def tables_of(result: Results) -> list[Table]:
    """One for each point. They share their headings."""
    columns = _columns(result)
    headings = {key: column.heading for key, column in columns.items()}
    tables = [Table(headings, []) for _ in result.points]
    for row in result.rows:
        cells = {key: column.cell(row) for key, column in columns.items()}
        role = "variant" if row.variant else "" if row.kind == "baseline" else "own"
        tables[row.point].lines.append(Line(cells, role, row.keeps_limits))
    return tables


def _columns(result: Results) -> dict[str, Column]:
    """Those that have something to show."""
    rows, points = result.rows, result.points
    columns = {
        "policy": Column("policy", lambda row: row.label + mark(result, row)),
        "throughput": Column(points[0].problem.objective.name, lambda row: _figure(row.objective)),
        "interval": Column("error" if any(map(on_grid, rows)) else "95% CI", _interval),
        "share": Column(f"of {share_name(result)}", lambda row: percent(row.share)),
    }
    if any(row.seeds > 1 for row in rows):
        columns["worst"] = Column("worst seed", lambda row: percent(row.worst_share))
    columns |= specifics_of(points[0].scenario).columns(result)
    if any(point.problem.limits for point in points):
        columns["limits"] = Column("limits", lambda row: verdict(row, points[row.point].scenario))
    return columns


def _figure(value: float) -> str:
    return f"{value:.4f}" if abs(value) >= 0.01 else number(value)


def _interval(row: Row) -> str:
    if row.interval is None:
        return stated_error(row.error) if row.exact else ""
    if row.seeds > 1:  # a bootstrap interval is lopsided
        return "–".join(map(_figure, row.interval))
    half, decimals = row.interval[1] - row.objective, _figure(row.objective).partition(".")[2]
    if decimals.isdigit() and half >= 10 ** -len(decimals):
        return f"±{half:.{len(decimals)}f}"
    return f"±{number(half, 1)}"


def reference_line(result: Results, point: Point) -> str:
    reference, side = point.reference, "upper" if point.problem.objective.maximized else "lower"
    what = f"{side} bound" if reference.is_bound else "optimum"
    line = f"{what} {number(reference.throughput, 6)} {specifics_of(point.scenario).unit}"
    line += error_aside(reference.error) + f", {SEES_BOTH}" * reference.sees_more
    if result.field is None:
        return line[0].upper() + line[1:]
    return f"{settings(result.swept_at(point))}: {line}"


def show(result: Results, console: Console) -> None:
    console.print(Text.assemble((result.name, "bold"), f": {describe_job(result)}"))
    tables = tables_of(result)
    lines = [line.cells for table in tables for line in table.lines]
    widths = _fit(tables[0].headings, lines, console.width)
    for point, table in zip(result.points, tables, strict=True):
        console.print(Text(("\n" if result.field else "") + reference_line(result, point)))
        if table.lines:
            console.print(Text(), table.for_terminal(widths))
    print_notes(console, notes.notes(result), notes.failures(result))


def as_text(result: Results, width: int = 120) -> str:
    return text_of(functools.partial(show, result), width)


def _fit(headings: Cells, lines: list[Cells], width: int) -> dict[str, int]:
    """The width of each column. It narrows the table, in place, until the labels have room."""
    for _ in _narrowings(headings, lines):
        columns = {key: "\n".join(line[key] for line in [headings, *lines]) for key in headings}
        widths = {key: max(map(cell_len, text.split("\n"))) for key, text in columns.items()}
        room = width - sum(size + _GAP for key, size in widths.items() if key != "policy")
        if room >= min(widths["policy"], _LEAST_LABEL):
            break
    return widths | {"policy": max(8, min(widths["policy"], room))}


def _narrowings(headings: Cells, lines: list[Cells]) -> Iterator[None]:
    """Pause at ever narrower layouts. Those that keep each policy on one line come first."""
    yield
    for key in headings.keys() & {"share", "worst", "ratio"}:
        headings[key] = headings[key].replace(" ", "\n")
    yield
    if all(line["interval"] == EXACT for line in lines):  # the heading can say it once
        headings["throughput"] += f"\n({EXACT})"
        del headings["interval"]
        yield
    for key in headings.keys() & _SHORT:
        headings[key] = headings[key].replace(*_SHORT[key])
    yield
    for lower, upper in _BENEATH.items():
        if lower in headings:
            for line in [headings, *lines]:
                line[upper] = f"{line[upper]}\n{line.pop(lower)}".strip()
                if "limits" in line:
                    line["limits"] = textwrap.fill(line["limits"], 8)
            yield


def as_csv(result: Results) -> str:
    return Table.of([_csv_line(result, row) for row in result.rows]).as_csv()


def _csv_line(result: Results, row: Row) -> dict[str, object]:
    point = result.points[row.point]
    own = specifics_of(point.scenario)

    def taken(*names: str) -> dict[str, object]:
        return {name: getattr(row, name) for name in names}

    return {
        "field": result.field,
        "value": _csv_cell(point.value),
        **taken("policy", "label", "variant"),
        **with_ends(point.problem.objective.name, row.objective, row.interval),
        **taken("share", "worst_seed", "worst_share", *own.figures),
        **taken("seeds", "seeds_keeping", "keeps_limits", "exact"),
        "broken": " ".join(row.broken),
        "needs": settings(row.needs),
        "reference": point.reference.throughput,
        "reference_kind": point.reference.name,
        "version": FORMAT_VERSION,
        **taken("error", "outage_ratio"),
        "reference_error": point.reference.error,
        "reference_sees_more": point.reference.sees_more,
        **{f"{limit}_excess": row.excess.get(limit) for limit in own.limit_names()},
        **{name: _csv_cell(value) for name, value in result.swept_at(point).items()},
    }


def _csv_cell(value: object) -> object:
    return setting(value) if isinstance(value, tuple) else value
