"""A comparison as one web page that needs no other file."""

import base64
from collections.abc import Iterator
from html import escape
from importlib import resources
from typing import NamedTuple

from relay_agents.report import notes, plots, wording
from relay_agents.results.records import LOSSES, MAP
from relay_agents.results.results import Results
from relay_gym.scenario.rules import network_field


class _Pictures(NamedTuple):
    """A section with a picture from each run's folder."""

    file: str
    heading: str
    about: str
    each: str


_MAPS = _Pictures(
    MAP,
    "Policy maps",
    "What each policy does in each state, beside what the optimum does.",
    "The policy map of {}",
)
_LOSSES = _Pictures(
    LOSSES,
    "Where each policy loses",
    "A state's loss is how often the policy is there, times what its choices there cost against "
    "the best ones. The losses sum to the gap. Under a delay limit they count delay at its optimal "
    "price, so a policy that breaks the limit loses even if its throughput is higher.",
    "The losses of {}",
)


def as_html(result: Results) -> str:
    css = (resources.files("relay_agents.report") / "page.css").read_text(encoding="utf-8")
    body = "\n".join(_body(result))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(result.name)}: relay-gym comparison</title>
<style>
{css}</style>
</head>
<body><main>
{body}
</main></body>
</html>
"""


def _body(result: Results) -> Iterator[str]:
    yield _tag("h1", result.name)
    yield _tag("p", wording.describe(result.points[0].scenario, without=result.field))
    yield from (_tag("p", line, "failure") for line in notes.failures(result))
    yield _panels(result, plots.overview(result), "The throughput of each policy")

    yield _tag("h2", "Scores")
    for at, point in enumerate(result.points):
        yield _tag("h3", wording.reference_line(result, point))
        yield from _table(result, at)
    yield _tag("p", "A wider window shows more columns.", "narrow")
    yield f"<ul>{''.join(_tag('li', note) for note in notes.notes(result))}</ul>"

    if any(run.history for run in result.runs):
        yield _tag("h2", "Learning curves")
        yield _tag("p", "Each line is one seed, scored at every checkpoint of its training.")
        yield _panels(result, plots.learning_curves(result), "Learning curves")

    yield _tag("h2", "Throughput against delay")
    yield _tag(
        "p",
        "Up and to the left is better. A hollow marker breaks a limit. "
        "An unbounded queue is left out. Delay is the mean queue over the throughput, as in a "
        "limit. It exceeds the table's if packets are discarded or expire.",
    )
    yield _panels(result, plots.tradeoffs(result), "Throughput against delay")

    for kind, networks in ((_MAPS, False), (_LOSSES, True)):
        points = [p for p in result.points if bool(network_field(p.scenario)) == networks]
        if pictures := list(_pictures(result, kind)):
            yield from (_tag("h2", kind.heading), _tag("p", kind.about), *pictures)
        elif any(point.reference.optimum is None for point in points):
            yield _tag("h2", kind.heading)
            yield _tag("p", "A map compares a policy with the optimum, which is unknown here.")

    yield _tag("h2", "Settings")
    for at, point in enumerate(result.points):
        lines = {
            "scenario": point.scenario.to_dict(),
            "reference": {"method": point.reference.method},
        }
        lines |= {
            run.label: run.settings for run in result.runs if run.point == at and run.settings
        }
        text = "\n\n".join(f"{name}: {wording.settings(each)}" for name, each in lines.items())
        yield _folded(_at(result, at, "The scenario and each policy"), _tag("pre", text))
    yield _tag("footer", f"Made by {result.made_by}.")


def _table(result: Results, at: int) -> Iterator[str]:
    headings = wording.headings(result)
    yield '<div class="scroll"><table>'
    yield f"<tr>{''.join(_tag('th', text, key) for key, text in headings.items())}</tr>"
    for row in result.rows:
        if row.point == at:
            cells = wording.cells(result, row)
            kind = "variant" if row.variant else "" if row.kind == "baseline" else "own"
            line = "".join(_tag("td", cells[key], key) for key in headings)
            yield f'<tr class="{kind} {"kept" if row.keeps_limits else "broken"}">{line}</tr>'
    yield "</table></div>"


def _pictures(result: Results, kind: _Pictures) -> Iterator[str]:
    """Of several seeds, the worst is shown: it has the most to teach."""
    first = None
    for row in result.rows:
        runs = [
            r for r in result.runs if r.score and (r.point, r.policy) == (row.point, row.policy)
        ]
        run = next((each for each in runs if each.seed == row.worst_seed), runs[0])
        if row.variant is not None or result.folder is None or run.folder is None:
            continue
        file = result.folder / run.folder / kind.file
        if file.is_file() and file.resolve().is_relative_to(result.folder.resolve()):
            title = row.label + (f", worst seed ({run.seed})" if row.seeds > 1 else "")
            picture = _image(file.read_bytes(), kind.each.format(title), "single")
            first = row.point if first is None else first
            yield _folded(_at(result, row.point, title), picture, unfolded=row.point == first)


def _at(result: Results, at: int, title: str) -> str:
    if result.field is None:
        return title
    return f"{title} at {wording.settings({result.field: result.points[at].value})}"


def _tag(name: str, text: str, css_class: str = "") -> str:
    opening = f'{name} class="{css_class}"' if css_class else name
    return f"<{opening}>{escape(text)}</{name}>"


def _folded(summary: str, content: str, unfolded: bool = False) -> str:
    return f"<details{' open' * unfolded}>{_tag('summary', summary)}{content}</details>"


def _panels(result: Results, figure: plots.Figure, description: str) -> str:
    return _image(plots.as_png(figure), description, "single" if len(result.points) == 1 else "")


def _image(png: bytes, description: str, css_class: str = "") -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    picture = f'<img class="{css_class}" alt="{escape(description)}" src="{source}">'
    return f'<div class="scroll">{picture}</div>'
