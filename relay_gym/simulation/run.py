"""Score any policy by Monte Carlo."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym.channels.feed import Feed, make_channel
from relay_gym.metrics import Metrics
from relay_gym.policies.exploration import exploring
from relay_gym.policies.generators import seeded_generators
from relay_gym.policies.rules import RulePolicy
from relay_gym.scenario import as_scenario
from relay_gym.simulation.batch_means import summarise
from relay_gym.simulation.players import batch_player, rule_player
from relay_gym.support import checks
from relay_gym.systems import system_of
from relay_gym.systems.outcome import SUMS

Progress = Callable[[float], None]

SEGMENTS = 32
_BLOCK = 16384  # draws at a time: few enough to stay in the processor's cache


def simulate(
    policy: Any,
    scenario: Any,
    slots: int = 10**6,
    seed: int | None = 0,
    *,
    deterministic: bool | None = None,
    lanes: int | None = None,
    progress: Progress | None = None,
) -> Metrics:
    """Run a policy through the real dynamics, without episodes, and return its long-run means.

    Args:
        policy: Anything with SB3's `predict`, or a function from observations to actions.
        scenario: A `Scenario`, an ID or an env.
        slots: How many slots to count, over all lanes together.
        seed: Fixes the fading, a baseline's coin, and what a policy draws from the global
            generators of PyTorch, numpy and Python. They are handed back as they were.
        deterministic: The mode of a learned policy. By default its own, else False.
        lanes: The number of parallel runs. A baseline runs in one, inside a compiled loop. Other
            policies are asked a batch at a time, on `batch_lanes(slots)` lanes that each warm up
            first. Policies with equal `seed`, `slots` and `lanes` meet the same fading.
        progress: Called now and then with the share that is done.
    """
    scenario = as_scenario(scenario)
    slots = checks.whole(SEGMENTS)("slots", slots)
    native = isinstance(policy, RulePolicy) and policy.acts_natively_in(scenario)
    if lanes is None:
        lanes = 1 if native else batch_lanes(slots)
    lanes = checks.whole(1, slots // SEGMENTS)("lanes", lanes)

    fading, coins = np.random.default_rng(checks.SEED("seed", seed)).spawn(2)
    system = system_of(scenario)
    states = system.start(fading, lanes)
    feed = Feed(make_channel(scenario), fading, lanes, compiled=True)
    reference = float(system.queues(states).mean())

    # Every lane pays for the start from `initial_queue`, so many short lanes need a warm-up.
    length = -(-slots // lanes)
    warm_up = 0 if lanes == 1 else min(length, max(5000, length // 4))
    ends = warm_up + np.arange(SEGMENTS + 1) * length // SEGMENTS
    totals = np.zeros((SEGMENTS + 1, lanes, len(SUMS)))
    slot = 0
    with contextlib.ExitStack() as stack:
        if native:
            play, memory = rule_player(policy, system, states, reference, coins, slots), 0
        else:
            stack.enter_context(seeded_generators(policy, coins))
            act, memory = stack.enter_context(
                exploring(policy, scenario, deterministic, lanes, coins)
            )
            play = batch_player(act, system, states, reference)
        for end, segment in zip(ends.tolist(), totals, strict=True):
            while slot < end:
                count = min(end - slot, max(16, _BLOCK // lanes))
                play(feed.draw(count), slot, segment)
                slot += count
                if progress is not None:
                    progress(slot / (warm_up + length))
    return summarise(scenario, totals[1:], np.diff(ends), reference, not native, memory)


def batch_lanes(slots: int) -> int:
    """The default number of lanes for a policy that is asked in batches."""
    lanes = max(1, min(16, slots // 1000), min(slots // 20_000, 1024))
    # A function of one observation would take a batch of four for its four numbers, and not fail.
    return 3 if lanes == 4 else lanes
