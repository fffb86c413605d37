"""Show wrappers made-up slots, and find what each changes by comparing copies with and without it.

Only `_of_relays` knows of relays.
"""

import contextlib
import copy
import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from relay_gym.channels.feed import MAX_CAPACITY, make_channel
from relay_gym.channels.identity import per_scenario
from relay_gym.declared.dynamics import Declared
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.base import Dynamics
from relay_gym.kinds import dynamics_for
from relay_gym.policies.answers import Batch
from relay_gym.policies.generators import seeded_generators
from relay_gym.problem import Problem
from relay_gym.support import Flags, Floats, Indices, Observations, batches
from relay_gym.wrapping.layers import acting, active_names, is_active, layers_of, library_name
from relay_gym.wrapping.stack import Stack
from relay_gym.wrapping.stubs import Group, Info, Receipt, StubEnv

#: What a wrapper may change, in the order of `Probe`.
KINDS = ("observations", "masks", "rewards", "actions")
#: The ways in which a wrapper makes another problem of the env, as a battery does, each in words.
ALTERATIONS = {
    "figures": "changes the env's state or the figures in its info",
    "actions": "overrules actions",
    "rewards": "adds rewards of its own",
    "unknown": "cannot be tried",
}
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
_SLOTS, _SLOTS_OF_A_COPY = 600, 64
_FEW_PACKETS, _MANY_PACKETS = 6, 100
_GOLDEN = (5**0.5 - 1) / 2


class ProbeSlots(NamedTuple):
    """Unrelated slots to show, a row for each."""

    states: Floats
    fading: Floats
    observations: Observations
    queues: Floats

    def rows(self, which: Indices | slice) -> "ProbeSlots":
        return ProbeSlots(*batches.rows(self, which))


@per_scenario
def _varied_slots(problem: Problem, count: int) -> ProbeSlots:
    """Slots from all over the state space, whatever the problem makes likely."""
    rng, dynamics = np.random.default_rng(0), dynamics_for(problem)
    if isinstance(dynamics, Declared):
        states, fading = dynamics.varied(rng, count)
    else:
        states, fading = _of_relays(dynamics, rng, count)
    observations = np.empty((count, *dynamics.observation_space.shape), np.float32)
    for state, slot, seen in zip(states, fading, observations, strict=True):
        dynamics.show_fading(dynamics.params, slot, seen)
        dynamics.show_state(dynamics.params, state, seen)
    return ProbeSlots(states, fading, observations, dynamics.queues(states))


