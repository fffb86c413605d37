"""A suite's results as one web page that needs no other file."""

from collections.abc import Iterator

from relay_agents.report.markup import document, image, tag
from relay_agents.report.plots import as_png
from relay_agents.report.wording import describe
from relay_agents.suites import plots, tables
from relay_agents.suites.scores import Scores
from relay_agents.suites.tasks import SUITE_TASKS


def as_html(result: Scores) -> str:
    return document("relay-gym suite", _body(result))


def _body(result: Scores) -> Iterator[str]:
    yield tag("h1", "relay-gym suite")
    yield tag("p", tables.heading(result))
    yield from (tag("p", line, "failure") for line in tables.failures(result))
    yield _table(tables.overall_table(result))
    if common := tables.common_tasks(result):
        yield image(as_png(plots.overview(result)), "The overall score and the performance profile")
        if common != result.tasks:
            yield tag(
                "p", f"Both panels show the tasks that all learners ran: {', '.join(common)}."
            )
    yield f"<ul>{''.join(tag('li', note) for note in tables.notes(result))}</ul>"

    yield tag("h2", "Each task")
    for task in result.tasks:
        yield tag("h3", task) + tag("p", describe(SUITE_TASKS[task]))
        yield _table(tables.task_table(result, task))

    yield tag("h2", "Regret while learning")
    yield tag(
        "p",
        "Lower is better. A line is the mean over seeds, and its band spans them. Without limits "
        "the constrained regret is the regret. Under a limit, the thin black line is its floor.",
    )
    yield image(as_png(plots.regrets(result)), "The constrained regret in each task")
    if plots.limits_of(result):
        yield tag("h2", "Limits while learning")
        yield tag("p", "Each limit's summed cost so far, or 0 if that is negative.")
        yield image(as_png(plots.violations(result)), "The violation of each limit")
        yield tag(
            "p",
            "The mean delay or power of all slots so far. Above 1 is over the limit. "
            "Here a line is the worst seed.",
        )
        yield image(as_png(plots.excesses(result)), "The delay and the power against their limits")

    yield tag("h2", "To run it again")
    for part in tables.parts(result):
        whose = "These results" if part is result else "Shipped results"
        yield tag("p", f"{whose}, by {part.made_by}:") + tag("pre", part.command)


def _table(table: tables.Table) -> str:
    rows = ["".join(tag("th", text) for text in table.headings)]
    classes = [""]
    for line in table.lines:
        pairs = zip(line.cells, table.headings, strict=True)
        rows.append("".join(tag("td", cell, "limits" * (head == "limits")) for cell, head in pairs))
        classes.append(f"{'own' if line.own else ''} {'kept' if line.kept else 'broken'}")
    lines = (f'<tr class="{kind}">{row}</tr>' for kind, row in zip(classes, rows, strict=True))
    return f'<div class="scroll"><table class="wide">{"".join(lines)}</table></div>'
