"""Name a system's class, and find a system from such a name, from an ID or from stored JSON."""

import contextlib
import hashlib
import importlib
import operator
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym

from relay_gym.declared.system import System, converted, name_of
from relay_gym.scenario.ids import ENTRY_POINTS, EPISODE_SLOTS, registered_fields, spec_of

#: After the colon stands a class or, as in `gym.make`, an ID that the module registers.
_REFERENCE = re.compile(r"(?!relay_gym:.*-v\d+$)(.+\.py|[\w.]+):([\w.<>]+|[\w./-]+-v\d+)")


def register(env_id: str, system: type[System] | System | str, /, **fields: object) -> None:
    """Give a system an ID for `gym.make`, `gym.make_vec` and every function that takes a scenario.

    Args:
        system: A subclass of `System`, an instance, or "module:Class".
        fields: Other defaults for this ID, of the system's fields or of `priced`.
    """
    if not is_system(system):
        raise TypeError(f"register takes a subclass of relay_gym.System, not {system!r}")
    keywords = {"system": system, **fields}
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
    apart = {x: fields[x] for x in fields.keys() & {"hidden"} - found.__dataclass_fields__.keys()}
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


def _named(reference: str) -> object:
    place, _, name = reference.rpartition(":")
    if registered(reference):
        name = reference
    else:
        try:
            module = _imported(place)
            if not registered(name):
                return operator.attrgetter(name)(module)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"{reference} cannot be imported: {cause}") from error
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
    """Run afresh after each edit. As for a script, the files beside it can be imported."""
    source = file.read_bytes()
    name = f"_system_{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            with _on_the_path(file.parent):
                exec(compile(source, str(file), "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]
