"""`export`: the figures, tables and numbers of a finished job, as files for a paper."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from relay_agents.comparison import Comparison
from relay_agents.comparison import figures as compare_figures
from relay_agents.comparison import tables as compare_tables
from relay_agents.comparison.results import title_of
from relay_agents.files import StrPath
from relay_agents.jobs.results import results_file, save_files
from relay_agents.report import paper
from relay_agents.report.latex import as_latex
from relay_agents.report.plots import Panel
from relay_agents.report.tables import csv_of
from relay_agents.suites import SuiteResults, skills
from relay_agents.suites import figures as suite_figures
from relay_agents.suites import tables as suite_tables
from relay_agents.suites.scores import FORMAT
from relay_gym.support.json_text import read_json
from relay_gym.support.origins import RelayWarning

#: What makes each file, by its name.
_Makers = dict[str, Callable[[], str | bytes]]


def export(job: StrPath, out: StrPath, overwrite: bool = False) -> list[Path]:
    """Write a job's figures as PDF, its tables as LaTeX and its numbers as CSV.

    - `NAME.pdf` is each plot of the report, with its legend and no title: 3.5 in wide, in 8 pt
      TrueType, and readable in grey. The maps of single policies are left out.
    - `scores.tex` is the table with its notes, and needs no package under pdflatex. A sweep has
      `scores-1.tex` and so on, a suite also `scores-TASK.tex`, and the challenge `hardness.tex`. A
      table is scaled down if the page is too small. Labels print as typed, with Greek letters, the
      usual accents and signs such as ±. Any other character prints as its code: [U+4E2D].
    - `scores.csv` is the job's `results.csv`. `seeds.csv` has the same columns for each run alone,
      with its `training_seed`, any `failure`, and in a suite its `score`.
    - `curves.csv` has each point of each curve: `figure`, `curve`, `x` and `y`, in full precision.
      A share is a fraction. `note` says if a point is over a limit, and `run` tells seeds apart.
      Points that are only bounds form a curve of their own. Bands and bars are no curves.

    Args:
        job: The folder of a finished `compare` or `suite`, or its results.json.
        out: The folder for the files. Others in it stay as they are.
        overwrite: Whether files of the same names may be replaced.
    """
    file = results_file(Path(job).expanduser(), "compare or suite")
    stored = read_json(file)
    if Path(out).expanduser().resolve() == file.parent.resolve():
        raise ValueError(f"{out} is the job's own folder: choose another, such as one inside it")
    of_suite = isinstance(stored, dict) and stored.get("format") == FORMAT
    result = SuiteResults.load(file) if of_suite else Comparison.load(file)
    makers = _of_suite(result) if isinstance(result, SuiteResults) else _of_comparison(result)
    saved = save_files(out, makers, overwrite)
    if result.failures:
        failed = f"{len(result.failures)} of {len(result.runs)} runs failed"
        warnings.warn(f"{failed}, and the figures do not say so", RelayWarning, stacklevel=2)
    return saved


def _of_comparison(result: Comparison) -> _Makers:
    makers = _of_panels(compare_figures.panels(result))
    notes = [*compare_tables.notes(result), *compare_tables.failures(result)]
    for at, table in enumerate(compare_tables.tables_of(result)):
        name = f"scores-{at + 1}" if result.field else "scores"
        caption = f"{title_of(result)}. {compare_tables.reference_line(result, result.points[at])}"
        makers[f"{name}.tex"] = functools.partial(as_latex, table, name, caption, notes)
    makers["scores.csv"] = functools.partial(compare_tables.as_csv, result)
    return makers | {"seeds.csv": functools.partial(_seeds_csv, result)}


def _seeds_csv(result: Comparison) -> str:
    """Each run, as the rows of a job that had no other."""
    lines, failed = [], []
    for run in result.runs:
        own = {"training_seed": run.seed, "failure": run.error}
        for row in replace(result, runs=[run]).rows:
            lines.append(compare_tables._csv_line(result, row) | own)
        if run.error is not None:
            value = compare_tables._csv_cell(result.points[run.point].value)
            names = {"policy": run.policy, "label": run.label}
            failed.append({"field": result.field, "value": value} | names | own)
    return csv_of(lines + failed)


def _of_suite(result: SuiteResults) -> _Makers:
    makers = _of_panels(suite_figures.panels(result))
    notes = [*skills.notes(result), *suite_tables.failures(result)]
    heading, scores = suite_tables.heading(result), suite_tables.overall_table(result)
    tables = {"scores": (skills.score_table(result) if result.facts else scores, heading)}
    if result.facts:
        tables["hardness"] = skills.facts_table(result), heading
    for task in result.tasks:
        caption = f"{task}: {suite_tables.about(task)}"
        tables[f"scores-{task.lower()}"] = suite_tables.task_table(result, task), caption
    for name, (table, caption) in tables.items():
        makers[f"{name}.tex"] = functools.partial(as_latex, table, name, caption, notes)
    makers["scores.csv"] = functools.partial(suite_tables.as_csv, result)
    return makers | {"seeds.csv": functools.partial(suite_tables.seeds_csv, result)}


def _of_panels(panels: list[Panel]) -> _Makers:
    def curves() -> str:
        return csv_of([point for panel in panels for point in paper.points_of(panel)])

    makers: _Makers = {f"{x.name}.pdf": functools.partial(paper.as_pdf, x) for x in panels}
    return makers | {"curves.csv": curves}
