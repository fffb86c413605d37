"""Note what a policy holds, so that scoring can put it back, and can see the policy's memory.

The policy itself is asked, and not a copy. Many policies cannot be copied, and a copy of a function
would still change the variables of the original.
"""

import contextlib
import functools
import itertools
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterator
from numbers import Number
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, NoReturn, TypeGuard

import gymnasium as gym
import numpy as np

from relay_gym.policies.answers import as_array
from relay_gym.policies.forms import is_module, is_tensor, library_network
from relay_gym.policies.generators import (
    Seedable,
    borrowed_generators,
    generator_states,
    global_generators,
    seedable,
)
from relay_gym.support.fingerprint import names_read
from relay_gym.support.origins import is_users_module, package_of

# A larger container or array is a buffer of experience, and would take seconds to go through.
_MOST_ITEMS, _MOST_NUMBERS, _MOST_OBJECTS = 1000, 10**6, 30_000
_AGED = 20_000  # further items in a list that grows
# These hold threads, connections and compiled code, which must not be put back.
_CLOSED = {*sys.stdlib_module_names, "torch", "numba", "jax", "tensorflow", "ray"}
_CLOSED -= {"types", "argparse", "collections"}  # namespaces, and dicts written in Python

#: By the place that holds it and its name there, each number or array.
Numbers = dict[tuple[int, object], np.ndarray]
#: A shallow copy of what a place holds.
_Contents = dict[object, object] | list[object]


class _Place(NamedTuple):
    """A container, or the attributes of an object."""

    read: Callable[[], _Contents]
    write: Callable[..., object]


