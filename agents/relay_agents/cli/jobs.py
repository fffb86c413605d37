"""What `compare` and `suite` share: their options, resuming, and how their results are told."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from relay_agents.cli import options as shared
from relay_agents.cli import output

if TYPE_CHECKING:
    from rich.console import Console

    from relay_agents.comparison import Comparison
    from relay_agents.suites import SuiteResults

SOME_FAILED = 1

Result = TypeVar("Result", "Comparison", "SuiteResults")

_OPTIONS = (
    click.option(
        "--include", multiple=True, metavar="FILE", help="A data file that a module reads."
    ),
    click.option(
        "--jobs", metavar="N", help="How many runs go at once.  [default: one for each core]"
    ),
    click.option(
        "--ray", metavar="ADDRESS", help="Run on this Ray cluster, from one of its nodes."
    ),
    click.option("--out", metavar="FOLDER", help="The job's folder.  [default: its own in runs/]"),
    shared.overwrite,
    shared.as_json,
)


def options(command: Callable[..., int]) -> Callable[..., int]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def reopened(
    kind: type[Result],
    source: str,
    more: Sequence[str],
    out: str | None,
    overwrite: bool,
    **asked: object,
) -> tuple[Result, Path | None]:
    """The results in a finished job's folder, and where they were saved again, if anywhere."""
    result = kind.load(source)
    if more or any(asked.values()):
        raise click.UsageError(
            f"{source} is a finished job: it takes only --out, and flags on what to print"
        )
    if out is None:
        return result, None
    result.save(out, overwrite)
    return result, Path(out)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        output.note("Finished runs are kept. Run the same command again to resume.")
        raise


def tell(
    result: Result,
    folder: Path | None,
    as_json: bool,
    show: Callable[[Result, "Console"], None],
    more: list[str],
) -> int:
    """Print the results, and return the exit status. `more` are files beside the usual ones."""
    from relay_agents.jobs.results import CSV, REPORT, RESULTS
    from relay_agents.report.tables import text_of

    if result.reused:
        output.note(
            f"{result.reused} of {len(result.runs)} runs were already finished. "
            f"To repeat them, delete {folder}.\n"
        )
    if as_json:
        output.write(result.to_json())
    elif (console := output.console()).is_terminal:
        show(result, console)
    else:
        output.write(f"{text_of(functools.partial(show, result), console.width)}\n")
    if folder is not None:
        beside = ", ".join([*more, RESULTS, CSV])
        (output.note if as_json else output.say)(
            f"\nReport: {folder / REPORT}\nBeside it: {beside}"
        )
    if result.failures:
        output.note(f"{len(result.failures)} of {len(result.runs)} runs failed.")
    return SOME_FAILED if result.failures else 0
