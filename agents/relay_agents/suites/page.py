"""A suite's results as one web page that needs no other file, with its figures."""

import math
from collections.abc import Iterator

from matplotlib.artist import Artist

from relay_agents.report import plots
from relay_agents.report.tables import document, image, listed, opening, tag
from relay_agents.report.wording import describe
from relay_agents.suites import figures, tables
from relay_agents.suites.scores import Scores
from relay_agents.suites.tasks import SUITE_TASKS


def as_html(result: Scores) -> str:
    return document("relay-gym suite", _body(result))


def _body(result: Scores) -> Iterator[str]:
    yield from opening("relay-gym suite", tables.heading(result), tables.failures(result))
    yield (overall := tables.overall_table(result)).as_html()
    if common := tables.common_tasks(result):
        picture = _grid(figures.overview(result), max(4.2, 1.8 + 0.45 * len(overall.lines)))
        yield image(picture, "The overall score and the performance profile")
        if common != result.tasks:
            yield tag(
                "p", f"Both panels show the tasks that all learners ran: {', '.join(common)}."
            )
    yield listed(tables.notes(result))

    yield tag("h2", "Each task")
    for task in result.tasks:
        yield tag("h3", task) + tag("p", describe(SUITE_TASKS[task]))
        yield tables.task_table(result, task).as_html()

    yield tag("h2", "Regret while learning")
    yield tag(
        "p",
        "Lower is better. A line is the mean over seeds, and its band spans them. Without limits "
        "the constrained regret is the regret. Under a limit, the thin black line is its floor.",
    )
    yield image(_grid(figures.regrets(result)), "The constrained regret in each task")
    if violations := figures.violations(result):
        yield tag("h2", "Limits while learning")
        yield tag("p", "Each limit's summed cost so far, or 0 if that is negative.")
        yield image(_grid(violations), "The violation of each limit")
        yield tag(
            "p",
            "The mean delay or power of all slots so far. Above 1 is over the limit. "
            "Here a line is the worst seed.",
        )
        yield image(_grid(figures.excesses(result)), "The delay and the power against their limits")

    yield tag("h2", "To run it again")
    for part in tables.parts(result):
        whose = "These results" if part is result else "Shipped results"
        yield tag("p", f"{whose}, by {part.made_by}:") + tag("pre", part.command)


def _grid(panels: list[plots.Panel], least_height: float = 0) -> bytes:
    """The panels row by row, above one legend."""
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    height = 0.7 + (2.9 if columns > 1 else 4) * math.ceil(len(panels) / columns)
    figure, grid = plots.new_grid(len(panels), columns, (11, max(height, least_height)))
    entries: dict[str, Artist] = {}
    for axes, panel in zip(grid, panels, strict=True):
        panel.draw(axes)
        plots.set_title(axes, panel.title)
        entries |= plots.legend_entries(axes)
    if entries:
        plots.legend_below(figure, entries)
    return plots.as_png(figure)
