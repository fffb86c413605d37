"""Score any policy by Monte Carlo."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from relay_gym.channels.feed import Block
from relay_gym.channels.trace import TraceChannel
from relay_gym.declared.system import System
from relay_gym.dynamics.outcome import SUMS, Slots, outcome_of, terms
from relay_gym.kinds import dynamics_for
from relay_gym.metrics import Metrics
from relay_gym.policies.forms import takes_masks
from relay_gym.policies.rules import RulePolicy
from relay_gym.problem import Problem
from relay_gym.simulation import players
from relay_gym.simulation.batch_means import (
    ENOUGH_LANES,
    Estimator,
    estimator,
    summarise,
    summarise_system,
)
from relay_gym.simulation.reading import Reading, ReadPolicy, line_of, read_policy, reading_of
from relay_gym.support import Floats, Indices, checks
from relay_gym.support.progress import Countdown, expecting, own_logger
from relay_gym.wrapping.entry import Policy

Progress = Callable[[float], None]

SEGMENTS = 32
_BLOCK = 16384  # draws at a time: few enough to stay in the processor's cache


def simulate(
    policy: Policy,
    scenario: object,
    slots: int = 10**6,
    seed: int | None = 0,
    *,
    deterministic: bool | None = None,
    lanes: int | None = None,
    progress: Progress | None = None,
    wrapped: bool | None = None,
) -> Metrics:
    """Run a policy through the real dynamics, without episodes, and return its long-run means.

    A single lane counts from its first slot. Several lanes each warm up first, for a quarter of
    their length or 5,000 slots if that is more, but never for longer than their length. A baseline
    with a schedule starts each lane at a random point of its frame. Memory does not grow with
    `slots`, and Ctrl-C stops a run.

    ## The intervals

    They are Student's t over batch means. The batches are the lanes if there are at least 16, and
    else 32 segments of time. A ratio, such as the delay, uses the delta method.

    A policy that flips one coin for a whole batch moves all lanes together, which their spread does
    not show. So for any policy but a baseline, the interval over lanes is widened by the F ratio of
    an analysis of variance over segments and lanes. Where that ratio is above 2, the interval is at
    least as wide as that over 8 spans of time.

    Unless `deterministic`, an SB3 model explores in each lane on its own: DQN with its
    `exploration_rate`, and gSDE with new noise as often as in training (a bare `model.policy` in
    every slot). Pass the model itself, since inside a function it cannot be recognised. With fewer
    than 16 lanes, gSDE's batches last at least four draws of noise; if that leaves one batch, the
    interval is infinite.

    ## Limits

    - Intervals hold when a batch is much longer than the memory of the queue and of the channel.
      They do not cover the bias of the start, or events too rare to have been seen. With gSDE they
      need a few hundred draws of noise. On a trace they describe the replay of its rows.
    - A queue at the edge of stability never settles, as with Theorem 2 in an unlimited buffer. The
      throughput then falls short by about 1/√N for lanes of N slots, which the interval leaves out.
      Start from a long `initial_queue`, or use `theory()`.
    - An unlimited queue is reported as unbounded when nearly all its variance lies between the 32
      segments. A stable queue that takes longer than a segment to settle looks the same, so run
      more slots or fewer lanes. A long `initial_queue` that is still draining counts as stable.

    Args:
        policy: Any that `relay_baselines.evaluate` describes, and also one with memory or
            randomness of its own.
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
        slots: How many slots to count over all lanes, rounded up to a multiple of `lanes`.
        seed: Fixes the fading, a baseline's coin, and what a policy draws from its `action_space`
            or the global generators of PyTorch, numpy and Python. Those are handed back as they
            were. It does not reach a generator that a policy keeps for itself.
        deterministic: The mode of a learned policy. By default its own, else False.
        lanes: The number of parallel runs. A baseline runs in one, inside a compiled loop. Other
            policies are asked a batch at a time, on up to 1,024 lanes, unless they have a single
            memory. Policies with equal `seed`, `slots` and `lanes` meet the same fading.
        progress: Called now and then with the share that is done. Without it, a run of more than a
            few seconds logs that share and the time left to stderr.
        wrapped: Whether the policy acts through the wrappers of the env, as in `evaluate`.
    """
    read, problem = read_policy(policy, scenario, deterministic, wrapped, against_optimum=False)
    return run_lanes(read, problem, slots, seed, lanes, progress).metrics


class Run(NamedTuple):
    metrics: Metrics
    lengths: Indices  # of the segments of time
    half_width: Estimator


def run_lanes(
    policy: ReadPolicy,
    problem: Problem,
    slots: int,
    seed: int | None,
    lanes: int | None,
    progress: Progress | None,
    watch: Callable[[int, Slots], None] | None = None,
) -> Run:
    """`simulate` for a read policy. `watch` is given the counted slots, and their segment."""
    slots = checks.whole(SEGMENTS)("slots", slots)
    dynamics, is_system = dynamics_for(problem), isinstance(problem.scenario, System)
    scenario = dynamics.scenario
    native = policy if isinstance(policy, RulePolicy) and not watch else None
    if native and not native.acts_natively_in(scenario):
        native = None
    if lanes is None:
        lanes = 1 if native else batch_lanes(slots, dynamics.observation_space.shape[0])
    lanes = lanes_for(policy, checks.whole(1, slots // SEGMENTS)("lanes", lanes))

    fading, coins = np.random.default_rng(checks.SEED("seed", seed)).spawn(2)
    states = dynamics.start(fading, lanes)
    channel = dynamics.channel()
    if isinstance(channel, TraceChannel) and lanes < ENOUGH_LANES:
        channel.warn_if_partial(slots)
    feed = dynamics.feed(channel, fading, lanes, compiled=True)
    reference = float(dynamics.queues(states).mean())

    # Every lane pays for the start from `initial_queue`, so many short lanes need a warm-up.
    length = -(-slots // lanes)
    warm_up = 0 if lanes == 1 else min(length, max(5000, length // 4))
    ends = warm_up + np.arange(SEGMENTS + 1) * length // SEGMENTS
    longest = max(16, _BLOCK // lanes)
    blocks: Iterator[Block] = map(feed.draw, _block_lengths(ends.tolist(), longest))
    totals = np.zeros((SEGMENTS + 1, lanes, len(problem.measures if is_system else SUMS)))
    slot = segment = 0

    def play_recorded(block: Block, first_slot: int, sums: Floats) -> None:
        played = record(block)
        outputs = played.outputs
        added = outputs[: sums.shape[1]] if is_system else terms(outcome_of(outputs), reference)
        sums += np.array(added).sum(axis=1).T
        if watch is not None and segment:
            watch(segment - 1, played)

    # `watch` adds to the time of each counted slot, so the pace of the warm-up flatters.
    countdown = Countdown("at least" if watch is not None and warm_up else "about")
    # A caller's share may be of more than this run.
    scope = "" if progress is None else " in this simulation"
    tell = own_logger("Simulating") if progress is None else progress

    with contextlib.ExitStack() as stack:
        stack.enter_context(expecting(lambda: (left := countdown.words()) and left + scope))
        if native:
            play, memory = players.rule_player(native, dynamics, states, reference, coins, slots), 0
        else:
            reading, play = reading_of(policy, problem, None), play_recorded
            act, memory = stack.enter_context(players.exploring(reading, problem, lanes, coins))
            if reading.stack is None:
                record = players.batch_recorder(act, problem, dynamics, states)
            else:
                (blocks, ahead), masked = itertools.tee(blocks), takes_masks(reading.policy)
                record = players.wrapped_recorder(act, masked, reading.stack, states, ahead, coins)
        for segment, end in enumerate(ends.tolist()):
            if segment == 1 and watch is not None:
                countdown = Countdown()
            while slot < end:
                block = next(blocks)
                play(block, slot, totals[segment])
                slot += len(block[0])
                del block  # so that the next one takes its place in the cache
                countdown.reach(share := slot / (warm_up + length))
                tell(share)
    lengths = np.diff(ends)
    half_width = estimator(lengths, lanes, not native, memory)
    if is_system:
        metrics = summarise_system(problem, totals[1:], lengths, half_width)
    else:
        metrics = summarise(scenario, totals[1:], lengths, reference, half_width)
    return Run(dataclasses.replace(metrics, reading=line_of(policy)), lengths, half_width)


def lanes_for(policy: ReadPolicy, wanted: int) -> int:
    return 1 if isinstance(policy, Reading) and policy.one_run else wanted


def _block_lengths(ends: list[int], longest: int) -> Iterator[int]:
    """No block spans two segments. More follow the last, since a wrapper may look ahead."""
    for start, end in itertools.pairwise([0, *ends]):
        yield from (min(longest, end - slot) for slot in range(start, end, longest))
    yield from itertools.repeat(longest)


def batch_lanes(slots: int, width: int = 4) -> int:
    """The default number of lanes for a policy that is asked in batches of `width` numbers each."""
    lanes = max(1, min(16, slots // 1000), min(slots // 20_000, 1024))
    # A function of one observation would take a batch of that many for its numbers, and not fail.
    return lanes - (lanes == width)
