"""Tables, and the page around them. A user's text stays text in a terminal, HTML and CSV."""

import base64
import csv
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import NamedTuple

import rich.table
from rich import box
from rich.console import Console, JustifyMethod
from rich.text import Text

from relay_agents.results.records import Interval


class Line(NamedTuple):
    """`cells` has the keys of the table's headings.

    `role` is "own" for the user's policy, and "variant" for a further score of one.
    """

    cells: dict[str, str]
    role: str
    keeps_limits: bool = True


@dataclass(frozen=True)
class Table:
    """The first column names each line. The one with the key "limits" holds the verdicts.

    Attributes:
        headings: By the key of each column.
        wide: Whether it is set small and plain, with all its columns in any window.
    """

    headings: dict[str, str]
    lines: list[Line]
    wide: bool = False

    def for_terminal(self, widths: Mapping[str, int] | None = None) -> rich.table.Table:
        table, verdicts = new_table(), None if self.wide else "limits"
        for at, (key, heading) in enumerate(self.headings.items()):
            side: JustifyMethod = "left" if at == 0 or key == verdicts else "right"
            width = widths[key] if widths else None
            table.add_column(Text(heading), justify=side, width=width, overflow="fold")
        styles = {"": "dim"} if self.wide else {"own": "bold", "variant": "dim"}
        first_variant = next((line for line in self.lines if line.role == "variant"), None)
        for line in self.lines:
            if line is first_variant:
                table.add_row()
            texts = {key: Text(line.cells[key]) for key in self.headings}
            if verdicts in texts:
                texts[verdicts].stylize("green" if line.keeps_limits else "red")
            table.add_row(*texts.values(), style=styles.get(line.role, ""))
        return table

    def as_html(self) -> str:
        # By a cell's class, a narrow window hides the lesser columns.
        classes = {key: "" if self.wide else key for key in self.headings}
        heads = "".join(tag("th", text, classes[key]) for key, text in self.headings.items())
        rows = [f'<tr class="">{heads}</tr>' if self.wide else f"<tr>{heads}</tr>"]
        classes["limits"] = "limits"
        for line in self.lines:
            cells = "".join(tag("td", line.cells[key], classes[key]) for key in self.headings)
            verdict = "kept" if line.keeps_limits else "broken"
            rows.append(f'<tr class="{line.role} {verdict}">{cells}</tr>')
        if self.wide:
            return f'<div class="scroll"><table class="wide">{"".join(rows)}</table></div>'
        return "\n".join(['<div class="scroll"><table>', *rows, "</table></div>"])


def csv_of(records: Sequence[Mapping[str, object]]) -> str:
    """Their keys are the headings. A record that lacks one has an empty cell there."""
    text = io.StringIO()
    if keys := list(dict.fromkeys(key for record in records for key in record)):
        rows = ([_inert(record.get(key)) for key in keys] for record in records)
        csv.writer(text).writerows([map(_inert, keys), *rows])
    return text.getvalue()


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def with_ends(name: str, value: float | None, ends: Interval) -> dict[str, float | None]:
    """The columns of a figure and its interval in CSV."""
    low, high = ends or (None, None)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def new_table() -> rich.table.Table:
    return rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )


def print_notes(console: Console, notes: Iterable[str], failures: Iterable[str]) -> None:
    console.print()
    for note in notes:
        console.print(Text(note, "dim"))
    for failure in failures:
        console.print(Text(failure, "red"))


def text_of(show: Callable[[Console], None], width: int) -> str:
    """What `show` prints, without colours."""
    text = io.StringIO()
    show(Console(file=text, width=width, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def document(title: str, parts: Iterable[str]) -> str:
    css = (resources.files("relay_agents.report") / "page.css").read_text(encoding="utf-8")
    body = "\n".join(parts)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>
{css}</style>
</head>
<body><main>
{body}
</main></body>
</html>
"""


def tag(name: str, text: str, css_class: str = "") -> str:
    opening = f'{name} class="{css_class}"' if css_class else name
    return f"<{opening}>{escape(text)}</{name}>"


def folded(summary: str, content: str, unfolded: bool = False) -> str:
    return f"<details{' open' * unfolded}>{tag('summary', summary)}{content}</details>"


def image(png: bytes, description: str, css_class: str = "") -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    picture = f'<img class="{css_class}" alt="{escape(description)}" src="{source}">'
    return f'<div class="scroll">{picture}</div>'


def listed(notes: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', note) for note in notes)}</ul>"


def opening(title: str, about: str, failures: Iterable[str]) -> list[str]:
    return [tag("h1", title), tag("p", about), *(tag("p", line, "failure") for line in failures)]
