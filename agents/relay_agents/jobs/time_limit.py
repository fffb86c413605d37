"""End a run that takes too long: by an exception, and if that fails by ending its process."""

import contextlib
import faulthandler
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

_GRACE = 5.0  # seconds in which the exception may unwind the run


class _TimeIsUp(BaseException):
    """The user's own `except Exception` must not catch it."""


def complaint(seconds: float | None) -> str:
    return f"it ran past its time limit of {seconds:g} s"


def can_interrupt() -> bool:
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def interrupted_after(seconds: float | None) -> Iterator[None]:
    """Raises a `TimeoutError`, also if the code within has caught the interruption."""
    if seconds is None or not can_interrupt():
        yield
        return
    interruption: _TimeIsUp | None = None

    def interrupt(*_: object) -> None:
        nonlocal interruption
        raise (interruption := _TimeIsUp())

    earlier = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds, _GRACE / 2)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
        if interruption is not None:  # its traceback shows where the run hung
            raise TimeoutError(complaint(seconds)) from interruption


@contextlib.contextmanager
def killed_after(seconds: float | None, report: Path) -> Iterator[None]:
    """For a worker, since no exception reaches compiled code. `report` then has the traceback."""
    if seconds is None:
        yield
        return
    with report.open("w") as file:
        faulthandler.dump_traceback_later(seconds + _GRACE, file=file, exit=True)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
