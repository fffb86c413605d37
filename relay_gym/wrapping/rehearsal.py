"""Show wrappers unrelated slots, and see what they make of them."""

import contextlib
import copy
from typing import Any, NamedTuple

import numpy as np

from relay_gym.support import batches
from relay_gym.wrapping.groups import Group
from relay_gym.wrapping.layers import layers_of, library_name
from relay_gym.wrapping.puppet import Script


class Rehearsed(NamedTuple):
    """A row for each slot of a script."""

    observations: Any
    masks: Any  # None if they are not asked for, or there are none
    rewards: Any
    #: The actions that reached the env. None unless each step took exactly one slot.
    received: Any


def some_actions(space: Any, count: int) -> Any:
    own = copy.deepcopy(space)
    own.seed(0)
    return batches.stacked([own.sample() for _ in range(count)])


def rehearse(group: Group, script: Script, actions: Any, masked: bool = False) -> Rehearsed:
    """Take each action in its slot. The wrappers are reset first, and meet no end of an episode."""
    count, lanes = len(script.states), len(group.puppets)
    for single in group.singles:
        for layer in layers_of(single):
            if library_name(layer) == "TimeLimit":
                layer._max_episode_steps = np.inf
    rows = np.minimum(np.arange(count + 2 * lanes), count - 1)
    states, fading, seen, queues = (column[rows] for column in script)
    cues = list(
        zip(states.tolist(), map(tuple, fading.tolist()), seen, queues.tolist(), strict=True)
    )
    taken = batches.unstacked(batches.rows(actions, rows), len(rows))
    masks: list[Any] = []
    observations, rewards, received = [], [], []

    def cue(start: int) -> None:
        for lane, puppet in enumerate(group.puppets):
            puppet.cue, puppet.received = cues[start + lane], []

    cue(0)
    shown = group.reset()
    for start in range(0, count, lanes):
        observations += [batches.mapped(np.array, each) for each in shown]
        if masked:
            with contextlib.suppress(ValueError):  # a box has no masks
                masks += map(np.array, group.masks())
        cue(start + lanes)
        shown, earned, _ = group.step(taken[start : start + lanes])
        rewards += earned
        received += [puppet.received for puppet in group.puppets]
    one_each = all(len(each) == 1 for each in received)
    return Rehearsed(
        batches.stacked(observations[:count]),
        np.array(masks[:count]) if masks else None,
        np.array(rewards[:count], float),
        np.array([each[0].ravel() for each in received[:count]], float) if one_each else None,
    )
