"""Stop a `step` that does not end, in a state that the start may never lead to."""

import contextlib
import dis
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from relay_gym.declared.branches import Branches

_MOST_LINES = 10**5
_OURS = str(Path(__file__).parents[1])


class Endless(BaseException):
    """The user's own `except Exception` must not catch it."""


@contextlib.contextmanager
def watched(branches: Branches) -> Iterator[None]:
    """Raises `Endless` if one run of `step` goes through very many lines of the user's code."""
    run = lines = 0

    def on_line(frame: FrameType, event: str, _: object) -> Any:
        nonlocal run, lines
        run, lines = branches.runs, lines + 1 if run == branches.runs else 0
        if lines > _MOST_LINES:
            raise Endless
        return on_line

    def on_call(frame: FrameType, event: str, _: object) -> Any:
        return on_line if _has_a_loop(frame.f_code) else None

    earlier = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(earlier)


@functools.lru_cache(maxsize=4096)
def _has_a_loop(code: CodeType) -> bool:
    """In code that is not ours."""
    is_ours = code.co_filename.startswith(_OURS)
    return not is_ours and any("BACKWARD" in each.opname for each in dis.get_instructions(code))
