"""A comparison as one web page that needs no other file."""

import math
from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from relay_agents.comparison import figures, tables
from relay_agents.comparison.relays import specifics_in
from relay_agents.comparison.results import Results, describe_job, ranked, title_of
from relay_agents.comparison.specifics import Gallery
from relay_agents.jobs.results import file_of_run
from relay_agents.report import plots
from relay_agents.report.plots import Panel
from relay_agents.report.tables import document, folded, image, listed, opening, tag
from relay_agents.report.wording import settings, wrapped

_LINE_HEIGHT = 0.17  # of a title, in inches
_ALONG_A_LIMIT = (
    "Each policy stands at the level that it reaches at each value of the sweep. The lines only "
    "join those points. A hollow marker is over the limit at some value."
)


def as_html(result: Results) -> str:
    return document(f"{result.name}: relay-gym comparison", _body(result))


def _body(result: Results) -> Iterator[str]:
    own = specifics_in(result)
    yield from opening(result.name, describe_job(result), tables.failures(result))
    for group in figures.overview(result):
        yield _image(result, group, ", ".join(panel.title for panel in group))

    yield tag("h2", "Scores")
    for point, table in zip(result.points, tables.tables_of(result), strict=True):
        yield tag("h3", tables.reference_line(result, point))
        yield table.as_html()
    yield tag("p", "A wider window shows more columns.", "narrow")
    yield listed(tables.notes(result))

    if told := [(at, x.rules) for at, x in enumerate(result.points) if x.rules]:
        yield tag("h2", "The optimal policy")
        for at, rules in told:
            hidden = ", which see what is hidden" * result.points[at].reference.sees_more
            yield folded(_at(result, at, f"Its rules{hidden}"), tag("pre", rules), at == told[0][0])

    if panels := figures.learning_curves(result):
        yield tag("h2", "Learning curves")
        yield tag("p", "Each line is one seed, scored at every checkpoint of its training.")
        yield _image(result, panels, "Learning curves")

    if panels := figures.tradeoffs(result):
        usual = None if result.field else own.tradeoff
        title, about = (usual.title, usual.about) if usual else ("Trade-offs", _ALONG_A_LIMIT)
        yield from (tag("h2", title), tag("p", about), _image(result, panels, title))

    for gallery, points in own.galleries(result).items():
        if pictures := list(_pictures(result, gallery)):
            yield from (tag("h2", gallery.heading), tag("p", gallery.about), *pictures)
        elif any(point.reference.optimum is None for point in points):
            yield tag("h2", gallery.heading)
            yield tag("p", "A map compares a policy with the optimum, which is unknown here.")

    yield tag("h2", "Settings")
    for at, point in enumerate(result.points):
        lines = {"scenario": point.problem.fields()}
        lines["reference"] = {"method": point.reference.method}
        lines |= {x.label: x.settings for x in result.runs if x.point == at and x.settings}
        text = "\n\n".join(f"{name}: {settings(each)}" for name, each in lines.items())
        yield folded(_at(result, at, "The scenario and each policy"), tag("pre", text))
    yield tag("footer", f"Made by {result.made_by}.")


def _pictures(result: Results, gallery: Gallery) -> Iterator[str]:
    """Of several seeds, the worst is shown: it has the most to teach."""
    scored, first = [run for run in result.runs if run.score], None
    for row in ranked(result):
        runs = [r for r in scored if (r.point, r.policy) == (row.point, row.policy)]
        run = next((each for each in runs if each.seed == row.worst_seed), runs[0])
        if content := file_of_run(result.folder, run.folder, gallery.file):
            title = row.label + (f", worst seed ({run.seed})" if row.seeds > 1 else "")
            picture = gallery.as_html(content, gallery.each.format(title))
            first = row.point if first is None else first
            yield folded(_at(result, row.point, title), picture, unfolded=row.point == first)


def _at(result: Results, at: int, title: str) -> str:
    if result.field is None:
        return title
    return f"{title} at {settings(result.swept_at(result.points[at]))}"


def _image(result: Results, panels: Sequence[Panel], description: str) -> str:
    return image(plots.as_png(grid(result, panels)), description, "" if panels[1:] else "single")


def headline(result: Results) -> Figure:
    """The ranking beside how it was learned or what it costs; or a sweep's first curves."""
    panels, tradeoffs = figures.overview(result)[0], figures.tradeoffs(result)
    if result.field is None:
        panels += [*figures.learning_curves(result), *tradeoffs][:1]
    elif len(tradeoffs) == 1:
        panels = tradeoffs + panels
    figure, title = grid(result, panels), wrapped(title_of(result), 130 if panels[1:] else 100)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * (1 + title.count("\n")))
    plots.set_caption(figure, title)
    return figure


def grid(result: Results, panels: Sequence[Panel]) -> Figure:
    """The panels row by row, above one legend."""
    columns = min(len(panels), 2 if len(panels) in (2, 4) else 3)
    height = 3.5 * math.ceil(len(panels) / columns) if panels[1:] else 4.4
    if result.field is None and panels[0].name == "ranking":
        height = max(1.1 + 0.42 * len(ranked(result)), height * (columns > 1))
    fitted = [panel._replace(title=wrapped(panel.title, 90 // columns)) for panel in panels]
    figure = plots.grid_of(fitted, columns, (11 if panels[1:] else 8.5, height))
    if entries := plots.legend_entries(*figure.axes):
        curves = [x.get_label() for axes in figure.axes for x in axes.lines if len(x.get_path())]
        in_order = sorted(entries, key=lambda label: label not in curves)  # the keys come last
        plots.legend_below(figure, {label: entries[label] for label in in_order})
        figure.set_figheight(height + figure.legends[0].get_window_extent().height / figure.dpi)
    return figure
