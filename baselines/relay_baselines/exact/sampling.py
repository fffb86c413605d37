"""Estimate what any policy earns from the costs of its choices.

A reward varies with the fading, and a cost only with the mistakes. So the better the policy, the
fewer slots this needs beside a mean of rewards.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.engine.model import StepRegret
from relay_gym import Metrics, Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.outcome import Slots
from relay_gym.simulation.reading import read
from relay_gym.simulation.run import SEGMENTS, Progress, batch_lanes, lanes_for, run

#: Each state with its share of the slots, and its part of the mean cost.
Split = list[tuple[Any, float, float]]

_GAINS_A_SEGMENT = 16
_ROUNDING = 1e-9  # of the throughput: the values are no better


class Sample(NamedTuple):
    """`earned` is the priced throughput. With 95% odds it is too low by no more than `less`, and
    too high by no more than `more`."""

    metrics: Metrics
    earned: float
    less: float
    more: float
    split: Split


class _Tally:
    def __init__(self, costs: StepRegret, lanes: int) -> None:
        self._costs = costs
        self.paid, self.stranded = np.zeros((2, SEGMENTS, lanes))
        self.gains: list[list[float]] = [[] for _ in range(SEGMENTS)]
        self.visits: Counter[int] = Counter()
        self.parts: Counter[int] = Counter()

    def __call__(self, segment: int, block: Slots) -> None:
        shape = block.before.shape[:2]
        before, after = (
            x.ravel().reshape(math.prod(shape), -1) for x in (block.before, block.after)
        )
        outputs = np.ascontiguousarray(block.outputs).reshape(len(block.outputs), -1)
        fading = tuple(x.reshape(-1, *x.shape[2:]) for x in block.fading)
        slots = Slots(before, fading, outputs, after)
        costs = self._costs.of_slots(slots)
        self.paid[segment] += costs.reshape(shape).sum(axis=0)
        self.stranded[segment] += self._costs.stranded(slots).reshape(shape).sum(axis=0)
        states, place = np.unique(self._costs.states(slots), return_inverse=True)
        for total, weights in ((self.visits, None), (self.parts, costs)):
            total.update(
                dict(zip(states.tolist(), np.bincount(place, weights).tolist(), strict=True))
            )
        if not self.gains[segment]:
            rows = np.random.default_rng(segment).integers(len(costs), size=_GAINS_A_SEGMENT)
            self.gains[segment] = self._costs.gains(slots.before[rows]).tolist()


def sample(
    policy: Any,
    scenario: Scenario,
    costs: StepRegret,
    slots: int,
    seed: int | None,
    deterministic: bool | None,
    progress: Progress | None,
) -> Sample:
    policy = read(policy, scenario, deterministic)
    lanes = lanes_for(policy, batch_lanes(slots, dynamics_of(scenario).observation_space.shape[0]))
    tally = _Tally(costs, lanes)
    metrics, lengths, half_width = run(
        policy, scenario, slots, seed, deterministic, lanes, progress, tally
    )
    lost, count = tally.paid + tally.stranded * metrics.unbounded, lengths.sum() * lanes
    gains = np.mean(tally.gains, axis=1)
    spread = math.hypot(half_width(lost / lengths[:, None]), 2 * gains.std() / math.sqrt(SEGMENTS))
    spread += _ROUNDING * abs(gains.mean())
    # A mistake that was never seen may still be made three times in so many slots.
    unseen = 3 * scenario.source_rate / 2 / count
    split = [
        (costs.describe(state, metrics.unbounded), visits / count, tally.parts[state] / count)
        for state, visits in sorted(tally.visits.items())
    ]
    earned = float(gains.mean() - lost.sum() / count)
    return Sample(metrics, earned, float(spread), float(max(spread, unseen)), split)
