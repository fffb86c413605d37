"""Seed the generators that a policy may draw from, and hand them back unchanged."""

import contextlib
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import Space


def borrowed_generators() -> contextlib.ExitStack:
    """A context that hands the global generators of PyTorch, numpy and Python back as they were."""
    restore = contextlib.ExitStack()
    if (torch := sys.modules.get("torch")) is not None:
        restore.enter_context(torch.random.fork_rng(devices=[]))
    restore.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
    restore.callback(random.setstate, random.getstate())
    return restore


@contextlib.contextmanager
def seeded_generators(policy: Any, rng: np.random.Generator) -> Iterator[None]:
    """The global ones, and that of the policy's `action_space`."""
    torch_seed, *seeds = (int(rng.integers(2**63)) for _ in range(4))
    with borrowed_generators() as restore:
        if (torch := sys.modules.get("torch")) is not None:
            torch.default_generator.manual_seed(torch_seed)
        np.random.seed(seeds[0] % 2**32)  # noqa: NPY002
        random.seed(seeds[1])
        if isinstance(space := getattr(policy, "action_space", None), Space):
            bits = space.np_random.bit_generator
            restore.callback(setattr, bits, "state", bits.state)
            bits.state = type(bits)(seeds[2]).state
        yield
