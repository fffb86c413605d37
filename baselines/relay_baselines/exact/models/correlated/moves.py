"""The lengths of the queue, and what each choice does to them, from the env's own slot function.

A choice is made knowing the slot's SNRs. With outdated knowledge it is thus the choice for the
*next* slot, and must be kept until then. So a *stage* is a length of the queue, and with outdated
knowledge also the link that is already chosen.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.models.correlated.links import links_of
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters, transfer
from relay_gym.dynamics.outcome import wasted_share
from relay_gym.support import Floats, Indices

#: Of each grid against the first.
FINENESS = (1.0, 1.4, 2.0, 2.8, 4.0)
_MOST_LEVELS, _MOST_STATES = 2001, 6_000_000
_BOTH = (False, True)


class Moves(NamedTuple):
    """The tables are indexed by stage, O_S, O_R and the choice."""

    levels: Floats  # the lengths of the queue, sorted
    start: Floats  # the distribution of the first stage, if the first link is picked by a fair coin
    after: Indices
    figures: Floats  # the `Means` of the slot
    asked_at: Indices  # the level that the policy sees when it chooses; without the last index

    @property
    def outdated(self) -> bool:
        return len(self.after) > len(self.levels)


def moves_of(scenario: Scenario) -> Moves:
    params = slot_parameters(scenario)
    starts = _first_queues(scenario)
    levels: list[float] = []
    known: dict[int, int] = {}

    def number_of(queue: float) -> int:
        if (number := known.setdefault(round(queue / params.tolerance), len(levels))) == len(
            levels
        ):
            levels.append(queue)
        return number

    first, rows = [number_of(queue) for queue in [0.0, *starts]][1:], []
    for queue in levels:  # which grows as new lengths turn up
        if len(levels) > _MOST_LEVELS:
            raise _too_large(f"over {_MOST_LEVELS:,} lengths of the queue", "buffer_size")
        for source_up, relay_up, relay in itertools.product(_BOTH, repeat=3):
            outcome = transfer(params, queue, source_up, relay_up, 0.0, 0.0, relay, 0.0)
            wasted = wasted_share(params, outcome[0], outcome[1], outcome[3])
            rows.append((number_of(outcome[4]), *outcome, wasted))

    order, count = np.argsort(levels), len(levels)
    rank, table = np.argsort(order), np.reshape(rows, (count, 2, 2, 2, -1))[order]
    after, figures = rank[table[..., 0].astype(int)], table[..., 1:]
    start = np.bincount(rank[first], minlength=count) / len(first)
    if not scenario.outdated_csi:
        own = np.repeat(np.arange(count), 4).reshape(count, 2, 2)
        return Moves(np.sort(levels), start, after, figures, own)
    after, figures = (
        np.moveaxis(x, 3, 1).reshape(2 * count, 2, 2, *x.shape[4:]) for x in (after, figures)
    )
    stages, same = 2 * after[..., None] + (0, 1), np.stack([figures] * 2, axis=3)
    return Moves(np.sort(levels), np.repeat(start, 2) / 2, stages, same, after)


def _first_queues(scenario: Scenario) -> list[float]:
    params = slot_parameters(scenario)
    if not isinstance(scenario.initial_queue, str):
        return [float(scenario.initial_queue)]
    packets = min(int((params.buffer_size + params.tolerance) // params.source_rate), _MOST_LEVELS)
    return [min(count * params.source_rate, params.buffer_size) for count in range(packets + 1)]


def count_states(scenario: Scenario, moves: Moves, fineness: float) -> int:
    return len(moves.after) * math.prod(link.count for link in links_of(scenario, fineness))


def finenesses(scenario: Scenario, moves: Moves) -> list[float]:
    """Those of the grids that are small enough. It takes two to tell an error."""
    sizes = {fineness: count_states(scenario, moves, fineness) for fineness in FINENESS}
    if (size := sizes[FINENESS[1]]) > _MOST_STATES:
        raise _too_large(f"{size:.2g} states of queue and SNRs", "buffer_size or correlation")
    return [fineness for fineness, size in sizes.items() if size <= _MOST_STATES]


def _too_large(what: str, fields: str) -> NotExact:
    return NotExact.because(
        f"the problem is too large, with {what}: give a smaller {fields}; "
        "relay_baselines.upper_bound gives a bound"
    )
