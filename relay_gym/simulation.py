"""Score any policy by Monte Carlo."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym import values
from relay_gym.automaton import automaton_of
from relay_gym.batch_means import summarise
from relay_gym.channels.feed import Block, Feed, make_channel
from relay_gym.episodes import initial_queues
from relay_gym.generators import seeded_generators
from relay_gym.metrics import Metrics
from relay_gym.policy import RulePolicy
from relay_gym.sb3_exploration import Act, exploring
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.simulation_loops import SUMS, play_actions, rule_loop
from relay_gym.slot import link_of
from relay_gym.spaces import Actions, Floats, observe

SEGMENTS = 32
_BLOCK = 16384  # draws at a time: few enough to stay in the processor's cache
_SLOTS_TO_PAY_FOR_A_STATE = 2000

# play(block, first_slot, totals) plays a block of slots, and adds to the totals of each lane.
Player = Callable[[Block, int, Floats], None]


def simulate(
    policy: Any,
    scenario: Any,
    slots: int = 10**6,
    seed: int | None = 0,
    *,
    deterministic: bool | None = None,
    lanes: int | None = None,
    progress: Callable[[float], None] | None = None,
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
    slots = values.whole(SEGMENTS)("slots", slots)
    native = isinstance(policy, RulePolicy) and policy.acts_natively_in(scenario)
    if lanes is None:
        lanes = 1 if native else batch_lanes(slots)
    lanes = values.whole(1, slots // SEGMENTS)("lanes", lanes)

    fading, coins = np.random.default_rng(values.SEED("seed", seed)).spawn(2)
    queues = initial_queues(scenario, fading, lanes)
    feed = Feed(make_channel(scenario), fading, lanes)
    reference = float(queues.mean())

    # Every lane pays for the start from `initial_queue`, so many short lanes need a warm-up.
    length = -(-slots // lanes)
    warm_up = 0 if lanes == 1 else min(length, max(5000, length // 4))
    ends = warm_up + np.arange(SEGMENTS + 1) * length // SEGMENTS
    totals = np.zeros((SEGMENTS + 1, lanes, len(SUMS)))
    slot = 0
    with contextlib.ExitStack() as stack:
        if native:
            play, memory = _rule_player(policy, scenario, coins, queues, reference, slots), 0
        else:
            stack.enter_context(seeded_generators(policy, coins))
            act, memory = stack.enter_context(
                exploring(policy, scenario, deterministic, lanes, coins)
            )
            play = _batch_player(act, scenario, queues, reference)
        for end, segment in zip(ends.tolist(), totals, strict=True):
            while slot < end:
                count = min(end - slot, max(16, _BLOCK // lanes))
                play(feed.draw(count), slot, segment)
                slot += count
                if progress is not None:
                    progress(slot / (warm_up + length))
    return summarise(
        scenario, totals[1:], np.diff(ends), reference, coupled=not native, memory=memory
    )


def batch_lanes(slots: int) -> int:
    """The default number of lanes for a policy that is asked in batches."""
    lanes = max(1, min(16, slots // 1000), min(slots // 20_000, 1024))
    # A function of one observation would take a batch of four for its four numbers, and not fail.
    return 3 if lanes == 4 else lanes


def _rule_player(
    policy: RulePolicy,
    scenario: Scenario,
    rng: np.random.Generator,
    queues: Floats,
    reference: float,
    slots: int,
) -> Player:
    coins = rng.integers(2**64, size=len(queues), dtype=np.uint64)
    automaton = automaton_of(
        policy, scenario, queues, reference, slots // _SLOTS_TO_PAY_FOR_A_STATE
    )
    if automaton is not None:
        return functools.partial(automaton.play, coins)

    link = link_of(scenario)
    loop = rule_loop(policy.rule, link.mode)
    fixed = (tuple(link), policy.parameters, scenario.observe_snr)
    clocks = np.zeros(len(queues), np.int64)
    if policy.draws_power or (policy.scheduled and len(queues) > 1):
        # In step, all lanes would end on the same part of a frame: a bias that no interval shows.
        clocks = rng.integers(2**40, size=len(queues))

    def play(block: Block, first_slot: int, totals: Floats) -> None:
        loop(*fixed, tuple(block), clocks + first_slot, coins, queues, reference, totals)

    return play


def _batch_player(act: Act, scenario: Scenario, queues: Floats, reference: float) -> Player:
    link, actions = link_of(scenario), Actions(scenario)

    def play(block: Block, first_slot: int, totals: Floats) -> None:
        source_up = block.source_snr >= link.source_threshold
        relay_up = block.relay_snr >= link.relay_threshold
        for row, seen in enumerate(observe(scenario, source_up, relay_up, block.capacity, 0.0)):
            seen[:, 3] = queues
            relay, power = actions.decode(act(seen), len(queues))
            play_actions(tuple(link), tuple(block), row, relay, power, queues, reference, totals)

    return play
