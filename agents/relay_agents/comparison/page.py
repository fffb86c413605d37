"""A comparison as one web page that needs no other file."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from relay_agents.comparison import notes, plots, tables
from relay_agents.comparison.relays import specifics_of
from relay_agents.comparison.results import Results, describe_job
from relay_agents.comparison.specifics import Gallery
from relay_agents.report.page import document, folded, image, listed, opening, tag
from relay_agents.report.plots import as_png
from relay_agents.report.wording import settings


def as_html(result: Results) -> str:
    return document(f"{result.name}: relay-gym comparison", _body(result))


def _body(result: Results) -> Iterator[str]:
    own = specifics_of(result.points[0].scenario)
    yield from opening(result.name, describe_job(result), notes.failures(result))
    about = f"The {own.problem.objective.name} of each policy"
    yield _panels(result, plots.overview(result), about)

    yield tag("h2", "Scores")
    for point, table in zip(result.points, tables.tables_of(result), strict=True):
        yield tag("h3", tables.reference_line(result, point))
        yield table.as_html()
    yield tag("p", "A wider window shows more columns.", "narrow")
    yield listed(notes.notes(result))

    if any(run.history for run in result.runs):
        yield tag("h2", "Learning curves")
        yield tag("p", "Each line is one seed, scored at every checkpoint of its training.")
        yield _panels(result, plots.learning_curves(result), "Learning curves")

    if (tradeoff := own.tradeoff) is not None:
        yield from (tag("h2", tradeoff.title), tag("p", tradeoff.about))
        yield _panels(result, plots.tradeoffs(result, tradeoff), tradeoff.title)

    for gallery, points in own.galleries(result).items():
        if pictures := list(_pictures(result, gallery)):
            yield from (tag("h2", gallery.heading), tag("p", gallery.about), *pictures)
        elif any(point.reference.optimum is None for point in points):
            yield tag("h2", gallery.heading)
            yield tag("p", "A map compares a policy with the optimum, which is unknown here.")

    yield tag("h2", "Settings")
    for at, point in enumerate(result.points):
        lines = {
            "scenario": point.problem.fields(),
            "reference": {"method": point.reference.method},
        }
        lines |= {
            run.label: run.settings for run in result.runs if run.point == at and run.settings
        }
        text = "\n\n".join(f"{name}: {settings(each)}" for name, each in lines.items())
        yield folded(_at(result, at, "The scenario and each policy"), tag("pre", text))
    yield tag("footer", f"Made by {result.made_by}.")


def _pictures(result: Results, gallery: Gallery) -> Iterator[str]:
    """Of several seeds, the worst is shown: it has the most to teach."""
    first = None
    for row in result.rows:
        runs = [
            r for r in result.runs if r.score and (r.point, r.policy) == (row.point, row.policy)
        ]
        run = next((each for each in runs if each.seed == row.worst_seed), runs[0])
        if row.variant is not None or result.folder is None or run.folder is None:
            continue
        file = result.folder / run.folder / gallery.file
        if file.is_file() and file.resolve().is_relative_to(result.folder.resolve()):
            title = row.label + (f", worst seed ({run.seed})" if row.seeds > 1 else "")
            picture = image(file.read_bytes(), gallery.each.format(title), "single")
            first = row.point if first is None else first
            yield folded(_at(result, row.point, title), picture, unfolded=row.point == first)


def _at(result: Results, at: int, title: str) -> str:
    if result.field is None:
        return title
    return f"{title} at {settings(result.swept_at(result.points[at]))}"


def _panels(result: Results, figure: Figure, description: str) -> str:
    return image(as_png(figure), description, "single" if len(result.points) == 1 else "")
