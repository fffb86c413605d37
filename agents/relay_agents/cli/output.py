"""Results go to stdout, and all else to stderr."""

import contextlib
import ctypes
import functools
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from relay_agents import files

if TYPE_CHECKING:
    from rich.console import Console

    from relay_gym.support.progress import Tell


def console() -> "Console":
    """A console that prints text as it is: a user's brackets and colons are no markup."""
    from rich.console import Console

    width = shutil.get_terminal_size((120, 24)).columns
    return Console(width=width, markup=False, emoji=False, highlight=False)


def write(text: str) -> None:
    """Every result leaves through here, unless it is drawn on a terminal."""
    with _printing():
        # Unbuffered, Python overlooks a write that was cut short. Only the next one fails.
        print(text[:-1], end=text[-1:], flush=True)


@contextlib.contextmanager
def _printing() -> Iterator[None]:
    """Blame a full disk on standard output."""
    try:
        with files.writing("standard output"):
            yield
    except files.DiskFull:
        # Python would try the rest again as it exits, and complain a second time.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise


def _print(content: object, soft_wrap: bool = False) -> None:
    screen = console()
    if screen.is_terminal:
        screen.print(content, soft_wrap=soft_wrap)
        return
    with _printing(), screen.capture() as captured:
        screen.print(content, soft_wrap=soft_wrap)
    write(captured.get())


def print_json(value: Mapping[str, object]) -> None:
    from relay_agents.results.records import to_json

    write(to_json({"version": 1, **value}))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> None:
    """A table whose first `left` columns are words, and whose others are figures."""
    from relay_agents.report.tables import new_table

    table = new_table()
    table.show_header = any(headings)
    for at, heading in enumerate(headings):
        table.add_column(heading, justify="left" if at < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _print(table)


def say(text: str = "") -> None:
    _print(text, soft_wrap=True)


def note(text: str) -> None:
    click.echo(text, err=True)


@contextlib.contextmanager
def warnings_taken(take: Callable[[Warning], bool]) -> Iterator[None]:
    """Meanwhile a warning is shown as usual only if `take` returns False for it."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def shown(message: Any, *more: Any) -> None:
            if not take(message):
                show(message, *more)

        warnings.showwarning = shown  # type: ignore[assignment]
        yield


def plain_warnings() -> contextlib.AbstractContextManager[None]:
    """Each of ours is said once, in a line of its own, without our code."""
    say_once = functools.cache(note)

    def take(warning: Warning) -> bool:
        # By name, so that --help imports nothing.
        ours = type(warning).__name__ in ("TraceWarning", "SweepWarning", "RelayWarning")
        if ours:
            say_once(f"Warning: {warning}.")
        return ours

    return warnings_taken(take)


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep stdout for results, whoever prints: Python, a C library or a child process."""
    _flush_stdout()
    results = os.dup(1)
    try:
        os.dup2(2, 1)
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_stdout()
        os.dup2(results, 1)
        os.close(results)


def _flush_stdout() -> None:
    if sys.__stdout__ is not None:
        sys.__stdout__.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)  # C has a buffer of its own


@contextlib.contextmanager
def working(doing: str) -> Iterator["Tell"]:
    """Yield `tell(share, doing=None)`, which draws a bar, or off a terminal logs now and then.

    Meanwhile whatever a user's policy or a library prints goes to stderr.
    """
    from relay_gym.support.progress import logger

    with stdout_to_stderr():
        if sys.stderr.isatty():
            with _bar(doing) as tell:
                yield tell
        else:
            yield logger(doing)


@contextlib.contextmanager
def solving(doing: str) -> Iterator["Tell"]:
    """As `working`, and long solves and exact scores show their own progress there."""
    from relay_agents.results.scoring import caveat_unspoken
    from relay_gym.support.progress import told_to

    with working(doing) as tell, told_to(tell), caveat_unspoken():
        yield tell


@contextlib.contextmanager
def _bar(first: str) -> Iterator["Tell"]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from relay_gym.support.progress import with_time_left

    columns = (
        BarColumn(24),
        TextColumn("{task.percentage:3.0f}%"),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(file=sys.stderr), transient=True) as bar:
        job = bar.add_task(first, total=1.0)

        def tell(share: float, doing: str | None = None) -> None:
            nonlocal first
            first = doing or first
            bar.update(job, completed=share, description=with_time_left(first))

        yield tell
