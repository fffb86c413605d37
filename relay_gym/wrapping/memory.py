"""Find wrappers that have memory, or draw random numbers."""

import io
import pickle
import random
from typing import Any

import cloudpickle
import numpy as np

from relay_gym.policies.generators import borrowed_generators
from relay_gym.support import batches
from relay_gym.wrapping.cores import Core
from relay_gym.wrapping.layers import acting, is_env
from relay_gym.wrapping.puppet import Script
from relay_gym.wrapping.rehearsal import rehearse, trial
from relay_gym.wrapping.stack import Stack

_SLOTS, _LAST = 400, 4
# What a puppet keeps of its own run, and a subclass inherits.
_PUPPETS_OWN = {
    *("cue", "received", "_followed", "_ahead", "_state", "_fading"),
    *("_dynamics", "_channel", "_rules"),
}


def memory_in(stack: Stack, masked: bool) -> str | None:
    """Why what the wrappers do in a slot does not follow from that slot alone, if it does not.

    They play the same slots in two orders that end alike. Their answers must agree, and so must
    all that they hold afterwards, which shows a count or a coin that has not yet had an effect.
    """
    group, rng = stack.group(np.random.default_rng(0)), np.random.default_rng(0)
    script, actions = trial(stack.scenario, stack.space, _SLOTS)
    layers = acting(group.layers())
    names = ", ".join(type(layer).__name__ for layer in layers)
    last = len(script.states) - _LAST
    shuffled = np.append(rng.permutation(last)[1:], last + np.arange(_LAST))

    def play(order: Any) -> tuple[Any, list[bytes], bytes]:
        played = rehearse(
            group, Script(*batches.rows(script, order)), batches.rows(actions, order), masked
        )
        drawn = group.puppets[0].np_random, np.random.get_state(), random.getstate()  # noqa: NPY002
        return played, list(map(_held, layers)), pickle.dumps(drawn)

    with borrowed_generators():
        (first, held, drawn), (second, held_later, drawn_later) = map(play, [slice(None), shuffled])
    if first.received is None or second.received is None:
        return f"a step of {names} is not one slot, or a reset plays some"
    for layer, before, after in zip(layers, held, held_later, strict=True):
        if before != after:
            return f"{type(layer).__name__} keeps a count or draws random numbers, so it has memory"
    for part in ("observations", "masks", "received"):
        if not batches.same(
            batches.rows(getattr(first, part), shuffled), getattr(second, part), 1e-6
        ):
            return f"the env has memory or randomness in {names}"
    return f"random numbers are drawn in {names}" if drawn != drawn_later else None


class _Pickler(cloudpickle.Pickler):
    def persistent_id(self, thing: Any) -> Any:
        return id(thing) if isinstance(thing, type | Core) or is_env(thing) else None


def _held(layer: Any) -> bytes:
    stream = io.BytesIO()
    ignored = _PUPPETS_OWN | {"_np_random"} if hasattr(type(layer), "play_lane") else ()
    _Pickler(stream).dump({k: v for k, v in vars(layer).items() if k not in ignored})
    return stream.getvalue()
