"""Show wrappers made-up slots, and see what they make of them."""

import contextlib
import copy
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from relay_gym.scenario import Scenario
from relay_gym.support import batches
from relay_gym.wrapping.groups import Group
from relay_gym.wrapping.layers import layers_of, library_name
from relay_gym.wrapping.puppet import Receipt, Script, varied_script

_GOLDEN = (5**0.5 - 1) / 2


class Rehearsed(NamedTuple):
    """A row for each slot of a script."""

    observations: Any
    masks: Any  # None if they are not asked for, or there are none
    rewards: Any
    #: The actions that reached the env. None unless each step took one slot, and the reset none.
    received: Any
    #: For each step, the info that the agent gets, and the slots that the env played.
    infos: list[Any]
    receipts: list[list[Receipt]]


def some_actions(space: Any, count: int) -> Any:
    own = copy.deepcopy(space)
    own.seed(0)
    return batches.stacked([own.sample() for _ in range(count)])


def trial(scenario: Scenario, space: Any, count: int) -> tuple[Script, Any]:
    """Unrelated slots and actions, and then long runs of like ones, for rules that wait."""
    script, actions = varied_script(scenario, count), some_actions(space, count)
    alike = np.lexsort([*script.observations.T, script.queues])
    rising = np.argsort(batches.arrays(actions)[0].reshape(count, -1)[:, 0])
    slots, taken = np.r_[:count, alike, alike], np.r_[:count, rising, rising[::-1]]
    return Script(*batches.rows(script, slots)), batches.rows(actions, taken)


def _scramble(limit: Any) -> None:
    """A `TimeLimit` ends nothing, and its clock jumps about the episode, most often to its ends."""
    steps = itertools.count(1)

    def step(action: Any) -> Any:
        share = math.sin(next(steps) * _GOLDEN * math.pi) ** 2
        limit._elapsed_steps = round(share * (min(limit._max_episode_steps, 2**31) - 1))
        return limit.env.step(action)

    limit.step = step


def rehearse(group: Group, script: Script, actions: Any, masked: bool = False) -> Rehearsed:
    """Take each action in its slot. The wrappers are reset first, and meet no end of an episode."""
    count, lanes = len(script.states), len(group.puppets)
    for single in group.singles:
        for layer in layers_of(single):
            if library_name(layer) == "TimeLimit":
                _scramble(layer)
    rows = np.minimum(np.arange(count + 2 * lanes), count - 1)
    states, fading, seen, queues = (column[rows] for column in script)
    cues = list(
        zip(states.tolist(), map(tuple, fading.tolist()), seen, queues.tolist(), strict=True)
    )
    taken = batches.unstacked(batches.rows(actions, rows), len(rows))
    masks: list[Any] = []
    observations, rewards, infos, received = [], [], [], []

    def cue(start: int) -> None:
        for lane, puppet in enumerate(group.puppets):
            puppet.cue, puppet.received = cues[start + lane], []

    cue(0)
    shown = group.reset()
    played_in_reset = any(puppet.received for puppet in group.puppets)
    for start in range(0, count, lanes):
        observations += [batches.mapped(np.array, each) for each in shown]
        if masked:
            with contextlib.suppress(ValueError):  # a box has no masks
                masks += map(np.array, group.masks())
        cue(start + lanes)
        shown, earned, _, told = group.step(taken[start : start + lanes])
        rewards += earned
        infos += told
        received += [puppet.received for puppet in group.puppets]
    one_each = not played_in_reset and all(len(each) == 1 for each in received)
    return Rehearsed(
        batches.stacked(observations[:count]),
        np.array(masks[:count]) if masks else None,
        np.array(rewards[:count], float),
        np.array([x[0].action.ravel() for x in received[:count]], float) if one_each else None,
        infos[:count],
        received[:count],
    )
