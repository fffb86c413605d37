"""Tell wrappers that model another system, such as a battery, from those that only translate."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from relay_gym.support import batches
from relay_gym.wrapping.puppet import Receipt
from relay_gym.wrapping.rehearsal import Rehearsed

#: The ways in which a wrapper makes another problem of the env, each in words.
ALTERATIONS = {
    "figures": "changes the env's state or the figures in its info",
    "actions": "overrules actions",
    "rewards": "adds rewards of its own",
    "unknown": "cannot be tried",
}
_FIGURES = ("delivered", "arrived", "dropped", "queue", "power")


def alterations(trace: Rehearsed, actions: Any) -> set[str]:
    """A wrapper that only translates makes each action into the same action, however often it
    repeats that, and each reward into the same reward, with none for an empty slot.

    `actions` are those that the agent took.
    """
    count, steps = len(trace.receipts), trace.receipts
    if not any(steps):  # it plays in another env
        return {"unknown"}
    taken = np.hstack([np.reshape(each, (count, -1)) for each in batches.arrays(actions)])
    reached = [frozenset(slot.action.astype(float).tobytes() for slot in step) for step in steps]
    earned = [tuple(slot.reward for slot in step) for step in steps]
    empty = [not any(rewards) for rewards in earned]
    found = {
        "figures": not all(map(_reports_its_slots, trace.infos, steps)),
        "actions": not _is_function(map(tuple, taken.tolist()), reached) or not all(reached),
        "rewards": not _is_function(earned, trace.rewards.tolist())
        or (trace.rewards[empty] > 0).any(),
    }
    return {kind for kind, altered in found.items() if altered}


def _is_function(inputs: Iterable[object], outputs: Iterable[object]) -> bool:
    known: dict[object, object] = {}
    return all(known.setdefault(x, y) == y for x, y in zip(inputs, outputs, strict=True))


def _reports_its_slots(info: Any, slots: list[Receipt]) -> bool:
    """A step of several slots may report the last one, their sum or their mean."""
    for key in _FIGURES:
        own = [slot.info[key] for slot in slots] or [0.0]
        if key in info and all(
            abs(info[key] - x) > 1e-5 for x in (own[-1], sum(own), sum(own) / len(own))
        ):
            return False
    return not any(slot.tampered for slot in slots)
