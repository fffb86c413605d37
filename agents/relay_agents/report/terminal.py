"""A comparison as a table for the terminal."""

import io
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod, RenderableType
from rich.table import Table
from rich.text import Text

from relay_agents.report import accuracy, notes, wording
from relay_agents.report.wording import Cells
from relay_agents.results.results import Results

_GAP = 2
_LEAST_LABEL = 25
# Where the line is too short, headings give way first.
_SHORT = {"throughput": ("throughput", "bits"), "worst": ("\nseed", ""), "ratio": ("outage\n", "")}
# After that, these go beneath their neighbour.
_BENEATH = {"worst": "share", "interval": "throughput", "ratio": "outage"}


def new_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))


def show(result: Results, console: Console) -> None:
    for part in _parts(result, console.width):
        console.print(part)


def as_text(result: Results, width: int = 120) -> str:
    return text_of(show, result, width)


def text_of(shows: Callable[[Any, Console], None], result: Any, width: int) -> str:
    text = io.StringIO()
    shows(result, Console(file=text, width=width, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _parts(result: Results, width: int) -> Iterator[RenderableType]:
    about = wording.describe_job(result)
    yield Text.assemble((result.name, "bold"), f": {about}")
    headings = wording.headings(result)
    lines = [wording.cells(result, row) for row in result.rows]
    widths = _fit(headings, lines, width)
    for at, point in enumerate(result.points):
        yield Text(("\n" if result.field else "") + wording.reference_line(result, point))
        table = new_table()
        for key, heading in headings.items():
            side: JustifyMethod = "left" if key in ("policy", "limits") else "right"
            table.add_column(heading, justify=side, width=widths[key], overflow="fold")
        ranked = True
        for row, line in zip(result.rows, lines, strict=True):
            if row.point != at:
                continue
            if row.variant is not None and ranked:
                ranked = False
                table.add_row()
            texts = {key: Text(line[key]) for key in headings}
            if "limits" in texts:
                texts["limits"].stylize("green" if row.keeps_limits else "red")
            style = "dim" if row.variant else "" if row.kind == "baseline" else "bold"
            table.add_row(*texts.values(), style=style)
        if table.rows:
            yield Text()
            yield table
    yield Text()
    for note in notes.notes(result):
        yield Text(note, "dim")
    for failure in notes.failures(result):
        yield Text(failure, "red")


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
    if all(line["interval"] == accuracy.EXACT for line in lines):  # the heading can say it once
        headings["throughput"] += f"\n({accuracy.EXACT})"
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
