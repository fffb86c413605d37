"""Let long work say how far it is, without a callback in every function on the way."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: tell(share, doing=None)
Tell = Callable[..., None]

_LOG_SECONDS = 5.0

_LISTENER: ContextVar[Tell | None] = ContextVar("listener", default=None)
_WORK: ContextVar["_Work | None"] = ContextVar("work", default=None)


def logger(first: str) -> Tell:
    """Writes a line to stderr now and then, and none for quick work."""
    due = time.monotonic() + _LOG_SECONDS / 2

    def tell(share: float, doing: str | None = None) -> None:
        nonlocal due, first
        first = doing or first
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            print(f"{share:4.0%} {first}", file=sys.stderr, flush=True)

    return tell


@contextlib.contextmanager
def told_to(tell: Tell) -> Iterator[None]:
    """Meanwhile `work` goes to `tell`, and not to stderr."""
    token = _LISTENER.set(tell)
    try:
        yield
    finally:
        _LISTENER.reset(token)


class _Work:
    def __init__(self, doing: str) -> None:
        self.tell, self.doing = _LISTENER.get() or logger(doing), doing
        self.share, self.span = 0.0, (0.0, 1.0)


@contextlib.contextmanager
def work(doing: str) -> Iterator[None]:
    """What the pulses within are about."""
    token = _WORK.set(_Work(doing))
    try:
        yield
    finally:
        _WORK.reset(token)


def stage(end: float) -> None:
    """The shares that follow are of the part of the work from here to `end`."""
    if (now := _WORK.get()) is not None:
        now.span = now.share, end


def pulse(share: float = 0.0) -> None:
    """Show that the work goes on, and how far its stage is if that is known."""
    if (now := _WORK.get()) is not None:
        start, end = now.span
        now.share = max(now.share, start + (end - start) * min(share, 1.0))
        now.tell(now.share, now.doing)
