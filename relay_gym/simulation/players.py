"""The ways to play a block of slots: with the policy compiled in, or asked in batches.

A policy that is asked may act through copies of its wrappers. Each lane explores on its own, as a
Stable-Baselines3 model did in training. SB3's `predict` does not: DQN flips one coin for a whole
batch, and gSDE never redraws its noise.
"""

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from relay_gym.channels.feed import Block
from relay_gym.dynamics.base import Choice, Dynamics
from relay_gym.dynamics.lanes import Lanes
from relay_gym.dynamics.outcome import SUMS, Outcome, Slots, terms
from relay_gym.policies.actor import Actor, checked_actions
from relay_gym.policies.answers import Batch
from relay_gym.policies.belongings import Belongings, borrowed
from relay_gym.policies.forms import network_of
from relay_gym.policies.generators import seeded_generators
from relay_gym.policies.rules import RulePolicy, coin
from relay_gym.problem import Problem
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.simulation.reading import Reading
from relay_gym.support import Floats, Observations, batches
from relay_gym.support.compiler import compiled
from relay_gym.support.origins import warn
from relay_gym.wrapping.stack import Stack

#: play(block, first_slot, totals) adds the `SUMS` of a block to the totals of each lane.
Play = Callable[[Block, int, Floats], None]
#: Gives the next so many slots of every lane. The slots are indexed by time, then lane.
Recorder = Callable[[Block], Slots]
#: Takes what an `Actor` takes, and returns the actions.
Act = Callable[..., Any]

_NOTHING = (0.0,) * len(SUMS)
_MOST_IDLE_STEPS = 1000
_EPSILON_GREEDY = ("stable_baselines3.dqn.dqn", "sb3_contrib.qrdqn.qrdqn")
_CALLS_A_LOOK = 257


def rule_player(
    policy: RulePolicy,
    dynamics: Dynamics,
    states: Floats,
    reference: float,
    rng: Generator,
    slots: int,
) -> Play:
    coins = rng.integers(2**64, size=len(states), dtype=np.uint64)
    if (shortcut := policy.shortcut(dynamics.scenario, states, reference, slots)) is not None:
        return functools.partial(shortcut.play, coins)

    kind, variant, numbers = dynamics.split_params()
    loop = _rule_loop(kind, variant, dynamics.informed(policy.chooser()), dynamics.step)
    clocks = policy.first_slots(len(states), rng)

    def play(block: Block, first_slot: int, totals: Floats) -> None:
        lanes = clocks + first_slot, coins, states, totals
        loop(numbers, policy.parameters, tuple(block), lanes, reference)

    return play


@functools.cache
def _rule_loop(
    kind: type, variant: tuple, choose: Callable[..., Choice], step: Callable[..., Outcome]
) -> Callable[..., None]:
    def play(numbers: tuple, own: object, block: Block, lanes: tuple, reference: float) -> None:
        params = kind(*(variant + numbers))
        clocks, coins, states, totals = lanes
        for lane in range(len(states)):
            state, first_slot, first_coin, sums = states[lane], clocks[lane], coins[lane], _NOTHING
            for row in range(len(block[0])):
                fading = block[0][row, lane], block[1][row, lane], block[2][row, lane]
                slot = first_slot + row
                drawn = coin(first_coin + np.uint64(slot))
                choice = choose(params, own, state, fading, slot, drawn)
                sums = _add(sums, terms(step(params, state, fading, choice), reference))
            for column in range(len(sums)):
                totals[lane, column] += sums[column]

    return compiled(play)


