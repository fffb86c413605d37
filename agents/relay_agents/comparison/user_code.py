"""A user's own Python code: import it as it is on disk now, and find the files that it spans."""

import ast
import contextlib
import importlib
import pkgutil
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

_OURS = ("relay_gym", "relay_baselines", "relay_agents", "__main__")
_INSTALLED = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


@dataclass(frozen=True)
class Module:
    """A source file, and the folder that must be on `sys.path` to import it by name."""

    name: str
    file: Path
    root: Path

    @property
    def installed(self) -> bool:
        return "site-packages" in self.file.parts or any(map(self.file.is_relative_to, _INSTALLED))


def sources(reference: str) -> list[Module]:
    """The module of a "module:name", and all that it imports, short of installed packages."""
    importlib.invalidate_caches()
    found: dict[str, Module] = {}
    pending = [(reference.partition(":")[0], True)]
    while pending:
        name, named = pending.pop()
        for module in _locate(name):
            if module.name not in found and (named or not module.installed):
                found[module.name] = module
                if not module.installed:
                    pending += [(imported, False) for imported in _imports(module)]
    return [found[name] for name in sorted(found)]


def is_transient(reference: str) -> bool:
    """Whether a "module:name" exists only in this process: in a script, a notebook or a call."""
    module, colon, name = reference.partition(":")
    if not colon:
        return False
    if module in ("__main__", "__mp_main__") or "<locals>" in name:
        return True
    loaded = sys.modules.get(module)
    return loaded is not None and not getattr(loaded, "__file__", None)


def _locate(name: str) -> Iterator[Module]:
    """The files of a dotted name and of its parent packages, without importing any."""
    parts = name.split(".")
    path = [str(Path.cwd()), *sys.path]
    for depth, part in enumerate(parts if parts[0] not in _OURS else [], start=1):
        spec = PathFinder.find_spec(part, path)
        if spec is None:
            return
        path = list(spec.submodule_search_locations or [])
        if spec.has_location and spec.origin:
            file = Path(spec.origin).absolute()
            yield Module(".".join(parts[:depth]), file, file.parents[depth - (not path)])


def _imports(module: Module) -> Iterator[str]:
    try:
        tree = ast.parse(module.file.read_bytes())
    except (SyntaxError, ValueError):  # a compiled extension, or a fault that the import will name
        return
    package = module.name.split(".")[: None if module.file.stem == "__init__" else -1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base += [node.module] if node.module else []
            yield from (".".join([*base, alias.name]) for alias in node.names)


@contextlib.contextmanager
def importable(modules: Iterable[Module]) -> Iterator[None]:
    """Let these modules be imported afresh, since a process may hold an older copy of them."""
    own = [module for module in modules if not module.installed]
    roots = list(dict.fromkeys(str(module.root) for module in own))
    tops = {module.name.partition(".")[0] for module in own}

    def take_out() -> dict[str, Any]:
        names = [name for name in sys.modules if name.partition(".")[0] in tops]
        return {name: sys.modules.pop(name) for name in names}

    earlier, wrote_bytecode = take_out(), sys.dont_write_bytecode
    sys.path[:0] = roots
    # Cached bytecode is trusted by size and second, and so can miss a quick edit.
    sys.dont_write_bytecode = wrote_bytecode or bool(own)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.path[:] = [entry for entry in sys.path if not any(entry is root for root in roots)]
        take_out()
        sys.modules.update(earlier)


def import_policy(reference: str) -> Any:
    try:
        policy = pkgutil.resolve_name(reference)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{reference} cannot be imported: {describe(error)}") from error
    if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
        raise ValueError(
            f"{reference} must be a function of observations or an object with predict, "
            f"not {policy!r:.60}"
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
    """An error in one line."""
    text = " ".join(str(error).split())
    return text if type(error) is ValueError and text else f"{type(error).__name__}: {text}"
