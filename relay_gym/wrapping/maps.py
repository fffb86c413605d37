"""Wrappers as maps of whole batches, for exact scores, and the check that they have no memory."""

import contextlib
import functools
import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from relay_gym.policies.actor import masker_of
from relay_gym.policies.answers import Batch
from relay_gym.policies.generators import borrowed_generators, generator_states
from relay_gym.support import Flags, Floats, Indices, batches
from relay_gym.wrapping.layers import acting, is_env, library_name, overrides
from relay_gym.wrapping.probes import Probe, ProbeSlots, probe, slots_and_actions, some_actions
from relay_gym.wrapping.stack import Stack
from relay_gym.wrapping.stubs import STUBS_OWN, Group, StubEnv, StubVectorEnv

_SLOTS = 400  # of the check for memory, and of the first check of a quick way
_LAST = 4  # slots that end both orders
_MOST_LANES = 64
_LATER_CHECKS, _LARGE = 8, 256
_METHODS = {
    gym.ObservationWrapper: "observation",
    gym.ActionWrapper: "action",
    gym.vector.VectorObservationWrapper: "observations",
    gym.vector.VectorActionWrapper: "actions",
}


def memory_in(stack: Stack, masked: bool) -> str | None:
    """Why what the wrappers do in a slot does not follow from that slot alone, if it does not.

    They play the same slots in two orders that end alike. Their answers must agree, and so must
    all that they hold afterwards, which shows a count or a coin that has not yet had an effect.
    """
    group = stack.group()
    slots, actions = slots_and_actions(stack.problem, stack.space, _SLOTS)
    layers = acting(group.layers())
    names = ", ".join(type(layer).__name__ for layer in layers)
    last = len(slots.states) - _LAST
    shuffled = np.append(np.random.default_rng(0).permutation(last)[1:], last + np.arange(_LAST))

    def play(order: Indices | slice) -> tuple[Probe, list[bytes], bytes]:
        played = probe(group, slots.rows(order), batches.rows(actions, order), masked)
        drawn = pickle.dumps(group.stubs[0].np_random) + generator_states()
        return played, list(map(_held, layers)), drawn

    with borrowed_generators():
        first, held, drawn = play(slice(None))
        second, held_later, drawn_later = play(shuffled)
    if first.received is None or second.received is None:
        return f"a step of {names} is not one slot, or a reset plays some"
    for layer, before, after in zip(layers, held, held_later, strict=True):
        if before != after:
            return f"{type(layer).__name__} keeps a count or draws random numbers, so it has memory"
    for part in ("observations", "masks", "received"):
        expected = batches.rows(getattr(first, part), shuffled)
        if not batches.same(expected, getattr(second, part), 1e-6):
            return f"the env has memory or randomness in {names}"
    return f"random numbers are drawn in {names}" if drawn != drawn_later else None


class _WithoutEnvs(cloudpickle.Pickler):
    def persistent_id(self, thing: object) -> int | None:
        return id(thing) if isinstance(thing, type | StubVectorEnv) or is_env(thing) else None


def _held(layer: object) -> bytes:
    stream, ignored = io.BytesIO(), STUBS_OWN if isinstance(layer, StubEnv) else ()
    _WithoutEnvs(stream).dump({k: v for k, v in vars(layer).items() if k not in ignored})
    return stream.getvalue()


class _Stepped:
    """Steps the wrappers through each slot, which is right for any, and takes microseconds each."""

    def __init__(self, group: Group, masked: bool) -> None:
        self._group, self._masked, self._idle = group, masked, some_actions(group.space, 1)

    def see(self, slots: ProbeSlots) -> tuple[Batch, Flags | None]:
        actions = batches.rows(self._idle, np.zeros(len(slots.states), int))
        return probe(self._group, slots, actions, self._masked)[:2]

    def act(self, slots: ProbeSlots, actions: Batch) -> Floats | None:
        return probe(self._group, slots, actions).received