def _add(a: tuple, b: tuple) -> tuple:
    """As tuples, the sums stay in registers."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6]


def batch_recorder(act: Act, problem: Problem, dynamics: Dynamics, states: Floats) -> Recorder:
    lanes, pricing = Lanes(dynamics, states, compiled=True), dynamics.pricing(problem)

    def record(block: Block) -> Slots:
        played, visited = [], [states.copy()]
        for row in range(len(block[0])):
            played.append(lanes.play(pricing, block, row, act(lanes.observe(block, row)))[0])
            visited.append(states.copy())
        path = np.array(visited)
        return Slots(path[:-1], block, np.swapaxes(played, 0, 1), path[1:])

    return record


def wrapped_recorder(
    act: Act, masked: bool, stack: Stack, states: Floats, blocks: Iterator[Block], rng: Generator
) -> Recorder:
    """When an episode ends, the wrappers and the policy restart. The queue and the fading go on.

    A step may take several slots, so each lane reads the `blocks` at its own pace.
    """
    lanes, rng = len(states), rng.spawn(1)[0]
    groups = [stack.group(rng, lanes - done) for done in range(0, lanes, stack.width)]
    stubs = [stub for group in groups for stub in group.stubs]
    for lane, own in enumerate(itertools.tee(blocks, lanes)):
        stubs[lane].play_lane(states[lane], own, lane)
    edges = np.cumsum([0, *(len(group.stubs) for group in groups)]).tolist()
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
        count = len(block[0])
        for steps in itertools.count():
            fewest = min(len(stub.played) for stub in stubs)
            if fewest >= count:
                break
            if steps > _MOST_IDLE_STEPS * (fewest + 1):
                raise ValueError(f"the steps of {', '.join(stack.names)} never reach the env")
            step()
        rows = np.array([stub.played[:count] for stub in stubs]).transpose(1, 0, 2)
        for stub in stubs:
            del stub.played[:count]
        end, size = rows.shape[2], states.shape[1]
        outcomes, before, after = np.split(rows, [end - 2 * size, end - size], axis=2)
        outputs = stubs[0]._dynamics.outputs_of(np.moveaxis(outcomes, 2, 0))
        return Slots(before, block, outputs, after)

    return record


class Explorer(NamedTuple):
    """The actions for a batch of lanes, and for how many slots one draw of noise lasts."""

    act: Act
    memory: int = 0


@contextlib.contextmanager
def exploring(reading: Reading, problem: Problem, lanes: int, rng: Generator) -> Iterator[Explorer]:
    """The policy draws from seeded generators, and is handed back as it was, noise included."""
    policy, way = reading.policy, reading.way
    with seeded_generators(policy, rng):
        if isinstance(policy, RulePolicy):
            yield _with_own_clocks(policy, lanes, rng)
            return
        model = getattr(policy, "sb3_model", policy)
        network = getattr(network_of(model), "actor", network_of(model))
        actor: Act = Actor(policy, problem, reading.deterministic, reading.space, way)
        with borrowed(policy, way.set_up) as held:
            if way.stays and lanes > 1:
                actor = _watched(actor, held)
            if reading.deterministic:
                yield Explorer(actor)
            elif getattr(getattr(model, "predict", None), "__module__", None) in _EPSILON_GREEDY:
                greedy = Actor(policy, problem, True, reading.space, way)
                yield _with_own_coins(greedy, model, lanes, rng)
            elif getattr(network, "use_sde", False) is True and hasattr(network, "action_dist"):
                yield _with_own_noise(actor, model, network, lanes, rng)
            else:
                yield Explorer(actor)


def _watched(act: Act, held: Belongings) -> Act:
    """A memory that only rare states set, such as a flag at a full buffer, escapes a short play."""
    calls, told = itertools.count(1), False

    def watched(*asked: object) -> Batch:
        nonlocal told
        if next(calls) % _CALLS_A_LOOK == 0 and not told and (told := held.has_changed()):
            warn(
                "the policy changed something that it holds, which a short play had not shown: if "
                "that is a memory, the lanes have mixed it, so simulate with lanes=1"
            )
        return act(*asked)

    return watched


def _with_own_clocks(policy: RulePolicy, lanes: int, rng: Generator) -> Explorer:
    clocks = policy.first_slots(lanes, rng)

    def act(observations: Observations, *_: object) -> Batch:
        actions = policy.actions(observations, clocks, rng)
        clocks[:] += 1
        return actions

    return Explorer(act)


def _with_own_coins(greedy: Act, model: Any, lanes: int, rng: Generator) -> Explorer:
    def act(*asked: object) -> Batch:
        explores = rng.random(lanes) < model.exploration_rate
        at_random = rng.integers(model.action_space.n, size=lanes)
        return np.where(explores, at_random, greedy(*asked))

    return Explorer(act)


def _with_own_noise(actor: Act, model: Any, network: Any, lanes: int, rng: Generator) -> Explorer:
    """Training redraws at the start of a rollout, and every `sde_sample_freq` slots within it."""
    rollout, frequency = _rollout_slots(model), getattr(model, "sde_sample_freq", -1)
    period = min(frequency, rollout) if frequency > 0 else rollout
    # In step, all lanes would end on the same part of a period: a bias that no interval shows.
    clocks = rng.integers(rollout, size=lanes)
    law, no_grad = network.action_dist, sys.modules["torch"].no_grad
    with no_grad():
        network.reset_noise(lanes)
    noise = law.exploration_matrices

    def act(*asked: object) -> Batch:
        due = np.flatnonzero(clocks % period == 0)
        clocks[:] = (clocks + 1) % rollout
        if len(due):
            with no_grad():
                network.reset_noise(len(due))
            noise[due] = law.exploration_matrices
        # SB3 reads the first for a batch, and the second for a batch of one.
        law.exploration_matrices, law.exploration_mat = noise, noise[0]
        return actor(*asked)

    return Explorer(act, period)


def _rollout_slots(model: object) -> int:
    """A policy without its model does not know, and gets new noise in every slot."""
    if not hasattr(model, "train_freq"):
        return int(getattr(model, "n_steps", 1))
    count, unit = model.train_freq
    return int(count * (EPISODE_SLOTS if unit.value == "episode" else 1))
