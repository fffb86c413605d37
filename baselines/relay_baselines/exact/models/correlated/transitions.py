"""What each choice does to the queue, and which scenarios and delay limits the grid can solve.

A choice is made knowing the slot's SNRs. With outdated knowledge it is thus the choice for the
*next* slot, and must be kept until then. So a *stage* is a length of the queue, and with outdated
knowledge also the link that is already chosen.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.chains import reachable_table
from relay_baselines.exact.engine.model import GRID_ACCURACY, NotExact
from relay_baselines.exact.models.correlated.links import Link, links_of
from relay_baselines.exact.relay_model import (
    LEAST_SAMPLED,
    delay_out_of_reach,
    has_markov_snrs,
    only_bounded,
    slots_text,
    without_exact_results,
)
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters, transfer
from relay_gym.dynamics.outcome import wasted_share
from relay_gym.metrics import ROUNDING
from relay_gym.support import Floats, Indices

#: Of each grid against the first.
FINENESS = (1.0, 1.4, 2.0, 2.8, 4.0)
_MOST_LEVELS, _MOST_STATES = 2001, 6_000_000

_RESOLVED = 0.01  # of the slots in which a link is up: the grid is too coarse for rarer SNRs


class Transitions(NamedTuple):
    """The tables are indexed by stage, O_S, O_R and the choice."""

    levels: Floats  # the lengths of the queue, sorted
    start: Floats  # the distribution of the first stage, if the first link is picked by a fair coin
    after: Indices
    figures: Floats  # the `Means` of the slot
    asked_at: Indices  # the level that the policy sees when it chooses; without the last index

    @property
    def outdated(self) -> bool:
        return len(self.after) > len(self.levels)


def transitions_of(scenario: Scenario) -> Transitions:
    params, starts = slot_parameters(scenario), _first_queues(scenario)

    def branches(queue: float) -> Iterator[tuple[float, tuple[float, ...]]]:
        for source_up, relay_up, relay in itertools.product((False, True), repeat=3):
            outcome = transfer(params, queue, source_up, relay_up, 0.0, 0.0, relay, 0.0)
            yield outcome[4], (*outcome, wasted_share(params, outcome[0], outcome[1], outcome[3]))

    def key(queue: float) -> int:
        return round(queue / params.tolerance)

    if (found := reachable_table([0.0, *starts], branches, _MOST_LEVELS, key)) is None:
        raise _too_large(f"over {_MOST_LEVELS:,} lengths of the queue", "buffer_size")
    levels, table = found
    order, count = np.argsort(levels), len(levels)
    after = np.argsort(order)[table.after[order]].reshape(count, 2, 2, 2)
    figures = table.measures[table.event[order]].reshape(count, 2, 2, 2, -1)
    start = np.isin([key(levels[at]) for at in order], [key(each) for each in starts]) / len(starts)
    if not scenario.outdated_csi:
        own = np.repeat(np.arange(count), 4).reshape(count, 2, 2)
        return Transitions(np.sort(levels), start, after, figures, own)
    after, figures = (
        np.moveaxis(x, 3, 1).reshape(2 * count, 2, 2, *x.shape[4:]) for x in (after, figures)
    )
    stages, same = 2 * after[..., None] + (0, 1), np.stack([figures] * 2, axis=3)
    return Transitions(np.sort(levels), np.repeat(start, 2) / 2, stages, same, after)


def _first_queues(scenario: Scenario) -> list[float]:
    params = slot_parameters(scenario)
    if not isinstance(scenario.initial_queue, str):
        return [float(scenario.initial_queue)]
    packets = min(int((params.buffer_size + params.tolerance) // params.source_rate), _MOST_LEVELS)
    return [min(count * params.source_rate, params.buffer_size) for count in range(packets + 1)]


def count_states(scenario: Scenario, table: Transitions, fineness: float) -> int:
    return len(table.after) * math.prod(link.count for link in links_of(scenario, fineness))


def finenesses(scenario: Scenario, table: Transitions) -> list[float]:
    """Those of the grids that are small enough. It takes two to tell an error."""
    sizes = {fineness: count_states(scenario, table, fineness) for fineness in FINENESS}
    if (size := sizes[FINENESS[1]]) > _MOST_STATES:
        raise _too_large(f"{size:.2g} states of queue and SNRs", "buffer_size or correlation")
    return [fineness for fineness, size in sizes.items() if size <= _MOST_STATES]


def _too_large(what: str, fields: str) -> NotExact:
    return only_bounded(f"the problem is too large, with {what}: give a smaller {fields}")


def require_on_grid(scenario: Scenario) -> None:
    if not has_markov_snrs(scenario):
        raise without_exact_results(scenario)
    if scenario.buffer_size is None:
        raise only_bounded(
            "on the grid of the SNRs an unlimited buffer has endless states: give a finite "
            "buffer_size"
        )
    finenesses(scenario, transitions_of(scenario))


def require_solvable(scenario: Scenario) -> None:
    require_on_grid(scenario)
    limit = scenario.max_delay
    if limit is None:
        return
    least, shortest = float(_lone_delays(scenario)[1].min()), _unsent(scenario).sum()
    if scenario.correlation:
        if not scenario.retransmit:  # waiting with a packet's last bits may gain a part of this
            least /= shortest
        # A strong enough link makes a wait as rare as one likes, but no score is that exact.
        if limit < max(least, shortest * (1 + LEAST_SAMPLED)):
            raise too_tight(scenario)
    elif least > limit * (1 + ROUNDING / 10):
        raise delay_out_of_reach(limit, least)


def too_tight(scenario: Scenario) -> NotExact:
    """It names a delay limit that the grid resolves, with room for the error of a score."""
    link, delays = _lone_delays(scenario)
    stronger = link.weights[::-1].cumsum()[::-1]
    seen = stronger >= _RESOLVED * link.weights[link.is_up].sum()
    advised = delays[seen].min() * (1 + 2 * GRID_ACCURACY)
    return NotExact.because(
        f"max_delay={scenario.max_delay:.12g} is too tight to solve, since a policy would take "
        f"packets only at rare SNRs of the relay's link: give at least {slots_text(advised)}"
    )


def _unsent(scenario: Scenario) -> Floats:
    """The share of a packet that is left before each of the sends that it takes."""
    sends = scenario.source_rate / scenario.relay_rate
    return 1 - np.arange(math.ceil(sends - 1e-7)) / sends


def _lone_delays(scenario: Scenario) -> tuple[Link, Floats]:
    """The relay's link, and the delay of a lone packet by the node that is seen as it is taken."""
    link, unsent = links_of(scenario, FINENESS[0])[1].prepare(), _unsent(scenario)[::-1]
    waits, delivered = np.zeros((2, link.count))
    staying = np.eye(link.count) - link.kernel * ~link.is_up
    for left, piece in zip(unsent, np.diff(unsent, prepend=0), strict=True):
        if scenario.retransmit:
            waits = np.linalg.solve(staying, left + link.kernel @ (link.is_up * waits))
            delivered += piece
        else:  # each piece is sent once, and the wait of a lost one counts against the limit
            waits += left
            delivered = link.kernel @ (piece * link.is_up + delivered)
    if scenario.outdated_csi:
        waits, delivered = link.kernel @ waits, link.kernel @ delivered
    return link, waits / np.maximum(delivered, 1e-300)
