"""A user's wrappers, from which any number of copies can be made."""

import functools
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from relay_gym.env import RelayEnv
from relay_gym.scenario import as_scenario
from relay_gym.wrapping.cores import new_core
from relay_gym.wrapping.groups import Group, VectorGroup
from relay_gym.wrapping.layers import (
    is_active,
    is_sb3,
    layers_of,
    library_bases,
    native_of,
    outermost,
    visitor,
)
from relay_gym.wrapping.snapshot import Snapshot

# Running statistics of fewer observations are no agent's, and go on adapting.
_SEASONED = 100
_CORE_FACTS = (
    *("num_envs", "metadata", "render_mode", "observation_space", "action_space"),
    *("single_observation_space", "single_action_space", "autoreset_mode", "spec"),
)


def active_names(env: Any) -> list[str]:
    """The wrappers and subclasses that may change something, outermost first. It copies nothing."""
    layers = layers_of(env)
    names, core = _names(env), layers[-1]
    if isinstance(core, gym.Env):
        return names
    if (native := native_of(core)) is not None:
        return names if native is core else names + _names(native)
    copies = _of_each_copy(core, _names)
    return names + copies[0] + sorted({name for each in copies for name in each} - {*copies[0]})


def _names(env: Any) -> list[str]:
    return [type(layer).__name__ for layer in layers_of(env) if is_active(layer)]


def _of_each_copy(core: Any, function: Any) -> list[Any]:
    if hasattr(core, "envs"):
        return [function(env) for env in core.envs]
    found = list(visitor(core)(_in_worker, function))
    for each in found:
        if isinstance(each, ValueError):
            raise each
    return found


def _in_worker(env: RelayEnv, function: Any) -> Any:
    try:
        return function(outermost(env))
    except Exception as error:
        return ValueError(str(error))


class Stack:
    """The wrappers of an env as they are now, with running statistics frozen.

    Attributes:
        space, observation_space: Those of one copy, as the agent meets them.
        width: How many lanes share the vector wrappers; 1 without any.
        copies: The single envs of a vector, or the one.
    """

    def __init__(self, env: Any) -> None:
        self.scenario, self.names = as_scenario(env), active_names(env)
        self.space = getattr(env, "single_action_space", env.action_space)
        self.observation_space = getattr(env, "single_observation_space", env.observation_space)
        *wrappers, core = layers_of(env)
        self.width, self._outer = 1, None
        if isinstance(core, gym.Env):
            self.copies = [Snapshot(env)]
            return
        native = native_of(core)
        for part in (core, native):
            if part is not None and is_active(part):
                raise ValueError(
                    f"{type(part).__name__} is a subclass of a vector env, and cannot be copied: "
                    "put its changes into a wrapper"
                )
        if native is None:
            self.copies = _of_each_copy(core, Snapshot)
        else:
            self.copies = [Snapshot(gym.wrappers.TimeLimit(RelayEnv(self.scenario), native._limit))]
        if any(map(is_active, wrappers)):
            self.width, self._outer, self._sb3 = core.num_envs, Snapshot(env, core), is_sb3(core)
            self._facts = {name: vars(core)[name] for name in _CORE_FACTS if name in vars(core)}
            self._facts |= {"scenario": self.scenario}

    def single(self, rng: np.random.Generator, copy: int = 0) -> Any:
        return _frozen(_seeded(self.copies[copy].copy(rng), rng))

    def group(self, rng: np.random.Generator, lanes: int = 1) -> Group:
        """At most `width` lanes."""
        singles = [self.single(rng) for _ in range(min(lanes, self.width))]
        if self._outer is None:
            return Group(singles[0])
        wrap = functools.partial(self._outer.copy, rng)
        core = new_core(deepcopy(self._facts), singles, self._sb3)
        return VectorGroup(lambda core: _frozen(_seeded(wrap(core), rng)), core)

    def groups(self, rng: np.random.Generator, lanes: int) -> Iterator[Group]:
        return (self.group(rng, lanes - done) for done in range(0, lanes, self.width))


def _seeded(env: Any, rng: np.random.Generator) -> Any:
    """Gymnasium makes these generators when they are first used, from the system's entropy."""
    layers, own = layers_of(env), np.random.default_rng(rng.integers(2**63))
    layers[-1].np_random = own
    for space in (each for layer in layers for each in vars(layer).values()):
        if isinstance(space, gym.Space):
            space.seed(int(own.integers(2**31)))
    return env


def _frozen(env: Any) -> Any:
    for layer in layers_of(env):
        if (normaliser := statistics_of(layer)) is not None:
            switch, statistics = normaliser
            if all(each.count >= _SEASONED for each in statistics):
                vars(layer)[switch] = False
    return env


def statistics_of(layer: Any) -> tuple[str, list[Any]] | None:
    """Of a normalising wrapper: the attribute that lets it adapt, and its running statistics."""
    own, kinds = vars(layer), library_bases(layer)
    if not kinds & {"VecNormalize", "NormalizeObservation"}:
        return None
    found: Any = own.get("obs_rms") if own.get("norm_obs", True) else {}
    switch = "training" if "VecNormalize" in kinds else "_update_running_mean"
    return switch, list(found.values()) if isinstance(found, dict) else [found]
