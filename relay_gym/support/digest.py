"""Tell within one process whether some code, or any value that it reads, has changed."""

import dis
import functools
import hashlib
import pickle
import sys
from collections.abc import ItemsView, Iterable, KeysView, Mapping, ValuesView
from types import CodeType, FunctionType, MappingProxyType, ModuleType, SimpleNamespace
from typing import Any

from relay_gym.support.fingerprint import names_read
from relay_gym.support.origins import OURS, is_users_module, package_of


def digest_of(*things: object) -> str:
    """Of these objects, the user's code in them, and all values that this code reaches.

    A library's code counts by its name and the values that it has captured, unless the library is
    that of the first object.
    """
    digest = hashlib.sha256()
    pickler = _Digester(SimpleNamespace(write=digest.update), package_of(things[0]))
    try:
        pickler.dump(things)
    except (ValueError, RecursionError):  # some data holds itself
        pickler.fast = False
        pickler.dump(things)
    return digest.hexdigest()


class _Digester(pickle.Pickler):
    """Its stream is never loaded, so it may describe what does not pickle."""

    def __init__(self, stream: Any, package: str) -> None:
        super().__init__(stream, protocol=4)
        self.fast = True  # or equal values would differ by which of them are one object
        self._package = None if package in OURS else package
        self._opened: dict[int, object] = {}

    def reducer_override(self, thing: Any) -> Any:
        if thing is tuple:
            return NotImplemented
        return tuple, (self._described(thing),)

    def _described(self, thing: Any) -> object:
        if isinstance(thing, CodeType):
            return thing.co_code, thing.co_names, thing.co_consts
        if isinstance(thing, ModuleType):
            if id(thing) in self._opened or not self._is_own(thing.__name__):
                return thing.__name__
            self._opened[id(thing)] = thing
            return {k: v for k, v in vars(thing).items() if not k.startswith("__")}
        if isinstance(thing, type | FunctionType):
            name = f"{thing.__module__}:{thing.__qualname__}"
            # `functools.wraps` may have given it the module of a library's function.
            home = getattr(thing, "__globals__", {}).get("__name__", thing.__module__)
            if id(thing) in self._opened:  # by its place, since closures share their name
                return list(self._opened).index(id(thing))
            self._opened[id(thing)] = thing
            if self._is_own(str(home)):
                own = self._of_class(thing) if isinstance(thing, type) else self._of_code(thing)
                return name, own
            if isinstance(thing, type):
                return name
            # A library's closures, lambdas and wrappers share their names.
            return name, _captured(thing), vars(thing).get("__wrapped__")
        if isinstance(thing, property):
            return thing.fget
        if isinstance(thing, functools.cached_property):
            return thing.func
        if "__wrapped__" in getattr(thing, "__dict__", ()):  # by a cache or a compiler
            return thing.__wrapped__
        if isinstance(thing, staticmethod | classmethod):
            return thing.__func__
        if isinstance(thing, MappingProxyType | KeysView | ValuesView | ItemsView):
            return dict(thing) if isinstance(thing, MappingProxyType) else list(thing)
        try:
            reduced = thing.__reduce_ex__(4)
        except Exception:  # such as a lock or an open file
            return type(thing), id(thing)
        # The items of a list or a dict come as iterators.
        return reduced if isinstance(reduced, str) else [*reduced[:3], *map(_items, reduced[3:5])]

    def _is_own(self, module: str) -> bool:
        return is_users_module(module) or module.partition(".")[0] == self._package

    def _of_class(self, kind: type) -> object:
        # The data that Python and dataclasses add to a class follow from the rest.
        added = ("__", "_abc_")
        own = {k: v for k, v in vars(kind).items() if callable(v) or not k.startswith(added)}
        return kind.__bases__, own

    def _of_code(self, function: FunctionType) -> object:
        texts = (x for x in function.__code__.co_consts if isinstance(x, str))  # as for getattr
        names, opened = sorted({*names_read(function.__code__), *texts}), set()

        def followed(value: object) -> object:
            """Of the user's own module, the members that the function may read."""
            if not (isinstance(value, ModuleType) and self._is_own(value.__name__)):
                return value
            if value in opened:
                return value.__name__
            opened.add(value)
            return members(vars(value))

        def members(namespace: Mapping[str, Any], names: Iterable[str] = names) -> object:
            return {name: followed(namespace[name]) for name in names if name in namespace}

        code, cells, defaults = _captured(function)
        cells = list(map(followed, cells))
        imported = [x for x in _operands(code, "IMPORT_NAME") if self._is_own(x)]
        reached = members(function.__globals__, _operands(code, "LOAD_GLOBAL"))
        return code, cells, defaults, vars(function), reached, members(sys.modules, imported)


def _captured(function: FunctionType) -> tuple[CodeType, list[object], object]:
    """Its code, the values of its closure, and its defaults."""
    cells = [_contents(cell) for cell in function.__closure__ or ()]
    return function.__code__, cells, (function.__defaults__, function.__kwdefaults__)


@functools.lru_cache(maxsize=4096)
def _operands(code: CodeType, operation: str) -> tuple[str, ...]:
    """In inner functions too."""
    inner = (_operands(x, operation) for x in code.co_consts if isinstance(x, CodeType))
    own = {each.argval for each in dis.get_instructions(code) if each.opname == operation}
    return tuple(sorted(own.union(*inner)))


def _items(iterator: Any) -> list[object]:
    return list(iterator or ())


def _contents(cell: Any) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # its variable has no value yet
        return None