class Belongings:
    """All that a policy reaches by attributes, items, closures and its code's global variables.

    State that only compiled code holds, such as that of `itertools.count`, is out of reach.
    """

    def __init__(self, policy: object) -> None:
        self.found = [policy]
        self._places: list[tuple[_Place, _Contents]] = []
        self._arrays: list[tuple[Any, Any]] = []  # of numpy or PyTorch, each with its copy
        self._generators: list[tuple[Seedable, object]] = []
        known = {id(policy)}
        for thing in self.found:  # which grows meanwhile, nearest first
            for part in self._note(thing):
                new = id(part) not in known and not isinstance(part, Number | str | bytes | None)
                if new and len(known) < _MOST_OBJECTS:
                    known.add(id(part))
                    self.found.append(part)

    def _note(self, thing: Any) -> list[object]:
        """Returns the objects that `thing` holds."""
        if (generator := seedable(thing)) is not None:
            self._generators.append((generator, generator.get_state()))
            return []
        if _is_array(thing):
            copy = thing.detach().clone() if is_tensor(thing) else thing.copy()
            self._arrays.append((thing, copy))
            return []
        parts = _fixed_parts(thing)
        for place in _places(thing):
            self._places.append((place, held := place.read()))
            parts += _values(held) if len(held) <= _MOST_ITEMS else []
        return parts

    def has_changed(self) -> bool:
        """Generators do not count."""
        places = (_differs(place.read(), held) for place, held in self._places)
        return any(places) or any(itertools.starmap(_is_altered, self._arrays))

    def restore(self) -> None:
        for place, held in self._places:
            if _differs(place.read(), held):
                place.write(held)
        for array, held in self._arrays:
            if array.shape != held.shape and is_tensor(array):
                array.data = held.clone()
            elif array.shape == held.shape and _is_altered(array, held):
                (array.data if is_tensor(array) else array)[...] = held
        self.restore_generators()

    def restore_generators(self) -> None:
        for generator, state in self._generators:
            generator.set_state(state)

    def aged(self) -> list[Callable[[], object]]:
        """For each list that has grown, a call that makes it as long as after many more slots."""
        lists = [(x, x.read(), len(held)) for x, held in self._places if isinstance(held, list)]
        return [
            functools.partial(place.write, now + now[old:] * (_AGED // (len(now) - old)))
            for place, now, old in lists
            if isinstance(now, list) and len(now) > old
        ]

    def seed(self, seed: int) -> None:
        """The global generators, and the policy's own."""
        for generator in global_generators():
            generator.seed(seed)
        for at, (generator, _) in enumerate(self._generators, 1):
            generator.seed(seed + at * 10**6)

    def generator_states(self) -> bytes:
        return generator_states(generator for generator, _ in self._generators)

    def numbers(self) -> Numbers:
        """What the policy holds now. A list that has grown, as a log does, counts as another."""
        found: dict[tuple[int, object], object] = {(id(x), "an array"): x for x, _ in self._arrays}
        for at, (place, _) in enumerate(self._places):
            if len(held := place.read()) <= _MOST_ITEMS:
                keys = (
                    held if isinstance(held, dict) else [(len(held), i) for i in range(len(held))]
                )
                found |= {(at, key): x for key, x in zip(keys, _values(held), strict=True)}
        return {
            key: as_array(value).copy()
            for key, value in found.items()
            if isinstance(value, Number) or _is_array(value)
        }

    def memory(self, ask_last: Callable[[], object]) -> str | None:
        """Where the policy, after many questions, holds other numbers than after the last alone."""
        if not self.has_changed():
            return None
        after_all = self.numbers()
        self.restore()
        ask_last()
        return difference(after_all, self.numbers())


def difference(one: Numbers, other: Numbers) -> str | None:
    """The name of a number, or of an array of one shape, in which the two differ."""
    for key in reversed(one):  # so that a name is found before the bare array
        alike = key in other and one[key].shape == other[key].shape
        if alike and not np.array_equal(one[key], other[key], one[key].dtype.kind == "f"):
            return repr(key[1]) if str(key[1]).isidentifier() else "an array or a list"
    return None


@contextlib.contextmanager
def borrowed(policy: object, set_up: Belongings | None = None) -> Iterator[Belongings]:
    """A context that hands back the policy and the global generators as they were.

    Meanwhile a module of PyTorch is in evaluation mode, and an env that the policy holds gives no
    masks: scoring does not step that env, so they would be those of another slot. A policy starts
    from `set_up` if that is given.
    """
    root = library_network(policy) or policy
    with borrowed_generators() as undo:
        for part in root.modules() if is_module(root) else ():
            undo.callback(setattr, part, "training", part.training)
            part.training = False
        undo.callback((belongings := Belongings(root)).restore)
        for env in filter(_is_bare_env, belongings.found):
            if getattr(getattr(env, "action_masks", None), "__self__", None) is env:
                setattr(env, "action_masks", _no_masks)  # noqa: B010
                undo.callback(delattr, env, "action_masks")
        if set_up is not None:
            set_up.restore()
            belongings.restore_generators()
        yield set_up or belongings


def _no_masks() -> NoReturn:
    raise ValueError(
        "the policy asks an env of its own for masks, and scoring does not step that env: "
        "let the policy take them as an argument, action_masks"
    )


def _is_bare_env(thing: object) -> TypeGuard[gym.Env | gym.vector.VectorEnv]:
    return isinstance(thing, gym.Env | gym.vector.VectorEnv) and thing.unwrapped is thing


def _is_array(thing: object) -> bool:
    if is_tensor(thing):
        plain = type(thing).__name__ in ("Tensor", "Parameter") and not thing.is_sparse
        return plain and not thing.is_meta and thing.numel() <= _MOST_NUMBERS
    if not isinstance(thing, np.ndarray):
        return False
    return thing.dtype.kind in "biuf" and thing.flags.writeable and thing.size <= _MOST_NUMBERS


def _is_altered(array: np.ndarray, held: np.ndarray) -> bool:
    # A NaN differs from itself.
    return array.shape != held.shape or bool(
        ((array != held) & ((array == array) | (held == held))).any()
    )


def _differs(now: _Contents, held: _Contents) -> bool:
    return len(now) != len(held) or not all(map(operator.is_, _values(now), _values(held)))


def _values(held: _Contents) -> list[object]:
    return list(held.values()) if isinstance(held, dict) else held


def _fixed_parts(thing: object) -> list[object]:
    """Objects that `thing` leads to, in places that a policy does not change."""
    if isinstance(thing, FunctionType):
        defaults = *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()
        return [*(thing.__closure__ or ()), *defaults]
    if isinstance(thing, MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, tuple):
        return list(thing[:_MOST_ITEMS])
    if isinstance(thing, gym.Space):  # which makes its generator on first use
        return [thing.np_random]
    if _is_bare_env(thing):
        return [thing.action_space, thing.np_random]
    classes = [kind for kind in type(thing).__mro__ if is_users_module(kind.__module__)]
    return [*classes, *(thing.buffers() if is_module(thing) else ())]


def _places(thing: object) -> Iterator[_Place]:
    if isinstance(thing, dict):
        yield _Place(lambda: dict(thing), functools.partial(_refill, thing, thing.update))
    elif isinstance(thing, list | deque | set):
        add = thing.update if isinstance(thing, set) else thing.extend
        yield _Place(lambda: list(thing), functools.partial(_refill, thing, add))
    elif isinstance(thing, FunctionType):
        yield from _places(vars(thing))
        if is_users_module(thing.__globals__.get("__name__", "")):
            names, space = sorted({*names_read(thing.__code__)}), thing.__globals__
            yield _Place(lambda: {x: space[x] for x in names if x in space}, space.update)
    elif isinstance(thing, type | ModuleType):
        if is_users_module(thing.__module__ if isinstance(thing, type) else thing.__name__):
            names = [x for x in vars(thing) if x == "__call__" or not x.startswith("__")]
            put = functools.partial(_set_attributes, thing)
            yield _Place(lambda: {x: vars(thing).get(x) for x in names}, put)
    elif isinstance(thing, CellType):
        yield _attributes(thing, ["cell_contents"])
    elif _is_open(thing):
        if type(thing).__dictoffset__:
            yield from _places(vars(thing))
        if slots := [x for kind in type(thing).__mro__ for x in vars(kind).get("__slots__", ())]:
            yield _attributes(thing, [x for x in slots if not x.startswith("__")])


def _is_open(thing: object) -> bool:
    """Whether an object's attributes can be put back."""
    if is_module(thing):  # a lazy one changes its class when it is first called
        return not hasattr(type(thing), "has_uninitialized_params")
    optimises = type(thing).__module__.startswith("torch.optim.")
    return optimises or not (package_of(type(thing)) in _CLOSED or _is_bare_env(thing))


def _refill(
    container: dict | list | deque | set, add: Callable[..., None], held: _Contents
) -> None:
    container.clear()
    add(held)


def _attributes(thing: object, names: list[str]) -> _Place:
    def read() -> _Contents:
        found: dict[object, object] = {}
        for name in names:
            with contextlib.suppress(AttributeError, ValueError):  # an empty slot or cell
                found[name] = getattr(thing, name)
        return found

    return _Place(read, functools.partial(_set_attributes, thing))


def _set_attributes(thing: object, held: dict[str, object]) -> None:
    for name, value in held.items():
        if getattr(thing, name, None) is not value:
            setattr(thing, name, value)
