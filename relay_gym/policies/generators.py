"""Seed the generators that a policy may draw from, and hand them back unchanged."""

import contextlib
import copy
import functools
import os
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from relay_gym.policies.forms import is_tensor

# All threads share the global generators, so those that borrow them take turns.
_turn = threading.RLock()


def _renew_turn() -> None:
    """A forked process lacks the thread that may have held the lock."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


class Seedable(NamedTuple):
    """A generator of numpy, Python or PyTorch behind one interface."""

    get_state: Callable[[], object]
    set_state: Callable[..., object]
    seed: Callable[[int], object]


_NUMPY = Seedable(
    functools.partial(np.random.get_state, legacy=False), np.random.set_state, np.random.seed
)
_PYTHON = Seedable(random.getstate, random.setstate, random.seed)


def seedable(thing: object) -> Seedable | None:
    """None for anything but a generator."""
    if isinstance(thing, np.random.Generator):
        bits = thing.bit_generator
        put = functools.partial(setattr, bits, "state")
        return Seedable(lambda: bits.state, put, lambda seed: put(type(bits)(seed).state))
    if isinstance(thing, np.random.RandomState):
        return Seedable(thing.get_state, thing.set_state, thing.seed)
    if type(thing) is random.Random:
        return Seedable(thing.getstate, thing.setstate, thing.seed)
    if (torch := sys.modules.get("torch")) is not None and isinstance(thing, torch.Generator):
        return Seedable(thing.get_state, thing.set_state, thing.manual_seed)
    return None


def global_generators() -> list[Seedable]:
    return [_NUMPY, _PYTHON, *_torch_generators()]


def _torch_generators() -> list[Seedable]:
    """That of the processor, and those of the accelerators that have started."""
    if (torch := sys.modules.get("torch")) is None:
        return []
    started = [backend for backend in (torch.cuda, torch.xpu) if backend.is_initialized()]
    own = torch.default_generator, *(x for backend in started for x in backend.default_generators)
    found = list(filter(None, map(seedable, own)))
    if torch.backends.mps.is_available():
        mps = torch.mps
        found.append(Seedable(mps.get_rng_state, mps.set_rng_state, mps.manual_seed))
    return found


def _waiting_accelerators() -> list[ModuleType]:
    """Those that have not started. Reading the state of their generators would start them."""
    torch = sys.modules.get("torch")
    return [x for x in (torch.cuda, torch.xpu) if not x.is_initialized()] if torch else []


def generator_states(own: Iterable[Seedable] = ()) -> bytes:
    """Stays the same while nothing is drawn from the global generators, or from the `own`."""
    states = (each.get_state() for each in (*global_generators(), *own))
    # Equal tensors do not pickle alike.
    return pickle.dumps([state.numpy() if is_tensor(state) else state for state in states])


def borrowed_generators() -> contextlib.ExitStack:
    """A context that hands the global generators of PyTorch, numpy and Python back as they were.

    It waits while another thread has borrowed them, and starts no accelerator.
    """
    with contextlib.ExitStack() as restore:
        while not _turn.acquire(timeout=0.2):  # on Windows, Ctrl-C cannot end a longer wait
            pass
        restore.callback(_turn.release)
        for each in global_generators():
            restore.callback(each.set_state, each.get_state())
        for backend in _waiting_accelerators():
            if hasattr(backend, "_lazy_seed_tracker"):  # which holds the last seed until the start
                restore.callback(_return_seeds, backend, copy.copy(backend._lazy_seed_tracker))
        return restore.pop_all()


def _return_seeds(backend: Any, waiting: Any) -> None:
    backend._lazy_seed_tracker = waiting
    if backend.is_initialized():  # a policy has started it meanwhile
        for seed, _ in filter(None, waiting.get_calls()):
            seed()


@contextlib.contextmanager
def seeded_generators(policy: object, rng: np.random.Generator) -> Iterator[None]:
    """The global ones, and that of the policy's `action_space`."""
    torch_seed, numpy_seed, python_seed, space_seed = (int(rng.integers(2**63)) for _ in range(4))
    with borrowed_generators() as restore:
        _NUMPY.seed(numpy_seed % 2**32)
        _PYTHON.seed(python_seed)
        for each in _torch_generators():
            each.seed(torch_seed)
        for backend in _waiting_accelerators():
            backend.manual_seed_all(torch_seed)
        space = getattr(policy, "action_space", None)
        if isinstance(space, Space) and (own := seedable(space.np_random)):
            restore.callback(own.set_state, own.get_state())
            own.seed(space_seed)
        yield
