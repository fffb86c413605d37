"""Name a system's class, and find a system from such a name, from an ID or from stored JSON."""

import contextlib
import dataclasses
import hashlib
import importlib
import operator
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym

from relay_gym.declared.system import System, converted, name_of
from relay_gym.scenario.ids import ENTRY_POINTS, EPISODE_SLOTS, registered_fields, spec_of
from relay_gym.support import checks
from relay_gym.support.origins import is_users

#: After the colon stands a class or, as in `gym.make`, an ID that the module registers.
_REFERENCE = re.compile(r"(?!relay_gym:.*-v\d+$)(.+\.py|[\w.]+):([\w.<>]+|[\w./-]+-v\d+)")
#: For the module of a system's file, the files that it has imported, each with its content then.
_READ: dict[str, list[tuple[Path, bytes]]] = {}


def register(env_id: str, system: type[System] | System | str, /, **fields: object) -> None:
    """Give a system an ID for `gym.make`, `gym.make_vec` and every function that takes a scenario.

    Args:
        env_id: Such as "Harvesting-v0".
        system: A subclass of `System`, an instance, or "module:Class".
        fields: Other defaults for this ID, of the system's fields or of `priced`.
    """
    if not is_system(system):
        raise TypeError(f"register takes a subclass of relay_gym.System, not {system!r}")
    keywords = {"system": system, **fields}
    earlier = getattr(spec_of(env_id), "kwargs", {}).get("system")
    if getattr(earlier, "__qualname__", None) == getattr(system, "__qualname__", ""):
        del gym.registry[env_id]  # its file runs again, which is no cause for Gymnasium's warning
    gym.register(env_id, **ENTRY_POINTS, max_episode_steps=EPISODE_SLOTS, kwargs=keywords)


def is_system(source: object) -> bool:
    """Whether it is a system, its class, "module:Class" or "file.py:Class"."""
    if isinstance(source, str):
        return bool(_REFERENCE.fullmatch(source.strip()))
    return isinstance(source, System) or (isinstance(source, type) and issubclass(source, System))


def registered(env_id: str) -> bool:
    """Whether it is the ID of a system."""
    return "system" in getattr(spec_of(env_id), "kwargs", ())


def system_class(source: Any) -> Any:
    """The class, or the system, that whatever `is_system` stands for."""
    found = _named(source.strip()) if isinstance(source, str) else source
    if not is_system(found) or isinstance(found, str):
        raise ValueError(f"{source} must name a subclass of relay_gym.System, not {found!r:.60}")
    return found


def system_of(source: Any, fields: Mapping[str, object]) -> System:
    """For whatever `is_system` or is `registered`, with some fields changed."""
    found = system_class(source)
    if isinstance(found, System):
        return found.replace(**fields) if fields else found
    names = {each.name for each in dataclasses.fields(found)}
    apart = {name: fields[name] for name in fields.keys() & {"hidden"} - names}
    own = converted(found, {name: x for name, x in fields.items() if name not in apart})
    try:
        system: System = found(**own)
    except TypeError as error:  # a field has no default
        raise ValueError(str(error)) from error
    return system.replace(**apart) if apart else system


def reference_of(kind: type) -> str:
    """By its file, where another process would not find its module by name."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    from_a_file = kind.__module__.startswith("_system_")
    return f"{file}:{kind.__qualname__}" if from_a_file and file else name_of(kind)


def line_at_fault(error: BaseException | None, importing: bool = False) -> str:
    """Such as "mine.py, line 7: ", if an error or a cause of it arose in the code of a system."""
    place = ""
    while error is not None:
        frames = [x for x in traceback.walk_tb(error.__traceback__) if _is_users(x[0])]
        if frames and (importing or any(_knows_a_system(frame) for frame, _ in frames)):
            frame, line = frames[-1]
            place = f"{Path(frame.f_code.co_filename).name}, line {line}: "
        error = error.__cause__
    return place


def _is_users(frame: FrameType) -> bool:
    file = Path(frame.f_code.co_filename)
    return file.is_file() and is_users(file.absolute())


def _knows_a_system(frame: FrameType) -> bool:
    return any(isinstance(x, type) and is_system(x) for x in frame.f_globals.values())


def _named(reference: str) -> object:
    place, _, name = reference.rpartition(":")
    if registered(reference):
        name = reference
    elif place.endswith(".py") and not Path(place).expanduser().is_file():
        raise ValueError(f"{reference} cannot be imported: there is no file {place}")
    else:
        try:
            module = _imported(place)
        except (Exception, SystemExit) as error:
            cause = f"{line_at_fault(error, importing=True)}{type(error).__name__}: {error}"
            raise ValueError(f"{reference} cannot be imported: {cause}") from error
        with contextlib.suppress(AttributeError):
            return operator.attrgetter(name)(module)
        if not registered(name):
            known = [k for k, x in vars(module).items() if isinstance(x, type) and is_system(x)]
            hint = checks.hint(name, known, 0.6) if known else "it has no subclass of System"
            raise ValueError(f"{reference} cannot be imported: {place} has no {name}: {hint}")
    fields = {k: v for k, v in registered_fields(name).items() if not k.endswith("_price")}
    return system_of(fields.pop("system"), fields)


def _imported(place: str) -> ModuleType:
    if place.endswith(".py"):
        return _module_of(Path(place).expanduser().resolve())
    with _on_the_path(Path.cwd()):  # as for `python -m`: a console script lacks it
        return importlib.import_module(place)


@contextlib.contextmanager
def _on_the_path(*folders: Path) -> Iterator[None]:
    sys.path[:0] = entries = list(map(str, folders))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for entry in entries:
            sys.path.remove(entry)


def _module_of(file: Path) -> ModuleType:
    """It can import the files beside it and those of its package, and runs again if any changes."""
    source = file.read_bytes()
    name = f"_system_{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name in sys.modules and all(x.is_file() and x.read_bytes() == y for x, y in _READ[name]):
        return sys.modules[name]
    root = next(x for x in file.parents if not (x / "__init__.py").is_file())
    module = sys.modules[name] = ModuleType(name)
    module.__file__, module.__package__ = str(file), ".".join(file.parent.relative_to(root).parts)
    try:
        with _on_the_path(root, file.parent), _kept_apart(root, file.parent) as _READ[name]:
            exec(compile(source, str(file), "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    cloudpickle.register_pickle_by_value(module)
    return module


@contextlib.contextmanager
def _kept_apart(*folders: Path) -> Iterator[list[tuple[Path, bytes]]]:
    """Forget the modules that are imported from these folders meanwhile.

    Another system's neighbour of the same name is then not mistaken for one of them, and they are
    pickled with their code, for processes that would not find them. Afterwards the list has their
    files, each with its content.
    """
    before, read = set(sys.modules), list[tuple[Path, bytes]]()
    # Cached bytecode is trusted by size and second, and so can miss a quick edit.
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield read
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        new = {name: sys.modules[name] for name in sys.modules.keys() - before}
        beside = {name for name, x in new.items() if "." not in name and _lies_in(x, folders)}
        for name in new:
            if name.partition(".")[0] in beside:
                file = vars(sys.modules.pop(name)).get("__file__")
                read += [(Path(file), Path(file).read_bytes())] if file else []


def _lies_in(module: ModuleType, folders: tuple[Path, ...]) -> bool:
    """Whether it is the user's source file or package, right in one of the folders."""
    known = getattr(module, "__dict__", {})  # asking a lazy module for an attribute would load it
    places = [Path(x) for x in known.get("__path__") or [known.get("__file__") or ""]]
    return any(x.parent in folders and x.suffix in ("", ".py") and is_users(x) for x in places)
