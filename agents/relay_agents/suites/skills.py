"""The tables that only the challenge has: all scores side by side, and the facts of its tasks."""

from collections.abc import Iterator

from relay_agents.report.tables import Line, Table
from relay_agents.report.wording import number, setting
from relay_agents.suites import tables
from relay_agents.suites.challenge import RARE
from relay_agents.suites.facts import TaskFacts
from relay_agents.suites.scores import Scores


def score_table(result: Scores) -> Table:
    """A line for each task and a column for each learner. The last line is over all runs."""
    headings = {"task": "task", "dial": "dial"}
    lines = {x.task: {"task": x.task, "dial": _dial(x)} for x in result.facts}
    last = {"task": "IQM", "dial": ""}
    for at, part in enumerate(tables.parts(result)):
        for overall in part.overall:
            headings[key := f"{at} {overall.learner}"] = tables.name(result, part, overall)
            rows = {row.task: row for row in part.rows if row.learner == overall.learner}
            for task, cells in lines.items():
                cells[key] = tables.median_score(rows[task]) if task in rows else ""
            last[key] = tables.two_places(overall.iqm) if overall.tasks == [*lines] else ""
    return Table(headings, [Line(cells, "own") for cells in (*lines.values(), last)], wide=True)


def facts_table(result: Scores) -> Table:
    lines = [Line(_facts(each), "own") for each in result.facts]
    return Table({name: name for name in lines[0].cells}, lines, wide=True)


def _facts(facts: TaskFacts) -> dict[str, str]:
    return {
        "task": facts.task,
        "optimum": number(facts.optimum),
        "floor": number(facts.floor),
        "states": f"{facts.states:,}",
        "diameter": number(facts.diameter, 3) or "unknown",
        "bias span": number(facts.bias_span, 3),
        "least gap": number(facts.least_gap, 3) or "unknown",
    }


def _dial(facts: TaskFacts) -> str:
    return f"{facts.dial}={setting(facts.value)}"


def notes(result: Scores) -> Iterator[str]:
    """Those on the facts, after the notes of any suite."""
    yield from tables.notes(result)
    if any(each.skill == RARE for each in result.facts):
        yield (
            "For rare events the optimum and the floor are outages, and the score is on a log "
            "scale. A sampled outage counts as the top of its 95% interval."
        )
    scores = {x.task: x.score(x.memoryless) for x in result.facts if x.memoryless is not None}
    if scores:
        each = ", ".join(f"{tables.two_places(x)} in {task}" for task, x in scores.items())
        yield (
            "With memory the optimum can be attained, as each task's table proves. The best policy "
            f"without memory scores {each}."
        )
    if any(None in (each.diameter, each.least_gap) for each in result.facts):
        yield "An unknown diameter is too costly to find, and an unknown gap too small to resolve."