class _Bare:
    def __init__(self, stack: Stack, masked: bool) -> None:
        self._masks = masker_of(stack.problem) if masked else None

    def see(self, slots: ProbeSlots) -> tuple[Batch, Flags | None]:
        return slots.observations.copy(), self._masks(slots.observations) if self._masks else None

    def act(self, slots: ProbeSlots, actions: Batch) -> Floats | None:
        return np.asarray(actions).reshape(len(slots.states), -1).astype(np.float64)


class _Broadcast:
    """Gives a whole batch to the methods of wrappers that were written for one observation."""

    def __init__(self, layers: list[object], below: _Bare | _Stepped) -> None:
        self._below = below
        found = list(map(_function_of, acting(layers)))
        self._outward = [function for name, function in found[::-1] if "action" not in name]
        self._inward = [function for name, function in found if "action" in name]

    def see(self, slots: ProbeSlots) -> tuple[Batch, Flags | None]:
        seen, masks = self._below.see(slots)
        return functools.reduce(lambda x, f: f(x), self._outward, seen), masks

    def act(self, slots: ProbeSlots, actions: Batch) -> Floats | None:
        own = batches.mapped(np.array, actions)
        return self._below.act(slots, functools.reduce(lambda x, f: f(x), self._inward, own))


def _function_of(layer: Any) -> tuple[str, Callable[..., Batch]]:
    """What a wrapper maps, and the function that does so."""
    if library_name(layer) == "VecNormalize":
        return "observations", layer.normalize_obs
    if library_name(layer) == "FlattenObservation":
        return "observations", lambda seen: seen.reshape(len(seen), -1)
    if library_name(layer) and "wrapper" in vars(layer):  # a single env's, applied to each row
        return _function_of(layer.wrapper)
    for kind, method in _METHODS.items():
        if isinstance(layer, kind) and not overrides(layer, kind):
            return method, getattr(layer, method)
    raise TypeError(f"{type(layer).__name__} is no function")


class Through:
    """The wrappers, by the quickest way that agrees with `_Stepped` on part of each large batch."""

    def __init__(self, stack: Stack, masked: bool) -> None:
        rng = np.random.default_rng(0)
        self._sure = _Stepped(stack.group(rng, _MOST_LANES), masked)
        self._checker = _Stepped(stack.group(rng), masked)
        layers, inner = stack.group(rng).layers(), Group(stack.single(rng))
        self._quick: list[_Broadcast] = []
        with contextlib.suppress(TypeError):
            self._quick.append(_Broadcast(layers, _Bare(stack, masked)))
        if vector_wrappers := layers[: len(layers) - len(inner.layers())]:
            below = _Stepped(inner, masked)
            with contextlib.suppress(TypeError):
                self._quick.append(_Broadcast(vector_wrappers, below))
        slots, actions = slots_and_actions(stack.problem, stack.space, _SLOTS)
        unrelated = np.arange(_SLOTS)
        self._either("see", unrelated, slots.rows(unrelated))
        self._either("act", unrelated, slots.rows(unrelated), batches.rows(actions, unrelated))

    def see(self, slots: ProbeSlots) -> tuple[Batch, Flags | None]:
        """The observations that the agent gets, and its masks if it takes any."""
        return self._either("see", _some_rows(slots), slots)

    def act(self, slots: ProbeSlots, actions: Batch) -> Floats | None:
        """The actions that reach the env. None if a step is not one slot."""
        return self._either("act", _some_rows(slots), slots, actions)

    def _either(self, method: str, rows: Indices, slots: ProbeSlots, *actions: Batch) -> Any:
        if self._quick and len(rows):
            right = getattr(self._checker, method)(slots.rows(rows), *batches.rows(actions, rows))
        while self._quick:
            with contextlib.suppress(Exception):  # then it was not written for a batch
                answer = getattr(self._quick[0], method)(slots, *actions)
                if not len(rows) or batches.same(batches.rows(answer, rows), right, 1e-6):
                    return answer
            del self._quick[0]
        return getattr(self._sure, method)(slots, *actions)


def _some_rows(slots: ProbeSlots) -> Indices:
    seen = slots.observations
    if len(seen) < _LARGE:
        return np.arange(0)
    spread = np.linspace(0, len(seen) - 1, _LATER_CHECKS).astype(int)
    return np.unique([*spread, *seen.argmin(axis=0), *seen.argmax(axis=0)])
