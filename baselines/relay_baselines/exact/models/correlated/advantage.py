"""What the relay is worth more than the source, at any SNRs: a table, and how it is read."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.models.correlated.iteration import Problem, Values
from relay_baselines.exact.models.correlated.links import Link
from relay_gym.support import LN2, Floats, Observations
from relay_gym.support.compiler import lazily_compiled

_POINTS_A_STEP = 4


class Axis(NamedTuple):
    """Evenly spaced amplitudes: `down` of them up to the `edge`, and `up` from there to `top`."""

    threshold: float  # the SNR at the edge
    edge: float
    top: float
    down: int
    up: int

    def amplitudes(self) -> Floats:
        below = np.linspace(0, self.edge, self.down)
        return np.append(below, np.linspace(self.edge, self.top, self.up))


class Advantage(NamedTuple):
    between: Floats  # the queues halfway between the levels
    source: Axis
    relay: Axis
    table: Any  # float32, by level and on the two axes


def _axis(link: Link, varies: bool) -> Axis:
    spans = link.edge, link.top - link.edge
    down, up = (2 + varies * math.ceil(_POINTS_A_STEP * span / link.step) for span in spans)
    return Axis(link.threshold, link.edge, link.top, down, up)


def advantage_of(problem: Problem, values: Values) -> Advantage:
    moves, rewards = problem.moves, problem.rewards(values.price)
    source, relay = (_axis(link, problem.grid.correlation > 0) for link in problem.grid[:2])
    ahead = problem.ahead_at(values, source.amplitudes(), relay.amplitudes())
    table = np.empty((len(moves.levels), *ahead.shape[1:]), np.float32)
    if moves.outdated:
        table[:] = ahead[1::2] - ahead[0::2]
    else:
        for source_up, relay_up in np.ndindex(2, 2):
            rows = slice(source.down, None) if source_up else slice(source.down)
            columns = slice(relay.down, None) if relay_up else slice(relay.down)
            to, gain = moves.after[:, source_up, relay_up], rewards[:, source_up, relay_up]
            change = ahead[to[:, 1], rows, columns] - ahead[to[:, 0], rows, columns]
            table[:, rows, columns] = change + (gain[:, 1] - gain[:, 0])[:, None, None]
    return Advantage((moves.levels[1:] + moves.levels[:-1]) / 2, source, relay, table)


def _place(axis: Axis, up: bool, snr: float) -> tuple[int, float]:
    ratio = math.sqrt(snr / axis.threshold)
    share = (ratio - 1.0) * axis.edge / (axis.top - axis.edge) if up else ratio
    steps = (axis.up if up else axis.down) - 1
    position = min(max(share, 0.0), 1.0) * steps
    low = min(int(position), steps - 1)
    return low + (axis.down if up else 0), position - low


def level_of(between: Any, queue: float) -> int:
    low, high = 0, len(between)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if between[middle] < queue else (low, middle)
    return low


def advantage_at(own: Advantage, ups: Any, source_snr: float, relay_snr: float, queue: Any) -> Any:
    """This compiles."""
    row, down = _place(own.source, ups[0], source_snr)
    column, across = _place(own.relay, ups[1], relay_snr)
    table, level = own.table, level_of(own.between, queue)
    upper = (1 - across) * table[level, row, column] + across * table[level, row, column + 1]
    lower = (1 - across) * table[level, row + 1, column] + across * table[
        level, row + 1, column + 1
    ]
    return (1 - down) * upper + down * lower


def advantages_in(own: Advantage, seen: Observations) -> Floats:
    """For a batch of observations. Without the source's SNR the table must not vary with it."""
    return np.asarray(_advantages_in(own, np.ascontiguousarray(seen, np.float64)))


@lazily_compiled
def _advantages_in(own: Advantage, seen: Any) -> Any:
    found = np.empty(len(seen))
    for row in range(len(seen)):
        source = math.expm1(LN2 * seen[row, 4]) if seen.shape[1] > 4 else 0.0
        ups, relay = (seen[row, 0] > 0, seen[row, 1] > 0), math.expm1(LN2 * seen[row, 2])
        found[row] = advantage_at(own, ups, source, relay, seen[row, 3])
    return found