def _of_relays(dynamics: Dynamics, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    scenario = dynamics.scenario
    packet = scenario.source_rate
    size = scenario.buffer_size or _MANY_PACKETS * packet
    starts: list[tuple[float, str | float]] = [(size, "uniform")] * 4
    starts += [(min(size, _FEW_PACKETS * packet), "uniform")] * 2
    starts += [(size, 0.0)] + [(size, size // packet * packet)] * (scenario.deadline is None)
    pools = [
        dynamics_of(scenario.replace(buffer_size=size, initial_queue=queue)).start(rng, count)
        for size, queue in starts
    ]
    states = np.array(pools)[rng.integers(len(pools), size=count), np.arange(count)]
    usual = dynamics.feed(make_channel(scenario), rng, 1).draw(count).capacity.max()
    tops = [2 * packet, max(1.5 * usual, 2 * scenario.relay_rate)]
    capacities = np.moveaxis(rng.random((count, *dynamics.links, 2)) * tops, -1, 1)
    snrs = np.exp2(np.minimum(capacities, MAX_CAPACITY)) - 1
    return states, np.concatenate([snrs, capacities[:, 1:]], axis=1)


def some_actions(space: gym.Space, count: int) -> Batch:
    own = copy.deepcopy(space)
    own.seed(0)
    return batches.stacked([own.sample() for _ in range(count)])


def slots_and_actions(problem: Problem, space: gym.Space, count: int) -> tuple[ProbeSlots, Batch]:
    """Unrelated ones, and then long runs of like ones, for rules that wait."""
    slots, actions = _varied_slots(problem, count), some_actions(space, count)
    alike = np.lexsort([*slots.observations.T, slots.queues])
    rising = np.argsort(batches.arrays(actions)[0].reshape(count, -1)[:, 0])
    shown, taken = np.r_[:count, alike, alike], np.r_[:count, rising, rising[::-1]]
    return slots.rows(shown), batches.rows(actions, taken)


class Probe(NamedTuple):
    """What wrappers made of some slots, a row for each."""

    observations: Batch
    masks: Flags | None  # None if they are not asked for, or there are none
    rewards: Floats
    #: The actions that reached the env. None unless each step took one slot, and the reset none.
    received: Floats | None
    #: For each step, the agent's action, the info that it gets, and the slots that the env played.
    taken: Batch
    infos: list[Info]
    receipts: list[list[Receipt]]

    def differences(self, other: "Probe") -> list[str]:
        """The `KINDS` in which the two differ."""
        pairs = zip(KINDS, self, other, strict=False)
        return [kind for kind, mine, theirs in pairs if not batches.same(mine, theirs, 1e-6)]


def probe(group: Group, slots: ProbeSlots, actions: Batch, masked: bool = False) -> Probe:
    """Take each action in its slot. The wrappers are reset first, and meet no end of an episode."""
    count, lanes = len(slots.states), len(group.stubs)
    for single in group.singles:
        for layer in layers_of(single):
            if library_name(layer) == "TimeLimit":
                _scramble(layer)
    rows = np.minimum(np.arange(count + 2 * lanes), count - 1)
    states, fading, seen, queues = slots.rows(rows)
    one_by_one = list(
        zip(states.tolist(), map(tuple, fading.tolist()), seen, queues.tolist(), strict=True)
    )
    taken = batches.unstacked(batches.rows(actions, rows), len(rows))
    masks: list[Flags] = []
    observations, rewards, infos, received = [], [], [], []

    def show_next(start: int) -> None:
        for lane, stub in enumerate(group.stubs):
            stub.probed, stub.received = one_by_one[start + lane], []

    show_next(0)
    shown = group.reset()
    played_in_reset = any(stub.received for stub in group.stubs)
    for start in range(0, count, lanes):
        observations += [batches.mapped(np.array, each) for each in shown]
        if masked:
            with contextlib.suppress(ValueError):  # a box has no masks
                masks += map(np.array, group.masks())
        show_next(start + lanes)
        shown, earned, _, told = group.step(taken[start : start + lanes])
        rewards += earned
        infos += told
        received += [stub.received for stub in group.stubs]
    one_each = not played_in_reset and all(len(each) == 1 for each in received)
    return Probe(
        batches.stacked(observations[:count]),
        np.array(masks[:count]) if masks else None,
        np.array(rewards[:count], float),
        np.array([x[0].action.ravel() for x in received[:count]], float) if one_each else None,
        actions,
        infos[:count],
        received[:count],
    )


def _scramble(limit: Any) -> None:
    """A `TimeLimit` ends nothing, and its clock jumps about the episode, most often to its ends."""
    steps = itertools.count(1)

    def step(action: object) -> object:
        share = math.sin(next(steps) * _GOLDEN * math.pi) ** 2
        limit._elapsed_steps = round(share * (min(limit._max_episode_steps, 2**31) - 1))
        return limit.env.step(action)

    limit.step = step


def _seeded_probe(problem: Problem, group: Group, count: int = _SLOTS) -> Probe:
    with seeded_generators(None, np.random.default_rng(0)):
        return probe(group, *slots_and_actions(problem, group.space, count), masked=True)


@per_scenario
def _bare_probe(problem: Problem) -> Probe:
    """Without its infos and receipts, which would take much memory to keep."""
    found = _seeded_probe(problem, Group(StubEnv(problem)))
    return found._replace(infos=[], receipts=[])


class Change(NamedTuple):
    """The `KINDS` that a wrapper was `seen` to change, and those that its class says it `may`.

    `alters` has the ways in which it makes another problem of the env: keys of `ALTERATIONS`.
    """

    name: str
    seen: set[str]
    may: set[str]
    alters: set[str]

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
    below, altered_below = _bare_probe(stack.problem), set[str]()
    space_below: gym.Space = stack.problem.action_space
    layers, found = stack.group().layers(), []
    figures = dynamics_for(stack.problem).figures
    for depth, layer in reversed(list(enumerate(layers))):
        if not is_active(layer):
            continue
        part = _without_outer_layers(stack.group(), depth)
        here = _seeded_probe(stack.problem, part)
        seen = set(here.differences(below))
        if part.space != space_below or "actions" in seen:  # then the rewards differ by themselves
            seen = seen - {"rewards"} | {"actions"}
        may = {kind for kind, classes in _MADE_FOR.items() if isinstance(layer, classes)}
        altered = _alterations(here, figures)
        alters = altered - altered_below | (set() if library_name(layer) else altered & seen)
        alters -= {_HARMLESS.get(library_name(layer), "")}
        if seen or alters or (may and library_name(layer) != "FlattenObservation"):
            found.append(Change(type(layer).__name__, seen, may, alters))
        below, space_below, altered_below = here, part.space, altered
    # Only the first copy of a vector env was tried.
    tried = {type(layer).__name__ for layer in layers}
    return found[::-1] + _untried(name for name in stack.names if name not in tried)


def _without_outer_layers(group: Group, depth: int) -> Group:
    layer = group.layers()[depth]
    if isinstance(layer, gym.Env):
        return Group(layer)
    group.env = layer
    return group


def _untried(names: Iterable[str]) -> list[Change]:
    return [Change(name, set(), set(KINDS), {"unknown"}) for name in names]


def _alterations(found: Probe, figures: Iterable[str]) -> set[str]:
    """A wrapper that only translates makes each action into the same action, however often it
    repeats that, and each reward into the same reward, with none for an empty slot."""
    count, steps = len(found.receipts), found.receipts
    if not any(steps):  # it plays in another env
        return {"unknown"}
    taken = np.hstack([np.reshape(each, (count, -1)) for each in batches.arrays(found.taken)])
    reached = [frozenset(slot.action.astype(float).tobytes() for slot in step) for step in steps]
    earned = [tuple(slot.reward for slot in step) for step in steps]
    empty = [not any(rewards) for rewards in earned]
    altered = {
        "figures": not all(map(_reports_its_slots, found.infos, steps, itertools.repeat(figures))),
        "actions": not _is_function(map(tuple, taken.tolist()), reached) or not all(reached),
        "rewards": not _is_function(earned, found.rewards.tolist())
        or (found.rewards[empty] > 0).any(),
    }
    return {kind for kind in altered if altered[kind]}


def _is_function(inputs: Iterable[Hashable], outputs: Iterable[object]) -> bool:
    known: dict[Hashable, object] = {}
    return all(known.setdefault(x, y) == y for x, y in zip(inputs, outputs, strict=True))


def _reports_its_slots(info: Info, slots: list[Receipt], figures: Iterable[str]) -> bool:
    """A step of several slots may report the last one, their sum or their mean."""
    for key in figures:
        own = [slot.info[key] for slot in slots] or [0.0]
        if key in info and all(
            abs(info[key] - x) > 1e-5 for x in (own[-1], sum(own), sum(own) / len(own))
        ):
            return False
    return not any(slot.tampered for slot in slots)


def inspected(env: object) -> tuple[Stack | None, list[Change]]:
    """The wrappers of an env, or of None, and their changes.

    Wrappers that are not asked for must not fail a call, so those that resist count as untried.
    """
    try:
        names = [] if env is None else active_names(env)
    except (TypeError, ValueError):  # a vector env that is closed, or of another library
        return None, []
    try:
        stack = Stack(env) if names else None
        return stack, changes_of(stack) if stack else []
    except Exception:
        return None, _untried(names)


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
    first, *others = (_seeded_probe(stack.problem, group, _SLOTS_OF_A_COPY) for group in groups)
    for other in others:
        for kind in first.differences(other):
            if kind != "rewards":
                raise ValueError(
                    f"the copies of the vector env differ in their {kind}, as they do if each has "
                    "running statistics of its own: give them one at a time, such as envs.envs[0]"
                )
