"""A user's own Python code: find its files, import it afresh, watch for edits, and word its errors.

A *reference* is "module:name", or "folder/module:name" for a module that is found from that folder.
"""

import ast
import contextlib
import functools
import hashlib
import importlib
import operator
import os
import re
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.machinery import FrozenImporter, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from relay_agents.files import DiskFull, encodable
from relay_gym.support.origins import OURS, installed_in, is_users

Digests = dict[Path, str]

# The user's code that this process has run while `watching`, as it was at that moment. What the
# process wrote itself, as PyTorch does in a temporary folder, is no input, and has no digest.
_RAN: dict[Path, str | None] = {}
_WATCHING = threading.Event()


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


def sources_of(references: Iterable[str]) -> list[Module]:
    return [module for reference in references for module in sources(reference)]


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


@dataclass(frozen=True, eq=False)
class _Finder:
    """Imports each module from its own folder, though another on the path may have its name."""

    modules: Sequence[Module]

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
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

    def take_out() -> dict[str, ModuleType]:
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


def import_policy(reference: str) -> object:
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


def digest_of(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def edited(then: Digests) -> list[Path]:
    """The files that no longer have these digests."""
    return [file for file in then if not os.path.isfile(file) or digest_of(file) != then[file]]


def complaint(files: Iterable[Path]) -> str:
    return (
        f"{', '.join(file.name for file in files)} changed while the job ran, so this run is not "
        "kept: undo the change and resume, or run the job again with the files as they are now"
    )


@contextlib.contextmanager
def watching() -> Iterator[Digests]:
    """Afterwards it holds the user's code that ran: imported by any means, or run from its path."""
    _listen()
    # A module that is still loaded from an earlier run serves this one without running again.
    for file in _RAN.keys() - loaded_files().values():
        del _RAN[file]
    ran: Digests = {}
    _WATCHING.set()
    try:
        yield ran
    finally:
        _WATCHING.clear()
    ran |= {file: digest for file, digest in _RAN.items() if digest}


@functools.cache
def _listen() -> None:
    """Python cannot remove an audit hook, so one serves every run of the process."""

    def hear(event: str, details: tuple[Any, ...]) -> None:
        if event not in ("open", "exec", "import") or not _WATCHING.is_set():
            return
        if event == "open":
            name, _, flags = details
            if flags & os.O_CREAT and str(name).endswith(".py") and not os.path.exists(name):
                _RAN.setdefault(Path(name).absolute(), None)
            return
        # Of imports, only that of a compiled extension names its file. The others lead to "exec".
        name = getattr(details[0], "co_filename", None) if event == "exec" else details[1]
        if name and os.path.isfile(name) and is_users(file := Path(name).absolute()):
            _RAN.setdefault(file, digest_of(file))

    sys.addaudithook(hear)
