"""Compile with numba, and keep the result on disk between runs."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any


def compiled(function: Callable[..., Any]) -> Any:
    """`function` compiled, together with the plain Python functions that it calls.

    The callees stay plain Python for everyone else, which lets one definition serve both.
    """
    import numba

    callees = _callees(function)
    for callee in callees:
        _allow(callee)

    # numba checks only the caller's own file, and closures share its cache entry. A name that
    # depends on every source file keeps stale code out, and gives each closure its own entry.
    digest = hashlib.sha256()
    assert isinstance(function, FunctionType)
    for each in [function, *callees]:
        digest.update(each.__qualname__.encode() + _source(each.__module__))
    constants = inspect.getclosurevars(function).nonlocals.values()
    digest.update(repr([value for value in constants if not callable(value)]).encode())
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"
    try:
        return numba.njit(named, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(named, error_model="numpy", nogil=True)


def lazily_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A decorator for `compiled` that leaves numba unloaded until the first call."""
    build = functools.cache(lambda: compiled(function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return build()(*arguments)

    return call


def _callees(function: Callable[..., Any]) -> list[FunctionType]:
    found: list[FunctionType] = []
    pending = [function]
    while pending:
        names = inspect.getclosurevars(pending.pop())
        for _, value in sorted({**names.globals, **names.nonlocals}.items()):
            if isinstance(value, FunctionType) and value not in found:
                found.append(value)
                pending.append(value)
    return found


@functools.cache
def _allow(function: FunctionType) -> None:
    from numba.extending import register_jitable

    register_jitable(error_model="numpy", forceinline=True)(function)


@functools.cache
def _source(module: str) -> bytes:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_bytes() if path and Path(path).is_file() else b""
