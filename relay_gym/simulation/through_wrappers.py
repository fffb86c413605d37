"""Play the lanes of a simulation through copies of a user's wrappers."""

import itertools
from collections.abc import Iterator

import numpy as np

from relay_gym.channels.feed import Block
from relay_gym.dynamics.outcome import SUMS, Slots, outputs_of
from relay_gym.policies.actor import checked_actions
from relay_gym.policies.exploration import Act
from relay_gym.policies.signature import keywords_of
from relay_gym.simulation.players import Recorder
from relay_gym.support import Floats, batches
from relay_gym.wrapping.stack import Stack

_MOST_IDLE_STEPS = 1000
_OUTCOME = len(SUMS) - 1


def wrapped_recorder(
    act: Act,
    policy: object,
    stack: Stack,
    states: Floats,
    blocks: Iterator[Block],
    rng: np.random.Generator,
) -> Recorder:
    """When an episode ends, the wrappers and the policy restart. The queue and the fading go on.

    A step may take several slots, so each lane reads the `blocks` at its own pace.
    """
    lanes, masked = len(states), "action_masks" in keywords_of(policy)
    groups = list(stack.groups(rng.spawn(1)[0], lanes))
    puppets = [puppet for group in groups for puppet in group.puppets]
    for lane, own in enumerate(itertools.tee(blocks, lanes)):
        puppets[lane].play_lane(states[lane], own, lane)
    edges = np.cumsum([0, *(len(group.puppets) for group in groups)]).tolist()
    places = list(itertools.starmap(slice, itertools.pairwise(edges)))
    shown = [each for group in groups for each in group.reset()]
    starts = np.ones(lanes, bool)

    def step() -> None:
        masks = np.array([each for group in groups for each in group.masks()]) if masked else None
        answer = act(batches.stacked(shown), masks, starts.copy())
        actions = batches.unstacked(checked_actions(answer, stack.space, lanes), lanes)
        for group, place in zip(groups, places, strict=True):
            seen, _, ended, _ = group.step(actions[place])
            shown[place], starts[place] = group.reset() if ended else seen, ended

    def record(block: Block) -> Slots:
        count = len(block.capacity)
        for steps in itertools.count():
            fewest = min(len(puppet.played) for puppet in puppets)
            if fewest >= count:
                break
            if steps > _MOST_IDLE_STEPS * (fewest + 1):
                raise ValueError(f"the steps of {', '.join(stack.names)} never reach the env")
            step()
        rows = np.array([puppet.played[:count] for puppet in puppets]).transpose(1, 0, 2)
        for puppet in puppets:
            del puppet.played[:count]
        before, after = np.split(rows[..., _OUTCOME:], 2, axis=2)
        return Slots(before, block, outputs_of(np.moveaxis(rows[..., :_OUTCOME], 2, 0)), after)

    return record
