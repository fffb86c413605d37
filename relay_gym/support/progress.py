"""Let long work say how far it is, without a callback in every function on the way."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

#: tell(share, doing=None)
Tell = Callable[..., None]

_LOG_SECONDS = 5.0
_LEAST_TIMED = 1.0  # seconds of work that an estimate rests on
_UNITS = (("days", 86400), ("h", 3600), ("min", 60))

_LISTENER: ContextVar[Tell | None] = ContextVar("listener", default=None)
_WORK: ContextVar["_Work | None"] = ContextVar("work", default=None)
_LEFT: ContextVar[Callable[[], str]] = ContextVar("left", default=str)


def logger(first: str) -> Tell:
    """Writes a line to stderr now and then, and none for quick work."""
    due = time.monotonic() + _LOG_SECONDS / 2

    def tell(share: float, doing: str | None = None) -> None:
        nonlocal due, first
        first = doing or first
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            with contextlib.suppress(OSError):  # a log on a full disk is no reason to stop
                print(f"{share:4.0%} {with_time_left(first)}", file=sys.stderr, flush=True)

    return tell


def own_logger(doing: str) -> Tell:
    """A `logger` that waits until the time left is known, since quick work may start slowly.

    It is silent within other work, which has the say on how far it is.
    """
    if _LISTENER.get() is not None or _WORK.get() is not None:
        return ignore
    log = logger(doing)
    return lambda share: log(share) if time_left() else None


def ignore(share: float, doing: str | None = None) -> None:
    """Tell nobody."""


class Countdown:
    """The time left of work whose share grows evenly with time.

    The clock starts at the first share, so that starting up and compiling are left out.
    """

    def __init__(self, bound: str = "about") -> None:
        self._bound = bound
        self._first: tuple[float, float] | None = None
        self._last = 0.0, 0.0

    def reach(self, share: float) -> None:
        self._last = time.monotonic(), share
        self._first = self._first or self._last

    def words(self) -> str:
        """Such as "about 3 min left". Empty until the pace is known, and at the end."""
        (start, first), (now, share) = self._first or self._last, self._last
        if now - start < _LEAST_TIMED or not first < share < 1:
            return ""
        return f"{self._bound} {_duration((now - start) * (1 - share) / (share - first))} left"


def _duration(seconds: float) -> str:
    name, size = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), ("s", 1))
    return f"{max(1, round(seconds / size)):,} {name}"


@contextlib.contextmanager
def _meanwhile(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def expecting(left: Callable[[], str]) -> contextlib.AbstractContextManager[None]:
    """Meanwhile `left` words the time left. It so passes callbacks that take only a share."""
    return _meanwhile(_LEFT, left)


def time_left() -> str:
    return _LEFT.get()()


def with_time_left(doing: str) -> str:
    return ", ".join(filter(None, [doing, time_left()]))


def told_to(tell: Tell) -> contextlib.AbstractContextManager[None]:
    """Meanwhile `work` goes to `tell`, and not to stderr."""
    return _meanwhile(_LISTENER, tell)


class _Work:
    def __init__(self, doing: str) -> None:
        self.tell, self.doing = _LISTENER.get() or logger(doing), doing
        self.share, self.span = 0.0, (0.0, 1.0)


def work(doing: str) -> contextlib.AbstractContextManager[None]:
    """What the pulses within are about."""
    return _meanwhile(_WORK, _Work(doing))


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
