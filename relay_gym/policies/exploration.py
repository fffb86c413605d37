"""Let each lane of a simulation explore on its own, as a Stable-Baselines3 model did in training.

SB3's `predict` does not: DQN flips one coin for a whole batch, and gSDE never redraws its noise.
"""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from relay_gym.policies.actor import IN_BATCHES, Actor, Way
from relay_gym.policies.belongings import Belongings, borrowed
from relay_gym.policies.rules import RulePolicy
from relay_gym.policies.signature import preferred_mode
from relay_gym.scenario import Scenario
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support import Observations
from relay_gym.support.origins import warn

#: Takes what an `Actor` takes, and returns the actions.
Act = Callable[..., Any]

_EPSILON_GREEDY = ("stable_baselines3.dqn.dqn", "sb3_contrib.qrdqn.qrdqn")
_CALLS_A_LOOK = 257


class Explorer(NamedTuple):
    """The actions for a batch of lanes, and for how many slots one draw of noise lasts."""

    act: Act
    memory: int = 0


@contextlib.contextmanager
def exploring(
    policy: Any,
    scenario: Scenario,
    deterministic: bool | None,
    lanes: int,
    rng: Generator,
    space: Any = None,
    way: Way = IN_BATCHES,
) -> Iterator[Explorer]:
    """Any other policy is asked as it is. The policy is handed back as it was, noise included."""
    deterministic = preferred_mode(policy, deterministic)
    actor: Act = Actor(policy, scenario, deterministic, space, way)
    if isinstance(policy, RulePolicy):
        yield _with_own_clocks(policy, lanes, rng)
        return
    model = getattr(policy, "sb3_model", policy)
    network = getattr(model, "policy", model)
    network = getattr(network, "actor", network)
    with borrowed(policy, way.set_up) as held:
        if way.stays and lanes > 1:
            actor = _watched(actor, held)
        if deterministic:
            yield Explorer(actor)
        elif getattr(getattr(model, "predict", None), "__module__", None) in _EPSILON_GREEDY:
            yield _with_own_coins(Actor(policy, scenario, True, space, way), model, lanes, rng)
        elif getattr(network, "use_sde", False) is True and hasattr(network, "action_dist"):
            yield _with_own_noise(actor, model, network, lanes, rng)
        else:
            yield Explorer(actor)


def _watched(act: Act, held: Belongings) -> Act:
    """A memory that only rare states set, such as a flag at a full buffer, escapes a short play."""
    calls, told = itertools.count(1), False

    def watched(*asked: Any) -> Any:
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

    def act(observations: Observations, *_: Any) -> Any:
        actions = policy.actions(observations, clocks, rng)
        clocks[:] += 1
        return actions

    return Explorer(act)


def _with_own_coins(greedy: Act, model: Any, lanes: int, rng: Generator) -> Explorer:
    def act(*asked: Any) -> Any:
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

    def act(*asked: Any) -> Any:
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


def _rollout_slots(model: Any) -> int:
    """A policy without its model does not know, and gets new noise in every slot."""
    if not hasattr(model, "train_freq"):
        return int(getattr(model, "n_steps", 1))
    count, unit = model.train_freq
    return int(count * (EPISODE_SLOTS if unit.value == "episode" else 1))
