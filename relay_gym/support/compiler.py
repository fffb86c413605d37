"""Compile with numba, and keep the result on disk between runs."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

from relay_gym.support.fingerprint import compiled_form, fingerprints

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., object])

_FIRST_SEEN: dict[FunctionType, str] = {}


def compiled(function: Callable[..., object]) -> Any:
    """`function` compiled, together with the plain Python functions that it calls.

    The callees stay plain Python for everyone else, which lets one definition serve both.
    """
    import numba

    callees = _callees(function)
    for callee in callees:
        _allow(callee)

    # numba checks only the caller's own file, and closures share its cache entry. A name that
    # depends on all the code and its constants keeps stale code out, and closures apart.
    assert isinstance(function, FunctionType)
    reached = fingerprints(function)
    digest = hashlib.sha256()
    for each, fingerprint in reached.items():
        digest.update(f"{each.__qualname__} {fingerprint}".encode() + _source(each.__module__))
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"

    # A process compiles a callee once. If its constants have changed since, the name would lie.
    # Each is digested from itself, because `reached` numbers the callees by who calls first.
    alone = {each: fingerprints(each)[each] for each in reached}
    unchanged = [_FIRST_SEEN.setdefault(each, now) == now for each, now in alone.items()]
    try:
        made = numba.njit(named, cache=all(unchanged), error_model="numpy", nogil=True)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(named, error_model="numpy", nogil=True)
    if hasattr(made, "_cache"):  # NUMBA_DISABLE_JIT leaves a plain function
        _forgive(made._cache)
    return made


def _forgive(cache: Any) -> None:
    """numba would give up on a damaged file or a full disk, though the cache only saves time."""
    load, save = cache.load_overload, cache.save_overload

    def try_to_load(*arguments: object) -> object:
        with contextlib.suppress(Exception):  # unpickling damaged bytes can raise anything
            return load(*arguments)
        return None

    def try_to_save(*arguments: object) -> None:
        with contextlib.suppress(OSError):
            try:
                save(*arguments)
            except OSError:
                raise
            except Exception:  # the index is damaged, and would stay so
                cache.flush()
                save(*arguments)

    cache.load_overload, cache.save_overload = try_to_load, try_to_save


def lazily_compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """A decorator for `compiled` that leaves numba unloaded until the first call."""
    build = functools.cache(lambda: compiled(function))

    @functools.wraps(function)
    def call(*arguments: object) -> Result:
        return build()(*arguments)

    return call


def specialised(function: Callable[..., Result], *examples: object) -> Callable[..., Result]:
    """`function` compiled for the types of these arguments, which no call checks again.

    Finding the type of a named tuple takes numba microseconds.
    """
    import numba

    return _compiled_once(function).compile(tuple(map(numba.typeof, examples)))


_compiled_once = functools.cache(compiled)


def compiled_as(form: Callable[..., object]) -> Callable[[Function], Function]:
    """A decorator for a function that compiled code replaces with `form`."""

    def mark(function: Function) -> Function:
        vars(function)["compiled_form"] = form
        return function

    return mark


def _callees(function: Callable[..., object]) -> list[FunctionType]:
    found: list[FunctionType] = []
    pending = [function]
    while pending:
        names = inspect.getclosurevars(compiled_form(pending.pop()))
        for _, value in sorted({**names.globals, **names.nonlocals}.items()):
            if isinstance(value, FunctionType) and value not in found:
                found.append(value)
                pending.append(value)
    return found


@functools.cache
def _allow(function: FunctionType) -> None:
    from numba.extending import overload

    # Our own callees make no arrays, and counting references to theirs would take half their time.
    own = function.__module__.startswith(("relay_gym.", "relay_baselines."))
    options: dict[str, object] = {"_nrt": False} if own else {}
    if function.__module__ == "relay_gym.support.elementary":
        options["fastmath"] = {"contract"}  # a product and a sum in one instruction
    options |= {"error_model": "numpy", "forceinline": True}
    overload(function, options, strict=False)(lambda *_, **__: compiled_form(function))


@functools.cache
def _source(module: str) -> bytes:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_bytes() if path and Path(path).is_file() else b""
