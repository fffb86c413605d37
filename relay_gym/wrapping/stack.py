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
from collections.abc import Hashable
from copy import deepcopy
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from numpy.random import Generator

from relay_gym.channels.base import Channel
from relay_gym.declared.system import System
from relay_gym.dynamics.base import Dynamics
from relay_gym.env import RelayEnv
from relay_gym.kinds import problem_of
from relay_gym.problem import Problem
from relay_gym.wrapping import layers
from relay_gym.wrapping.layers import inside, is_active, layers_of, library_name
from relay_gym.wrapping.stubs import Group, VectorGroup, stub_class, vector_stub_class

# Running statistics of fewer observations are no agent's, and go on adapting.
_SEASONED = 100
_VECTOR_FACTS = (
    *("num_envs", "metadata", "render_mode", "observation_space", "action_space"),
    *("single_observation_space", "single_action_space", "autoreset_mode", "spec"),
)
_GENERATORS = {
    np.random.Generator: np.random.default_rng,
    np.random.RandomState: np.random.RandomState,
    random.Random: random.Random,
}
_LOCKS = type(threading.Lock()), type(threading.RLock())
# Of a `RelayEnv`: its run, and those who watch it.
_UNWANTED = dict.fromkeys(["_feed", "_ahead", "_fading", "_renderer", "render_mode"])
# A copy logs nothing, and attaches a meter of its own.
_REPLACED: dict[str | None, dict[str, object]] = {
    "Monitor": {"info_keywords": (), "reset_keywords": (), "allow_early_resets": True},
    "VecMonitor": {"info_keywords": ()},
    "RecordRegret": {"_meter": None, "_looked_outside": True},
}


class Stack:
    """The wrappers of an env as they are now, from which any number of copies can be made.

    Attributes:
        space, observation_space: Those of one copy, as the agent meets them.
        width: How many lanes share the vector wrappers; 1 without any.
        copies: The single envs of a vector, or the one.
    """

    def __init__(self, env: object) -> None:
        self.problem, self.names = problem_of(env), layers.active_names(env)
        self.space = layers.single_space(env, "action_space")
        self.observation_space = layers.single_space(env, "observation_space")
        *wrappers, core = layers_of(env)
        self.width, self._outer = 1, None
        if isinstance(core, gym.Env):
            self.copies = [Snapshot(env)]
            return
        native = layers.native_of(core)
        for part in (core, native):
            if part is not None and is_active(part):
                raise ValueError(
                    f"{type(part).__name__} is a subclass of a vector env, and cannot be copied: "
                    "put its changes into a wrapper"
                )
        if native is None:
            self.copies = layers.of_each_copy(core, Snapshot)
        else:
            single = gym.wrappers.TimeLimit(RelayEnv(self.problem), native._limit)
            self.copies = [Snapshot(single)]
        if any(map(is_active, wrappers)):
            self.width, self._outer = core.num_envs, Snapshot(env, core)
            self._sb3 = layers.is_sb3(core)
            self._facts = {name: vars(core)[name] for name in _VECTOR_FACTS if name in vars(core)}
            self._facts |= {"scenario": self.problem.scenario, "problem": self.problem}

    def single(self, rng: Generator, copy: int = 0) -> gym.Env:
        return self.copies[copy].copy(rng)

    def group(self, rng: Generator | None = None, lanes: int = 1) -> Group:
        """At most `width` lanes. Without `rng` the copy draws the same numbers each time."""
        rng = rng or np.random.default_rng(0)
        singles = [self.single(rng) for _ in range(min(lanes, self.width))]
        if self._outer is None:
            return Group(singles[0])
        stub = vector_stub_class(self._sb3)(deepcopy(self._facts), singles)
        return VectorGroup(self._outer.copy(rng, stub), stub)


