"""Find what each wrapper changes, by comparing copies with and without it."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from relay_gym.env import RelayEnv
from relay_gym.policies.generators import seeded_generators
from relay_gym.support import batches
from relay_gym.wrapping.alterations import alterations
from relay_gym.wrapping.groups import Group
from relay_gym.wrapping.layers import acting, is_active, library_name
from relay_gym.wrapping.rehearsal import Rehearsed, rehearse, trial
from relay_gym.wrapping.snapshot import Snapshot
from relay_gym.wrapping.stack import Stack, active_names

KINDS = ("observations", "masks", "rewards", "actions")  # in the order of `Rehearsed`
_SLOTS, _SLOTS_OF_A_COPY = 600, 64
# These normalise the env's own rewards, or repeat the agent's own actions.
_HARMLESS: dict[str | None, str] = {
    "NormalizeReward": "rewards",
    "VecNormalize": "rewards",
    "StickyAction": "actions",
}
_MADE_FOR = {
    "observations": (gym.ObservationWrapper, gym.vector.VectorObservationWrapper),
    "actions": (gym.ActionWrapper, gym.vector.VectorActionWrapper),
    "rewards": (gym.RewardWrapper, gym.vector.VectorRewardWrapper),
}


class Change(NamedTuple):
    """What a wrapper was `seen` to change, and what its class says that it `may`.

    `alters` has the ways in which it makes another problem of the env: keys of `ALTERATIONS`.
    """

    name: str
    seen: frozenset[str]
    may: frozenset[str] = frozenset()
    alters: frozenset[str] = frozenset()

    @property
    def untried(self) -> bool:
        return self.may == set(KINDS)

    def __str__(self) -> str:
        if self.untried:
            return f"{self.name} may change anything"
        kinds = " and ".join(x for x in KINDS if x in (self.seen or self.may)) or "the slots"
        return f"{self.name} {'changes' if self.seen or self.alters else 'may change'} {kinds}"


def changes_of(stack: Stack) -> list[Change]:
    """Of each wrapper or subclass that changes anything, outermost first."""
    bare = Snapshot(RelayEnv(stack.scenario)).copy(np.random.default_rng(0))
    below, space_below, found = _trace(stack, Group(bare), _SLOTS), bare.action_space, []
    layers, altered_below = _group(stack).layers(), set[str]()
    for depth, layer in reversed(list(enumerate(layers))):
        if not is_active(layer):
            continue
        part = _from(_group(stack), depth)
        trace, space = _trace(stack, part, _SLOTS), _space(part)
        pairs = zip(KINDS, trace, below, strict=False)
        seen = {kind for kind, a, b in pairs if not batches.same(a, b, 1e-6)}
        if space != space_below or "actions" in seen:  # then the rewards differ by themselves
            seen = seen - {"rewards"} | {"actions"}
        may = {kind for kind, classes in _MADE_FOR.items() if isinstance(layer, classes)}
        altered = alterations(trace, trial(stack.scenario, space, _SLOTS)[1])
        alters = altered - altered_below | (set() if library_name(layer) else altered & seen)
        alters -= {_HARMLESS.get(library_name(layer), "")}
        if seen or alters or (may and library_name(layer) != "FlattenObservation"):
            found.append(Change(type(layer).__name__, *map(frozenset, (seen, may, alters))))
        below, space_below, altered_below = trace, space, altered
    # Only the first copy of a vector env was tried.
    tried = {type(layer).__name__ for layer in layers}
    return found[::-1] + suspects([name for name in stack.names if name not in tried])


def suspects(names: list[str]) -> list[Change]:
    """Wrappers that could not be tried."""
    return [Change(name, frozenset(), frozenset(KINDS), frozenset({"unknown"})) for name in names]


def inspected(env: Any) -> tuple[Stack | None, list[Change]]:
    """Wrappers that are not asked for must not fail a call, so those that resist are suspects."""
    try:
        names = active_names(env)
    except (TypeError, ValueError):  # a vector env that is closed, or of another library
        return None, []
    try:
        stack = Stack(env) if names else None
        return stack, changes_of(stack) if stack else []
    except Exception:
        return None, suspects(names)


def require_equal_copies(stack: Stack) -> None:
    groups = [Group(stack.single(np.random.default_rng(0), at)) for at in range(len(stack.copies))]
    names = {
        ", ".join(type(x).__name__ for x in acting(each.layers())) or "none" for each in groups
    }
    if len(names) > 1:
        raise ValueError(
            "the copies of the vector env differ in their wrappers "
            f"({' and '.join(sorted(names))}): give them one at a time"
        )
    first, *others = (_trace(stack, group, _SLOTS_OF_A_COPY) for group in groups)
    for other in others:
        for kind, mine, theirs in zip(KINDS, first, other, strict=False):
            if kind != "rewards" and not batches.same(mine, theirs, 1e-6):
                raise ValueError(
                    f"the copies of the vector env differ in their {kind}, as they do if each has "
                    "running statistics of its own: give them one at a time, such as envs.envs[0]"
                )


def _group(stack: Stack) -> Group:
    return stack.group(np.random.default_rng(0))


def _from(group: Group, depth: int) -> Group:
    """The group without its outermost `depth` layers."""
    layer = group.layers()[depth]
    if isinstance(layer, gym.Env):
        return Group(layer)
    group.env = layer
    return group


def _space(group: Group) -> Any:
    return getattr(group.env, "single_action_space", group.env.action_space)


def _trace(stack: Stack, group: Group, count: int) -> Rehearsed:
    with seeded_generators(None, np.random.default_rng(0)):
        return rehearse(group, *trial(stack.scenario, _space(group), count), masked=True)
