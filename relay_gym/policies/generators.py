"""Seed the generators that a policy may draw from, and hand them back unchanged."""

import contextlib
import copy
import functools
import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

# All threads share the global generators, so those that borrow them take turns.
_turn = threading.RLock()


def _renew_turn() -> None:
    """A forked process lacks the thread that may have held the lock."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


def borrowed_generators() -> contextlib.ExitStack:
    """A context that hands the global generators of PyTorch, numpy and Python back as they were.

    It waits while another thread has borrowed them, and starts no accelerator.
    """
    with contextlib.ExitStack() as restore:
        while not _turn.acquire(timeout=0.2):  # on Windows, Ctrl-C cannot end a longer wait
            pass
        restore.callback(_turn.release)
        if (torch := sys.modules.get("torch")) is not None:
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            for backend in (torch.cuda, torch.xpu):
                _borrow_accelerator(backend, restore)
            if torch.backends.mps.is_available():
                restore.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        restore.callback(random.setstate, random.getstate())
        return restore.pop_all()


def _borrow_accelerator(backend: Any, restore: contextlib.ExitStack) -> None:
    if backend.is_initialized():
        restore.callback(backend.set_rng_state_all, backend.get_rng_state_all())
    elif hasattr(backend, "_lazy_seed_tracker"):
        # Reading the state would start the device. Until then PyTorch holds the last seed here.
        restore.callback(_return_seeds, backend, copy.copy(backend._lazy_seed_tracker))


def _return_seeds(backend: Any, waiting: Any) -> None:
    backend._lazy_seed_tracker = waiting
    if backend.is_initialized():  # a policy has started it meanwhile
        for seed, _ in filter(None, waiting.get_calls()):
            seed()


@contextlib.contextmanager
def seeded_generators(policy: Any, rng: np.random.Generator) -> Iterator[None]:
    """The global ones, and that of the policy's `action_space`."""
    torch_seed, *seeds = (int(rng.integers(2**63)) for _ in range(4))
    with borrowed_generators() as restore:
        if (torch := sys.modules.get("torch")) is not None:
            torch.default_generator.manual_seed(torch_seed)
            for seed_all in (torch.cuda.manual_seed_all, torch.xpu.manual_seed_all):
                seed_all(torch_seed)
            if torch.backends.mps.is_available():
                torch.mps.manual_seed(torch_seed)
        np.random.seed(seeds[0] % 2**32)  # noqa: NPY002
        random.seed(seeds[1])
        if isinstance(space := getattr(policy, "action_space", None), Space):
            bits = space.np_random.bit_generator
            restore.callback(setattr, bits, "state", bits.state)
            bits.state = type(bits)(seeds[2]).state
        yield


def seed_all(seed: int) -> None:
    """The global generators, quickly enough to do so before each slot."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    if (torch := sys.modules.get("torch")) is not None:
        for each in (torch.default_generator, *_started(torch)):
            each.manual_seed(seed)


def global_states() -> list[object]:
    """Those of the generators that `seed_all` seeds."""
    states: list[object] = [np.random.get_state(), random.getstate()]  # noqa: NPY002
    if (torch := sys.modules.get("torch")) is not None:
        states += [each.get_rng_state().tolist() for each in (torch, *_started(torch))]
    return states


def _started(torch: Any) -> list[Any]:
    """The accelerators that a policy may be drawing on."""
    started = [backend for backend in (torch.cuda, torch.xpu) if backend.is_initialized()]
    return started + [torch.mps] * torch.backends.mps.is_available()


class OwnGenerator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]
    seed: Callable[[int], object]


def own_generator(thing: Any) -> OwnGenerator | None:
    """A generator of numpy, Python or PyTorch behind one interface. None for anything else."""
    if isinstance(thing, np.random.Generator):
        bits = thing.bit_generator
        put = functools.partial(setattr, bits, "state")
        return OwnGenerator(lambda: bits.state, put, lambda seed: put(type(bits)(seed).state))
    if isinstance(thing, np.random.RandomState):
        return OwnGenerator(thing.get_state, thing.set_state, thing.seed)
    if type(thing) is random.Random:
        return OwnGenerator(thing.getstate, thing.setstate, thing.seed)
    if (torch := sys.modules.get("torch")) is not None and isinstance(thing, torch.Generator):
        return OwnGenerator(
            lambda: thing.get_state().numpy(),
            lambda state: thing.set_state(torch.from_numpy(state)),
            thing.manual_seed,
        )
    return None
