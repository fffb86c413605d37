"""Tell the user's code from a library's, and from ours."""

import csv
import functools
import importlib.util
import inspect
import sys
import sysconfig
import warnings
from pathlib import Path

OURS = ("relay_gym", "relay_baselines", "relay_agents")
#: The RL libraries whose models and wrappers we know.
LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib")
_LIBRARY_NAMES = {"site-packages", "dist-packages"}


def package_of(thing: object) -> str:
    """The top package of a class or a function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def is_users(file: Path) -> bool:
    """Whether a file is neither ours nor of an installed library."""
    if not _LIBRARY_NAMES.isdisjoint(file.parts) or any(map(file.is_relative_to, _not_users())):
        return False
    return not any(file.relative_to(root).as_posix() in installed_in(root) for root in file.parents)


@functools.cache
def is_users_module(name: str) -> bool:
    """A module without a file is a notebook or a prompt, unless it is part of Python."""
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names:
        return False
    files = (getattr(sys.modules.get(x), "__dict__", {}).get("__file__") for x in (name, top))
    return all(is_users(Path(file).absolute()) for file in files if isinstance(file, str))


@functools.cache
def _not_users() -> list[Path]:
    ours = filter(None, map(importlib.util.find_spec, OURS))
    return [
        *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
        Path(sys.base_exec_prefix, "DLLs"),  # the compiled part of Windows's standard library
        *(Path(str(spec.origin)).parent for spec in ours),
    ]


@functools.cache
def installed_in(root: Path) -> set[str]:
    """The files that an installer put in a folder, as `pip --target` does in any.

    The record of an editable install does not list its sources, so they stay the user's.
    """
    records = (file.read_text("utf-8", "replace") for file in root.glob("*.dist-info/RECORD"))
    return {row[0] for text in records for row in csv.reader(text.splitlines()) if row}


class RelayWarning(UserWarning):
    """The command line says these in a plain line."""


def warn(message: str) -> None:
    """A warning that points at the line which called our packages, however deep it arises."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in OURS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RelayWarning, stacklevel=level)
