"""The table of a comparison, with the notes that a reader needs to take it rightly."""

import functools
import itertools
import textwrap
from collections.abc import Iterable, Iterator, Mapping

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from relay_agents.comparison.records import LAST, Point
from relay_agents.comparison.relays import specifics_in
from relay_agents.comparison.results import (
    Results,
    Row,
    SystemRow,
    labels,
    mark,
    marks,
    on_grid,
    ranked,
    share_name,
    title_of,
    verdict,
    where,
)
from relay_agents.comparison.specifics import Column, Routine, shown_share
from relay_agents.report import wording
from relay_agents.report.tables import Line, Table, csv_of, print_notes, text_of, with_ends
from relay_agents.results.records import FORMAT_VERSION
from relay_agents.results.scoring import same_problem
from relay_agents.results.statistics import grouped

Cells = dict[str, str]

_GAP = 2
_LEAST_LABEL = 25
# Where the line is too short, headings give way first.
_SHORT = {"throughput": ("throughput", "bits"), "worst": ("\nseed", ""), "ratio": ("outage\n", "")}
# After that, these go beneath their neighbour.
_BENEATH = {"worst": "share", "interval": "throughput", "ratio": "outage"}


def tables_of(result: Results, variants: bool = True) -> list[Table]:
    """One for each point. They share their headings."""
    columns = _columns(result)
    headings = {key: column.heading for key, column in columns.items()}
    tables = [Table(headings, []) for _ in result.points]
    for row in result.rows if variants else ranked(result):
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
    }
    own = specifics_in(result)
    if own.by_shares(result) or any(row.share is not None for row in rows):
        columns["share"] = Column(f"of {share_name(result)}", lambda x: shown_share(result, x))
        if any(row.seeds > 1 for row in rows):
            columns["worst"] = Column(
                "worst seed", lambda row: shown_share(result, row, worst=True)
            )
    columns |= own.columns(result)
    if any(point.problem.limits for point in points):
        columns["limits"] = Column("limits", lambda row: verdict(row, points[row.point].problem))
    return columns


def _figure(value: float) -> str:
    return f"{value:.4f}" if abs(value) >= 0.01 else wording.number(value)


def _interval(row: Row) -> str:
    if row.interval is None:
        return wording.stated_error(row.error) if row.exact else ""
    if row.seeds > 1:  # a bootstrap interval is lopsided
        return "–".join(map(_figure, row.interval))
    half, decimals = row.interval[1] - row.objective, _figure(row.objective).partition(".")[2]
    if decimals.isdigit() and half >= 10 ** -len(decimals):
        return f"±{half:.{len(decimals)}f}"
    return f"±{wording.number(half, 1)}"


def reference_line(result: Results, point: Point) -> str:
    reference, side = point.reference, "upper" if point.problem.objective.maximized else "lower"
    what = f"{side} bound" if reference.is_bound else "optimum"
    line = f"{what} {wording.number(reference.throughput, 6)} {wording.unit(point.problem)}"
    line += wording.error_aside(reference.error)
    line += f", {wording.seeing_more(reference)}" * reference.sees_more
    line = line if reference.known else "no optimum or bound is known"
    if result.field is None:
        return line[0].upper() + line[1:]
    return f"{wording.settings(result.swept_at(point))}: {line}"


def show(result: Results, console: Console, details: bool = True) -> None:
    """Without `details`: no variants of a policy, and of the notes only the cautions."""
    console.print(Text.assemble((result.name, "bold"), title_of(result)[len(result.name) :]))
    tables = tables_of(result, details)
    lines = [line.cells for table in tables for line in table.lines]
    widths = _fit(tables[0].headings, lines, console.width)
    for point, table in zip(result.points, tables, strict=True):
        console.print(Text(("\n" if result.field else "") + reference_line(result, point)))
        if table.lines:
            console.print(Text(), table.for_terminal(widths))
    told = notes(result)
    if not details:
        marked = f"the rows marked {' '.join(marks(result).values())}" if marks(result) else "more"
        line = " ".join([*_meaning(result), f"--details explains {marked}."])
        told = itertools.chain([line], (x for x in told if not isinstance(x, Routine)))
    print_notes(console, told, failures(result))


def _meaning(result: Results) -> Iterator[str]:
    """What the table says of the user's best policy."""
    rows, point = ranked(result), result.points[0]
    own = [row for row in rows if row.kind != "baseline" and row.keeps_limits]
    within = " within the limits" * bool(point.problem.limits)
    if own and own[0].share is not None and result.field is None and not point.reference.is_bound:
        share = shown_share(result, own[0])
        yield f"{own[0].label} reaches {share} of the best that any policy can do{within}."
    elif any(row.share is not None for row in rows):
        yield f"A share is of the {share_name(result)}, which no policy passes{within}."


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
    if all(line["interval"] == wording.EXACT for line in lines):  # the heading can say it once
        headings["throughput"] += f"\n({wording.EXACT})"
        del headings["interval"]
        yield
    for key in headings.keys() & _SHORT if "delay" in headings else ():  # only relays have bits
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
    return csv_of([_csv_line(result, row) for row in result.rows])


