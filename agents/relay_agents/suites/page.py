"""A suite's results as one web page that needs no other file, with its figures."""

import math
from collections.abc import Iterator
from pathlib import Path

from relay_agents.jobs.results import file_of_run
from relay_agents.report import losses, plots
from relay_agents.report.tables import document, folded, image, listed, opening, tag
from relay_agents.results.statistics import grouped
from relay_agents.suites import figures, skills, tables
from relay_agents.suites.records import MAP
from relay_agents.suites.scores import Scores
from relay_agents.suites.tasks import scenario_of
from relay_gym.kinds import problem_of

_MOST_PANELS = 24  # in one picture


def as_html(result: Scores, folder: Path | None) -> str:
    """`folder` has the maps of the runs, if they are still there."""
    return document("relay-gym suite", _body(result, folder))


def _body(result: Scores, folder: Path | None) -> Iterator[str]:
    yield from opening("relay-gym suite", tables.heading(result), tables.failures(result))
    yield from _of_the_challenge(result) if result.facts else _of_the_standard_suite(result)

    yield tag("h2", "Each task")
    floors = {each.task: f". The floor is: {each.floor_policy}." for each in result.facts}
    for task in result.tasks:
        yield tag("h3", task) + tag("p", tables.about(task) + floors.get(task, ""))
        yield tables.task_table(result, task).as_html()
        yield from _faults(result, task, folder)

    if curves := figures.learning_curves(result):
        yield tag("h2", "Score while learning")
        yield tag("p", "Of the policies that a learner yielded. Each seed has a line.")
        yield image(_grid(curves), "The score against the steps")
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
            "What each limit bounds, over all slots so far. Above 1 is over the limit. "
            "Here a line is the worst seed.",
        )
        yield image(_grid(figures.excesses(result)), "The level of each limit")
    if logged := figures.logged(result):
        yield tag("h2", "Logged values") + tag("p", "Each seed has a line.")
        for first in range(0, len(logged), _MOST_PANELS):
            yield image(_grid(logged[first : first + _MOST_PANELS]), "What the learners logged")

    yield tag("h2", "To run it again")
    for part in tables.parts(result):
        whose = "These results" if part is result else "Shipped results"
        yield tag("p", f"{whose}, by {part.made_by}:") + tag("pre", part.command)


def _of_the_standard_suite(result: Scores) -> Iterator[str]:
    yield (overall := tables.overall_table(result)).as_html()
    if common := tables.common_tasks(result):
        picture = _grid(figures.overview(result), max(4.2, 1.8 + 0.45 * len(overall.lines)))
        yield image(picture, "The overall score and the performance profile")
        if common != result.tasks:
            yield tag("p", f"Both panels show the tasks that all ran: {', '.join(common)}.")
    yield listed(tables.notes(result))


def _of_the_challenge(result: Scores) -> Iterator[str]:
    picture = _grid([*figures.overview(result), *figures.dials(result)])
    yield image(picture, "The profile over skills, and the score against each dial")
    yield tag("p", "Against a dial, a line is the median of the seeds, and a bar spans them.")
    yield skills.score_table(result).as_html()
    yield listed(skills.notes(result))
    yield tag("h2", "How hard each task is")
    yield skills.facts_table(result).as_html()


def _faults(result: Scores, task: str, folder: Path | None) -> Iterator[str]:
    """For each learner, of its worst seed, which has the most to teach."""
    scored = (run for run in result.runs if run.task == task and run.final)
    objective = problem_of(scenario_of(task)).objective.name
    for seeds in grouped(scored, lambda run: run.learner):
        run, parts = min(seeds, key=lambda run: run.score), []
        if run.costliest:
            cells = list(losses.cells_of(run.costliest, objective))
            parts += [losses.as_html(cells), tag("p", losses.ABOUT)]
        if picture := file_of_run(folder, run.folder, MAP):
            parts.append(image(picture, f"The map of {run.label}", "single"))
        if parts:
            which = "worst seed" if seeds[1:] else "seed"
            yield folded(f"Where {run.label} loses, in its {which} ({run.seed})", "".join(parts))


def _grid(panels: list[plots.Panel], least_height: float = 0) -> bytes:
    """The panels row by row, above one legend."""
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    height = 0.7 + (2.9 if columns > 1 else 4) * math.ceil(len(panels) / columns)
    figure = plots.grid_of(panels, columns, (11, max(height, least_height)))
    if entries := plots.legend_entries(*figure.axes):
        plots.legend_below(figure, entries)
    return plots.as_png(figure)
