"""Import a user's own Python code as it is on disk now, and word the errors that it raises."""

import contextlib
import importlib
import operator
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.machinery import FrozenImporter, ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from relay_agents.comparison.references import Module, loaded_files, split
from relay_agents.files import DiskFull, encodable
from relay_gym.support.origins import is_users


@dataclass(frozen=True, eq=False)
class _Finder:
    """Imports each module from its own folder, though another on the path may have its name."""

    modules: Sequence[Module]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        roots = [str(each.root) for each in self.modules if _top(each.name) == name]
        return PathFinder.find_spec(name, list(dict.fromkeys(roots)))


@contextlib.contextmanager
def importable(modules: Iterable[Module]) -> Iterator[None]:
    """Let these modules be imported afresh, since a process may hold an older copy of them.

    Afterwards they are forgotten, with any other code of the user's that they have imported.
    """
    needed = [each for each in modules if not each.installed or str(each.root) not in sys.path]
    own = [module for module in needed if not module.installed]
    _check_apart(own)
    roots = list(dict.fromkeys(str(module.root) for module in needed))
    tops = {_top(module.name) for module in own}

    def take_out() -> dict[str, Any]:
        names = [name for name in sys.modules if _top(name) in tops]
        return {name: sys.modules.pop(name) for name in names}

    earlier, wrote_bytecode, finder = take_out(), sys.dont_write_bytecode, _Finder(own)
    sys.path[:0] = roots
    sys.meta_path.insert(sys.meta_path.index(FrozenImporter) + 1, finder)
    # Cached bytecode is trusted by size and second, and so can miss a quick edit.
    sys.dont_write_bytecode = wrote_bytecode or bool(own)
    importlib.invalidate_caches()
    path, loaded = set(sys.path), set(sys.modules)
    try:
        yield
    finally:
        others = _imported_since(loaded) if own else {}
        tops.update(map(_top, others))
        for entry in {*sys.path} - path:  # a library's own additions must stay
            if any(file.is_relative_to(Path(entry).absolute()) for file in others.values()):
                sys.path.remove(entry)
        sys.dont_write_bytecode = wrote_bytecode
        sys.meta_path.remove(finder)
        sys.path[:] = [entry for entry in sys.path if not any(entry is root for root in roots)]
        take_out()
        sys.modules.update(earlier)


def _top(name: str) -> str:
    return name.partition(".")[0]


def _imported_since(loaded: set[str]) -> dict[str, Path]:
    """The modules of the user's new packages, but for those with a part that cannot load twice."""
    new = {
        k: file for k, file in loaded_files().items() if _top(k) not in loaded and is_users(file)
    }
    compiled = {_top(name) for name, file in new.items() if file.suffix != ".py"}
    return {name: file for name, file in new.items() if _top(name) not in compiled}


def _check_apart(modules: Sequence[Module]) -> None:
    """Python holds one module of a name, so the second would silently be the first."""
    open_now = [
        m for finder in sys.meta_path if isinstance(finder, _Finder) for m in finder.modules
    ]
    files = {module.name: module.file for module in open_now}
    for module in modules:
        other = files.setdefault(module.name, module.file)
        if other.resolve() != module.file.resolve():
            raise ValueError(
                f"one run needs both {other} and {module.file} as {module.name!r}: rename one"
            )


def import_name(reference: str) -> Any:
    """What a reference names. Call it where the reference's `sources` are `importable`."""
    _, module, name = split(reference)
    try:
        return operator.attrgetter(name)(importlib.import_module(module))
    except (Exception, SystemExit) as error:
        raise ValueError(f"{reference} cannot be imported: {describe(error)}") from error


def import_policy(reference: str) -> Any:
    policy = import_name(reference)
    acts = callable(policy) or hasattr(policy, "predict") or isinstance(policy, Mapping)
    if isinstance(policy, type) or not acts:
        raise ValueError(
            f"{reference} must be a function of observations, an object with predict or a "
            f"Q-table, not {policy!r:.60}"
        )
    return policy


@contextlib.contextmanager
def blamed(modules: Iterable[Module]) -> Iterator[None]:
    """Turn an error inside the user's code into a ValueError that names the file and the line."""
    files = {str(module.file) for module in modules}
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
        if not frames:
            raise
        place = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}"
        raise ValueError(f"{place}: {describe(error)}") from error


def describe(error: BaseException) -> str:
    """An error in one line, with its notes."""
    text = with_notes(error)
    worded = type(error) in (ValueError, DiskFull)
    return text if worded and text else f"{type(error).__name__}: {text}"


def with_notes(error: BaseException) -> str:
    parts = (" ".join(str(part).split()) for part in [error, *getattr(error, "__notes__", ())])
    return encodable("; ".join(filter(None, parts)))
