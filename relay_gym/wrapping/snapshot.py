"""Copy a user's wrappers, so that scoring leaves the originals and their files as they were.

`deepcopy` would not do: a copied lambda would still read the original env.
"""

import contextlib
import io
import logging
import pickle
import pkgutil
import random
import threading
from typing import Any

import cloudpickle
import numpy as np

from relay_gym.channels.base import Channel
from relay_gym.dynamics.base import Dynamics
from relay_gym.env import RelayEnv
from relay_gym.wrapping.layers import LEFT_OUT, inside, library_name
from relay_gym.wrapping.puppet import new_puppet

_GENERATORS = {
    np.random.Generator: np.random.default_rng,
    np.random.RandomState: np.random.RandomState,
    random.Random: random.Random,
}
_LOCKS = type(threading.Lock()), type(threading.RLock())
# Of a `RelayEnv`: its run, and those who watch it.
_UNWANTED = dict.fromkeys(["_feed", "_ahead", "_renderer", "_fading"])
# A copy logs nothing, and attaches a meter of its own.
_REPLACED: dict[Any, dict[str, Any]] = {
    "Monitor": {"info_keywords": (), "reset_keywords": (), "allow_early_resets": True},
    "VecMonitor": {"info_keywords": ()},
    "RecordRegret": {"_meter": None, "_looked_outside": True},
}


class _Sink(io.TextIOBase):
    """In place of a file that the original writes to."""

    def write(self, text: Any) -> int:
        return len(text)


class Snapshot:
    """A wrapped env as it is now. A `RelayEnv` becomes a `Puppet`, and `core` is left out."""

    def __init__(self, env: Any, core: Any = None) -> None:
        stream = io.BytesIO()
        pickler = _Pickler(stream, core)
        try:
            pickler.dump(env)
        except Exception as error:
            raise ValueError(
                f"the env's wrappers cannot be copied ({error}): leave out the one that holds that"
            ) from error
        if core is None and len(pickler.scenarios) > 1:
            raise ValueError(
                "the env's wrappers hold envs of several scenarios: give those one at a time"
            )
        self._bytes, self._shared = stream.getvalue(), pickler.shared

    def copy(self, rng: np.random.Generator, core: Any = None) -> Any:
        """Each generator of the copy gets a seed from `rng`."""
        made: dict[Any, Any] = {"core": core, "nothing": None, "lock": threading.RLock()}
        seeds = iter(np.random.default_rng(rng.integers(2**63)).integers(2**32, size=1024).tolist())

        def load(key: Any) -> Any:
            if key not in made:
                kind, number = key
                thing = self._shared[number]
                made[key] = thing if kind == "shared" else _GENERATORS[thing](next(seeds, 0))
            return made[key]

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(load)

        return Unpickler(io.BytesIO(self._bytes)).load()

    def __getstate__(self) -> Any:
        """Sent from a worker, a class goes by name too: by value it would overwrite the user's."""
        shared = [(_name(each), cloudpickle.dumps(each)) for each in self._shared]
        return self._bytes, shared

    def __setstate__(self, state: Any) -> None:
        self._bytes, self._shared = state[0], [_resolved(*each) for each in state[1]]


def _name(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}" if isinstance(thing, type) else ""


def _resolved(name: str, pickled: bytes) -> Any:
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(name)
    return pickle.loads(pickled)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: Any, core: Any) -> None:
        super().__init__(stream)
        self.shared: list[Any] = []
        self.scenarios: set[Any] = set()
        self._core = core
        self._keys: dict[int, tuple[Any, Any]] = {}

    def persistent_id(self, thing: Any) -> Any:
        if thing is self._core and thing is not None:
            return "core"
        if id(thing) not in self._keys:
            if library_name(type(thing)) == "ResultsWriter":  # of a Monitor, which does without
                return "nothing"
            kept: Any
            if type(thing) in _GENERATORS:
                kind, kept = "generator", type(thing)
            elif isinstance(thing, type | Channel | Dynamics | logging.Logger):
                kind, kept = "shared", thing
            elif isinstance(thing, _LOCKS):
                return "lock"
            elif isinstance(thing, io.IOBase) and (thing.closed or thing.writable()):
                kind, kept = "shared", _Sink()
            else:
                return None
            self._keys[id(thing)] = (kind, len(self.shared)), thing  # which keeps its id alive
            self.shared.append(kept)
        return self._keys[id(thing)][0]

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, RelayEnv):
            self.scenarios.add(thing.scenario)
            state: Any = vars(thing) | _UNWANTED | {"_observers": {}, "render_mode": None}
            return new_puppet, (type(thing),), state, None, None, _fill
        if hasattr(type(thing), "step") and hasattr(thing, "__dict__"):
            if library_name(thing) in LEFT_OUT:
                return _itself, (inside(thing),)
            if inside(thing) is not None:  # past a __getstate__ such as VecNormalize's
                state = {k: v for k, v in vars(thing).items() if k != "class_attributes"}
                state |= _REPLACED.get(library_name(thing), {})
                return _new, (type(thing),), state, None, None, _fill
        return super().reducer_override(thing)


def _itself(thing: Any) -> Any:
    return thing


def _new(kind: type) -> Any:
    wrapper: Any = object.__new__(kind)
    if hasattr(kind, "getattr_recursive"):  # SB3 looks attributes up in this list
        vars(wrapper)["class_attributes"] = dict.fromkeys(dir(kind))
    return wrapper


def _fill(thing: Any, state: dict[str, Any]) -> None:
    vars(thing).update(state)
