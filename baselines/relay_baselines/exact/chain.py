"""The Markov chain of the queue under given decisions, from the env's own slot function."""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.decisions import Decisions
from relay_baselines.exact.grid import locate
from relay_baselines.exact.markov import Band
from relay_baselines.exact.model import Model
from relay_gym.compiler import lazily_compiled
from relay_gym.slot import LN2, POWER, transfer, wasted_share
from relay_gym.spaces import Floats


class Means(NamedTuple):
    """The mean outcome of a slot: an array over states, or a number for a whole run."""

    delivered: Any
    arrived: Any
    overflowed: Any
    discarded: Any
    queue: Any
    power: Any
    wasted: Any

    def under(self, occupancy: Floats) -> "Means":
        return Means(*(float(occupancy @ column) for column in self))

    @property
    def drift(self) -> Any:
        return self.arrived - self.delivered - self.discarded


class Chain(NamedTuple):
    moves: Band
    means: Means


def chain_of(model: Model, decisions: Decisions) -> Chain:
    groups, count = decisions.points.state, model.states
    down, up = model.reach
    means, band = np.zeros((count, len(Means._fields))), np.zeros((count, down + up + 1))
    nothing = np.zeros(0)
    _accumulate(model.link, model.grid, *decisions, groups, means, band, down, nothing, nothing)
    band[:, down] = 0.0
    return Chain(Band(band, down), Means(*means.T))


def grouped(
    model: Model, decisions: Decisions, groups: Any, values: Floats
) -> tuple[Means, Floats]:
    """For each group of points, its weighted sums of the outcomes and of the change in `values`."""
    count = int(groups.max()) + 1
    means, change = np.zeros((count, len(Means._fields))), np.zeros(count)
    _accumulate(
        model.link, model.grid, *decisions, groups, means, np.zeros((0, 0)), 0, values, change
    )
    return Means(*means.T), change


@lazily_compiled
def _accumulate(
    link: Any,
    grid: Any,
    points: Any,
    choices: Any,
    groups: Any,
    means: Any,
    band: Any,
    down: int,
    values: Any,
    change: Any,
) -> None:
    """Add each point's outcomes to its group, and either its moves or its change in `values`."""
    for point in range(len(points.state)):
        state, group, capacity = points.state[point], groups[point], points.capacity[point]
        snr = math.expm1(capacity * LN2) if link.mode == POWER else 0.0
        for branch in range(-1, choices.powers.shape[1]):
            relay = branch >= 0
            chance = choices.relay[point]
            chance = chance * choices.shares[point, branch] if relay else 1.0 - chance
            weight = points.weight[point] * chance
            if weight <= 0.0:
                continue
            outcome = transfer(
                link,
                grid.levels[state],
                points.source_up[point],
                points.relay_up[point],
                snr,
                capacity,
                relay,
                choices.powers[point, branch],
            )
            for column in range(len(outcome)):
                means[group, column] += weight * outcome[column]
            means[group, 6] += weight * wasted_share(link, outcome[0], outcome[1], outcome[3])
            low, high, share = locate(grid, outcome[4])
            if len(values):
                reached = values[low] + share * (values[high] - values[low])
                change[group] += weight * (reached - values[state])
            else:
                band[state, down + low - state] += weight * (1.0 - share)
                band[state, down + high - state] += weight * share
