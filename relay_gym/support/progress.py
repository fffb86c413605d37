"""Let long work say how far it is, without a callback in every function on the way."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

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
def expecting(left: Callable[[], str]) -> Iterator[None]:
    """Meanwhile `left` words the time left. It so passes callbacks that take only a share."""
    token = _LEFT.set(left)
    try:
        yield
    finally:
        _LEFT.reset(token)


def time_left() -> str:
    return _LEFT.get()()


def with_time_left(doing: str) -> str:
    return ", ".join(filter(None, [doing, time_left()]))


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
