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

    from relay_agents.results.scoring import Reference
    from relay_gym import Metrics, Scenario
    from relay_gym.support.progress import Tell

_NEGLIGIBLE = 1e-15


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


def _print(content: Any, soft_wrap: bool = False) -> None:
    screen = console()
    if screen.is_terminal:
        screen.print(content, soft_wrap=soft_wrap)
        return
    with _printing(), screen.capture() as captured:
        screen.print(content, soft_wrap=soft_wrap)
    write(captured.get())


def print_json(value: Any) -> None:
    from relay_agents.results.records import to_json

    write(to_json({"version": 1, **value}))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> None:
    """A table whose first `left` columns are words, and whose others are figures."""
    from relay_agents.report.terminal import new_table

    table = new_table()
    table.show_header = any(headings)
    for at, heading in enumerate(headings):
        table.add_column(heading, justify="left" if at < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _print(table)


def print_metrics(
    columns: Mapping[str, "Metrics"],
    more: Sequence[Sequence[str]] = (),
    reference_error: float = 0.0,
) -> None:
    """Metrics side by side with their accuracy, and `more` rows beneath."""
    from relay_agents.report import accuracy
    from relay_agents.report.wording import number

    names = {
        "throughput": "throughput, bits per slot",
        "outage": "outage",
        "delay": "delay, slots",
        "mean_queue": "mean queue, bits",
        "power": "power, linear",
        "dropped": "dropped, bits per slot",
        "stuck": "chance to stick at a full buffer",
    }

    def cell(metrics: "Metrics", field: str) -> str:
        value, interval = getattr(metrics, field), getattr(metrics, f"{field}_ci", None)
        if interval is not None and interval[1] < float("inf"):
            return f"{number(value, 5)} ± {number(interval[1] - value, 2)}"
        return "infinite" if value == float("inf") else number(value, 6)

    def matters(metrics: "Metrics", field: str) -> bool:
        value = getattr(metrics, field)
        return value > _NEGLIGIBLE if field in ("dropped", "stuck") else value is not None

    rows = [
        [name, *(cell(metrics, field) for metrics in columns.values())]
        for field, name in names.items()
        if any(matters(metrics, field) for metrics in columns.values())
    ]
    errors = [each.error for each in columns.values() if each.throughput_ci is None]
    stated = (
        accuracy.stated(each.error) if each.throughput_ci is None else "simulated"
        for each in columns.values()
    )
    print_table(["", *columns], [*rows, ["accuracy", *stated], *more])
    for explanation in accuracy.explained([*errors, reference_error]):
        say(f"\n{explanation}")


def reference_rows(
    reference: "Reference", scores: Sequence[tuple["Metrics", float | None]]
) -> list[list[str]]:
    """The rows that set metrics, each given with its outage ratio, against the reference."""
    from relay_agents.report import accuracy
    from relay_agents.report.wording import number, percent, ratio

    value = number(reference.throughput, 6) + accuracy.aside(reference.error)
    shares = (percent(reference.share(metrics.throughput)) for metrics, _ in scores)
    rows = [[f"share of the {reference.name}, {value}", *shares]]
    if reference.optimum and not reference.is_bound and reference.optimum.outage is not None:
        ratios = (
            ratio(each, simulated=metrics.throughput_ci is not None) or "too few outages"
            for metrics, each in scores
        )
        rows.append([f"outage over the optimum's, {number(reference.optimum.outage, 3)}", *ratios])
    return rows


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


def print_caveats(caveat: str | None, scenario: "Scenario", more: Sequence[str] = ()) -> None:
    """The solver's warning, if any, and what else a reader must know of the figures."""
    from relay_agents.report.wording import delay_counted

    for line in [*more, *[f"Warning: {caveat}."] * bool(caveat), *delay_counted(scenario)]:
        say(f"\n{line}")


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