def _csv_line(result: Results, row: Row) -> dict[str, object]:
    point = result.points[row.point]
    own = specifics_in(result)

    def taken(*names: str) -> dict[str, object]:
        return {name: getattr(row, name) for name in names}

    first = {"field": result.field, "value": _csv_cell(point.value)}
    first |= taken("policy", "label", "variant")
    others = {
        **taken("share", "worst_seed", "worst_share"),
        **own.csv_figures(result, row),
        **taken("seeds", "seeds_keeping", "keeps_limits", "exact"),
        "broken": " ".join(row.broken),
        "needs": wording.settings(row.needs),
        "reference": point.reference.throughput if point.reference.known else None,
        "reference_kind": point.reference.name,
        "version": FORMAT_VERSION,
        **(taken("error") if isinstance(row, SystemRow) else taken("error", "outage_ratio")),
        "reference_error": point.reference.error,
        "reference_sees_more": point.reference.sees_more,
        **{f"{limit}_excess": row.excess.get(limit) for limit in own.limit_names(result)},
    }
    objective = with_ends(point.problem.objective.name, row.objective, row.interval)
    line = first | _apart(objective, first | others) | others
    return line | _apart({k: _csv_cell(v) for k, v in result.swept_at(point).items()}, line)


def _apart(own: Mapping[str, object], taken: Mapping[str, object]) -> dict[str, object]:
    """A user's measure or field may have the name of another column."""
    return {f"{name} (own)" if name in taken else name: value for name, value in own.items()}


def _csv_cell(value: object) -> object:
    return wording.setting(value) if isinstance(value, tuple) else value


def notes(result: Results) -> Iterator[str]:
    own = specifics_in(result).notes(result)
    needs = {wording.settings(row.needs): row.needs for row in result.rows}
    for changes, sign in marks(result).items():
        yield Routine(f"{sign} With {changes}, {wording.why_needed(needs[changes])}.")
    yield from map(Routine, own.policies)
    yield from _warnings(result)
    yield from own.warnings
    yield from _left_out(result)
    if result.rows:
        yield from _on_accuracy(result)
        yield from own.units
        yield from _on_bounds(result)
        yield from own.scores
        yield from _on_readings(result)
        yield from _on_seeds(result)
        yield from map(Routine, _on_checkpoints(result, own.curves))
        yield from own.limits
        yield from _on_limits(result)


def failures(result: Results) -> Iterator[str]:
    for run in result.failures:
        at = result.swept_at(result.points[run.point])
        at |= {} if run.seed is None else {"seed": run.seed}
        yield f"FAILED: {run.label}{f' ({wording.settings(at)})' if at else ''}: {run.error}"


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
    chance = specifics_in(result).chance
    fading = f"on the same {chance} ({how.slots:,} slots, seed {how.seed})"
    if not any(row.exact for row in rows):
        yield f"Every policy is simulated {fading}."
    elif simulated and gridded:
        yield f"Simulated {fading}, with a 95% interval as the error: {simulated}."
    elif simulated:
        yield f"Simulated {fading}: {simulated}. The rest are exact."
    elif not gridded and any(row.interval for row in rows):
        yield Routine("Each seed's score is exact.")
    elif not gridded:
        yield Routine("Every score is exact, so none has a sampling interval.")
    errors = [row.error for row in rows if row.exact]
    errors += [point.reference.error for point in result.points]
    yield from wording.errors_explained(errors, of_system := isinstance(rows[0], SystemRow))
    # Their column shows the interval over the seeds.
    if seeded := [row for row in rows if on_grid(row) and row.interval]:
        worst = wording.stated_error(max(row.error for row in seeded))
        error = "error" if of_system else "grid's error"
        yield f"The {error} in each seed's score is {worst}: {labels(seeded)}."


def _on_bounds(result: Results) -> Iterator[str]:
    def explained(point: Point, at: str = "") -> list[str]:
        # The note on the `exact` baseline gives the same reason.
        return wording.bound_explained(point.reference, at, why="exact" not in point.left_out)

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


def _on_seeds(result: Results) -> Iterator[str]:
    seeds = max(row.seeds for row in result.rows)
    if seeds > 1:
        yield (
            f"Trained policies show the interquartile mean of {seeds} seeds, "
            "with its bootstrap interval."
        )


def _on_checkpoints(result: Results, on_curves: Iterable[str]) -> Iterator[str]:
    trained = [run for run in result.runs if run.history]
    if trained:
        yield "An agent is ranked by its best checkpoint, in the mode that training chose."
    last = [row for row in result.rows if row.variant == LAST]
    if any(result.points[run.point].is_held_out(result.train_part) for run in trained):
        yield "Learning curves are of the training rows, and so are given in bits, not as shares."
    elif not all(row.exact for row in last):
        how = f"in training, on its own {specifics_in(result).chance}"
        yield f"Learning curves and last checkpoints were simulated {how}."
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
    past = (row for row in rows if any(share > 0 for share in row.excess.values()))
    if doubtful := labels(row for row in past if row.keeps_limits and not row.exact):
        yield f"Past a limit, but by less than the sampling error: {doubtful}."
