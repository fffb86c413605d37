"""A comparison as one web page that needs no other file."""

from collections.abc import Iterator
from typing import NamedTuple

from relay_agents.report import notes, plots, wording
from relay_agents.report.markup import document, folded, image, tag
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
    "price, so a policy that is over the limit loses even if its throughput is higher.",
    "The losses of {}",
)


def as_html(result: Results) -> str:
    return document(f"{result.name}: relay-gym comparison", _body(result))


def _body(result: Results) -> Iterator[str]:
    yield tag("h1", result.name)
    yield tag("p", wording.describe_job(result))
    yield from (tag("p", line, "failure") for line in notes.failures(result))
    yield _panels(result, plots.overview(result), "The throughput of each policy")

    yield tag("h2", "Scores")
    for at, point in enumerate(result.points):
        yield tag("h3", wording.reference_line(result, point))
        yield from _table(result, at)
    yield tag("p", "A wider window shows more columns.", "narrow")
    yield f"<ul>{''.join(tag('li', note) for note in notes.notes(result))}</ul>"

    if any(run.history for run in result.runs):
        yield tag("h2", "Learning curves")
        yield tag("p", "Each line is one seed, scored at every checkpoint of its training.")
        yield _panels(result, plots.learning_curves(result), "Learning curves")

    yield tag("h2", "Throughput against delay")
    yield tag(
        "p",
        "Up and to the left is better. A hollow marker is over the limit. "
        "An unbounded queue is left out. Delay is the mean queue over the throughput, as in a "
        "limit. It exceeds the table's if packets are discarded or expire.",
    )
    yield _panels(result, plots.tradeoffs(result), "Throughput against delay")

    for kind, networks in ((_MAPS, False), (_LOSSES, True)):
        points = [p for p in result.points if bool(network_field(p.scenario)) == networks]
        if pictures := list(_pictures(result, kind)):
            yield from (tag("h2", kind.heading), tag("p", kind.about), *pictures)
        elif any(point.reference.optimum is None for point in points):
            yield tag("h2", kind.heading)
            yield tag("p", "A map compares a policy with the optimum, which is unknown here.")

    yield tag("h2", "Settings")
    for at, point in enumerate(result.points):
        lines = {
            "scenario": point.scenario.to_dict(),
            "reference": {"method": point.reference.method},
        }
        lines |= {
            run.label: run.settings for run in result.runs if run.point == at and run.settings
        }
        text = "\n\n".join(f"{name}: {wording.settings(each)}" for name, each in lines.items())
        yield folded(_at(result, at, "The scenario and each policy"), tag("pre", text))
    yield tag("footer", f"Made by {result.made_by}.")


def _table(result: Results, at: int) -> Iterator[str]:
    headings = wording.headings(result)
    yield '<div class="scroll"><table>'
    yield f"<tr>{''.join(tag('th', text, key) for key, text in headings.items())}</tr>"
    for row in result.rows:
        if row.point == at:
            cells = wording.cells(result, row)
            kind = "variant" if row.variant else "" if row.kind == "baseline" else "own"
            line = "".join(tag("td", cells[key], key) for key in headings)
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
            picture = image(file.read_bytes(), kind.each.format(title), "single")
            first = row.point if first is None else first
            yield folded(_at(result, row.point, title), picture, unfolded=row.point == first)


def _at(result: Results, at: int, title: str) -> str:
    if result.field is None:
        return title
    return f"{title} at {wording.settings(result.swept_at(result.points[at]))}"


def _panels(result: Results, figure: plots.Figure, description: str) -> str:
    return image(plots.as_png(figure), description, "single" if len(result.points) == 1 else "")
