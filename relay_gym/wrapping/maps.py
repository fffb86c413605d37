"""Wrappers without memory as functions of whole batches."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from relay_gym.dynamics import dynamics_of
from relay_gym.support import batches
from relay_gym.wrapping.groups import Group
from relay_gym.wrapping.layers import acting, library_name, overrides
from relay_gym.wrapping.puppet import Script, varied_script
from relay_gym.wrapping.rehearsal import rehearse, some_actions
from relay_gym.wrapping.stack import Stack

_MOST_LANES = 64
_FIRST_CHECKS, _LATER_CHECKS, _LARGE = 400, 8, 256
_METHODS = {
    gym.ObservationWrapper: "observation",
    gym.ActionWrapper: "action",
    gym.vector.VectorObservationWrapper: "observations",
    gym.vector.VectorActionWrapper: "actions",
}


class Stepped:
    """Steps the wrappers through each slot, which is right for any, and takes microseconds each."""

    def __init__(self, group: Group, space: Any, masked: bool) -> None:
        self._group, self._masked, self._idle = group, masked, some_actions(space, 1)

    def see(self, script: Script) -> tuple[Any, Any]:
        """The observations that the agent gets, and its masks if it takes any."""
        actions = batches.rows(self._idle, np.zeros(len(script.states), int))
        return rehearse(self._group, script, actions, self._masked)[:2]

    def act(self, script: Script, actions: Any) -> Any:
        """The actions that reach the env. None if a step is not one slot."""
        return rehearse(self._group, script, actions).received


class _Bare:
    def __init__(self, stack: Stack, masked: bool) -> None:
        self._dynamics = dynamics_of(stack.scenario) if masked else None

    def see(self, script: Script) -> tuple[Any, Any]:
        seen = script.observations
        return seen.copy(), self._dynamics and self._dynamics.masks(seen.astype(np.float64))

    def act(self, script: Script, actions: Any) -> Any:
        return np.reshape(actions, (len(script.states), -1)).astype(np.float64)


class _Broadcast:
    """Gives a whole batch to the methods of wrappers that were written for one observation."""

    def __init__(self, layers: list[Any], below: Any) -> None:
        self._below = below
        self._functions: dict[str, list[Callable[[Any], Any]]] = {"o": [], "a": []}
        for kind, function in map(_function_of, acting(layers)):
            self._functions[kind].append(function)

    def see(self, script: Script) -> tuple[Any, Any]:
        seen, masks = self._below.see(script)
        return functools.reduce(lambda x, f: f(x), self._functions["o"][::-1], seen), masks

    def act(self, script: Script, actions: Any) -> Any:
        own = batches.mapped(np.array, actions)
        return self._below.act(
            script, functools.reduce(lambda x, f: f(x), self._functions["a"], own)
        )


def _function_of(layer: Any) -> tuple[str, Callable[[Any], Any]]:
    if library_name(layer) == "VecNormalize":
        return "o", layer.normalize_obs
    if library_name(layer) == "FlattenObservation":
        return "o", lambda seen: seen.reshape(len(seen), -1)
    if library_name(layer) and "wrapper" in vars(layer):  # a single env's, applied to each row
        return _function_of(layer.wrapper)
    for kind, method in _METHODS.items():
        if isinstance(layer, kind) and not overrides(layer, kind):
            return method[0], getattr(layer, method)
    raise TypeError(f"{type(layer).__name__} is no function")


class Through:
    """As `Stepped`, by a quicker way while that agrees with it on part of each large batch."""

    def __init__(self, stack: Stack, masked: bool) -> None:
        rng = np.random.default_rng(0)
        self._sure = Stepped(stack.group(rng, _MOST_LANES), stack.space, masked)
        self._checker = Stepped(stack.group(rng), stack.space, masked)
        group, single = stack.group(rng), stack.single(rng)
        layers, inner = group.layers(), Group(single)
        outer = layers[: len(layers) - len(inner.layers())]
        ways = [
            (layers, _Bare(stack, masked)),
            (outer, Stepped(inner, single.action_space, masked)),
        ]
        self._quick: list[Any] = []
        for part, below in ways if outer else ways[:1]:
            try:
                self._quick.append(_Broadcast(part, below))
            except TypeError:
                continue
        script, everywhere = varied_script(stack.scenario, _FIRST_CHECKS), np.arange(_FIRST_CHECKS)
        self._either("see", everywhere, script)
        self._either("act", everywhere, script, some_actions(stack.space, _FIRST_CHECKS))

    def see(self, script: Script) -> tuple[Any, Any]:
        return self._either("see", _some_rows(script), script)

    def act(self, script: Script, actions: Any) -> Any:
        return self._either("act", _some_rows(script), script, actions)

    def _either(self, method: str, rows: Any, script: Script, *actions: Any) -> Any:
        if self._quick and len(rows):
            part = Script(*batches.rows(script, rows)), *batches.rows(actions, rows)
            right = getattr(self._checker, method)(*part)
        while self._quick:
            try:
                answer = getattr(self._quick[0], method)(script, *actions)
                if not len(rows) or batches.same(batches.rows(answer, rows), right, 1e-6):
                    return answer
            except Exception:  # then it was not written for a batch
                pass
            del self._quick[0]
        return getattr(self._sure, method)(script, *actions)


def _some_rows(script: Script) -> Any:
    seen = script.observations
    if len(seen) < _LARGE:
        return []
    spread = np.linspace(0, len(seen) - 1, _LATER_CHECKS).astype(int)
    return np.unique([*spread, *seen.argmin(axis=0), *seen.argmax(axis=0)])
