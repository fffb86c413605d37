"""Find the files that a user's own Python code spans, without importing any.

A *reference* is "module:name", or "folder/module:name" for a module that is found from that folder.
"""

import ast
import importlib
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path

from relay_gym.support.origins import OURS, installed_in, is_users


@dataclass(frozen=True)
class Module:
    """A source file, and the folder that must be on `sys.path` to import it by name."""

    name: str
    file: Path
    root: Path
    installed: bool


def as_reference(typed: str) -> str | None:
    """The reference for "module:name" or "path/to/file.py:name". None if it is neither."""
    place, _, name = typed.rpartition(":")  # an earlier colon is that of a drive
    if not re.fullmatch(r"[\w.]+", name):
        return None
    module = place.removeprefix("./").removesuffix(".py").replace("/", ".")
    dotted = f"{module}:{name}" if re.fullmatch(r"\w[\w.]*", module) else None
    if not place.endswith(".py"):
        return dotted
    file = Path(place).expanduser()
    if not file.is_file():
        if dotted and sources(dotted):
            return dotted
        raise FileNotFoundError(f"there is no file {place}")
    if "." in file.stem:
        raise ValueError(f"{place} cannot be imported: rename it so that its only dot is in .py")
    by_folder = f"{_from_its_folder(file)}:{name}"
    # The keys of stored runs hold the dotted form, so it stays wherever it finds as much.
    return dotted if dotted and _files(by_folder) <= _files(dotted) else by_folder


def _from_its_folder(file: Path) -> str:
    """A file as "folder/module". The packages that it lies in are part of the module's name."""
    root, parts, here = file.parent.resolve(), [file.stem], Path.cwd()
    while (root / "__init__.py").is_file() and root != here and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    folder = root.relative_to(here) if root.is_relative_to(here) else root
    return f"{folder.as_posix()}/{'.'.join(parts)}"


def _files(reference: str) -> set[Path]:
    return {module.file.resolve() for module in sources(reference)}


def split(reference: str) -> tuple[Path | None, str, str]:
    place, _, name = reference.rpartition(":")
    folder, slash, module = place.rpartition("/")
    return Path(folder + slash).absolute() if slash else None, module, name


def sources(reference: str) -> list[Module]:
    """The module of a reference, and all that it imports, short of installed packages."""
    importlib.invalidate_caches()
    folder, first, _ = split(reference)
    path = [str(Path.cwd()), *sys.path]
    if folder is not None:  # as for a script, the files beside it count, also inside a package
        path = [str(folder), *path, str(folder.joinpath(*first.split(".")).parent)]
    installed_in.cache_clear()
    found: dict[str, Module] = {}
    pending = [(first, True)]
    while pending:
        name, named = pending.pop()
        for module in _locate(name, path):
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


def _locate(name: str, path: list[str]) -> Iterator[Module]:
    """The files of a dotted name and of its parent packages, without importing any."""
    parts = name.split(".")
    for depth, part in enumerate(parts if parts[0] not in (*OURS, "__main__") else [], start=1):
        spec = PathFinder.find_spec(part, path)
        if spec is None:
            return
        path = list(spec.submodule_search_locations or [])
        if spec.has_location and spec.origin:
            file = Path(spec.origin).absolute()
            root = file.parents[depth - (not path)]
            yield Module(".".join(parts[:depth]), file, root, installed=not is_users(file))


def loaded_files() -> dict[str, Path]:
    """The file of each module that this process has imported."""
    # Asking a lazy module for an attribute would load it.
    places = {k: getattr(v, "__dict__", {}).get("__file__") for k, v in sys.modules.copy().items()}
    return {name: Path(each).absolute() for name, each in places.items() if isinstance(each, str)}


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