class Snapshot:
    """A wrapped env as it is now. A `RelayEnv` becomes a `StubEnv`, and `core` is left out."""

    def __init__(self, env: object, core: object = None) -> None:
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

    def copy(self, rng: Generator, core: object = None) -> gym.Env:
        """Its generators get their seeds from `rng`, and its running statistics are frozen."""
        made: dict[Hashable, object] = {"core": core, "nothing": None, "lock": threading.RLock()}
        seeds = iter(np.random.default_rng(rng.integers(2**63)).integers(2**32, size=1024).tolist())

        def load(key: Any) -> object:
            if key not in made:
                kind, number = key
                thing = self._shared[number]
                made[key] = thing if kind == "shared" else _GENERATORS[thing](next(seeds, 0))
            return made[key]

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(load)

        env = Unpickler(io.BytesIO(self._bytes)).load()
        _seed(env, np.random.default_rng(rng.integers(2**63)))
        _freeze(env)
        return env

    def __getstate__(self) -> tuple[bytes, list[tuple[str, bytes]]]:
        """Sent from a worker, a class goes by name too: by value it would overwrite the user's."""
        return self._bytes, [(_name(each), cloudpickle.dumps(each)) for each in self._shared]

    def __setstate__(self, state: tuple[bytes, list[tuple[str, bytes]]]) -> None:
        self._bytes, self._shared = state[0], [_resolved(*each) for each in state[1]]


def _seed(env: object, rng: Generator) -> None:
    """Gymnasium makes these generators when they are first used, from the system's entropy."""
    layers_of(env)[-1].np_random = rng
    for space in (each for layer in layers_of(env) for each in vars(layer).values()):
        if isinstance(space, gym.Space):
            space.seed(int(rng.integers(2**31)))


def _freeze(env: object) -> None:
    for layer in layers_of(env):
        if (normaliser := statistics_of(layer)) is not None:
            switch, statistics = normaliser
            if all(each.count >= _SEASONED for each in statistics):
                vars(layer)[switch] = False


def statistics_of(layer: object) -> tuple[str, list[Any]] | None:
    """Of a normalising wrapper: the attribute that lets it adapt, and its running statistics."""
    own, kinds = vars(layer), layers.library_bases(layer)
    if not kinds & {"VecNormalize", "NormalizeObservation"}:
        return None
    found = own.get("obs_rms") if own.get("norm_obs", True) else {}
    switch = "training" if "VecNormalize" in kinds else "_update_running_mean"
    return switch, list(found.values()) if isinstance(found, dict) else [found]


def _name(thing: object) -> str:
    return f"{thing.__module__}:{thing.__qualname__}" if isinstance(thing, type) else ""


def _resolved(name: str, pickled: bytes) -> object:
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(name)
    return pickle.loads(pickled)


class _Sink(io.TextIOBase):
    """In place of a file that the original writes to."""

    def write(self, text: str) -> int:
        return len(text)


class _Pickler(cloudpickle.Pickler):
    """What it leaves out of the stream is `shared` by the copies, or made anew for each."""

    def __init__(self, stream: io.BytesIO, core: object) -> None:
        super().__init__(stream)
        self.shared: list[Any] = []
        self.scenarios: set[Hashable] = set()
        self._core = core
        self._keys: dict[int, tuple[Hashable, object]] = {}

    def persistent_id(self, thing: object) -> Hashable:
        if thing is self._core and thing is not None:
            return "core"
        if id(thing) not in self._keys:
            if library_name(type(thing)) == "ResultsWriter":  # of a Monitor, which does without
                return "nothing"
            kept: object
            if type(thing) in _GENERATORS:
                kind, kept = "generator", type(thing)
            elif isinstance(thing, type | Channel | Dynamics | Problem | System | logging.Logger):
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

    def reducer_override(self, thing: object) -> object:
        if isinstance(thing, RelayEnv):
            self.scenarios.add(thing.problem)
            state: dict[str, object] = vars(thing) | _UNWANTED | {"_observers": {}}
            return _empty, (type(thing),), state, None, None, _fill
        if hasattr(type(thing), "step") and hasattr(thing, "__dict__"):
            if library_name(thing) in layers.LEFT_OUT:
                return _itself, (inside(thing),)
            if inside(thing) is not None:  # past a __getstate__ such as VecNormalize's
                state = {k: v for k, v in vars(thing).items() if k != "class_attributes"}
                state |= _REPLACED.get(library_name(thing), {})
                return _empty, (type(thing),), state, None, None, _fill
        return super().reducer_override(thing)


def _itself(thing: object) -> object:
    return thing


def _empty(kind: Any) -> object:
    layer: object = object.__new__(stub_class(kind))
    if hasattr(kind, "getattr_recursive"):  # SB3 looks attributes up in this list
        vars(layer)["class_attributes"] = dict.fromkeys(dir(kind))
    return layer


def _fill(layer: object, state: dict[str, object]) -> None:
    vars(layer).update(state)
