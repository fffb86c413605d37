"""A suite's tables and notes in a terminal."""

from dataclasses import replace

from rich.console import Console
from rich.text import Text

from relay_agents.report.tables import print_notes
from relay_agents.report.wording import wrapped
from relay_agents.suites import skills, tables
from relay_agents.suites.scores import Scores


def show(result: Scores, console: Console) -> None:
    console.print(Text(tables.heading(result), "bold"))
    if result.facts:  # a table for each of its many tasks would bury the scores
        scores = skills.score_table(result)
        narrow = {key: wrapped(text, 9) for key, text in scores.headings.items()}
        for table in (skills.facts_table(result), replace(scores, headings=narrow)):
            console.print(Text(), table.for_terminal())
    else:
        titled = {task: tables.task_table(result, task) for task in result.tasks}
        for title, table in (titled | {"Overall": tables.overall_table(result)}).items():
            headings = {key: _in_lines(text) for key, text in table.headings.items()}
            table = replace(table, headings=headings | {"learner": title})
            console.print(Text(), table.for_terminal())
    print_notes(console, skills.notes(result), tables.failures(result))


def _in_lines(heading: str) -> str:
    heading = heading.replace(" regret (", "\nregret\n(").replace(" violation", "\nviolation")
    return heading.replace("worst ", "worst\n")
