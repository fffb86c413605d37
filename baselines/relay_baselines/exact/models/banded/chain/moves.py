"""The Markov chain of the queue under given decisions, from the env's own slot function.

Within half a panel the relay's bits run from what it sends at one end to what it sends at
the other. So the next queue sweeps a range of states, and meets each jump in their values for just
the right share of the time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.engine.markov import Band
from relay_baselines.exact.models.banded.chain.decisions import Decisions
from relay_baselines.exact.models.banded.chain.grid import locate, state_below
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_gym.dynamics.one_relay.slot import FIXED, POWER, transfer
from relay_gym.dynamics.outcome import wasted_share
from relay_gym.metrics import Means
from relay_gym.support import LN2, Floats
from relay_gym.support.compiler import lazily_compiled

_NARROW = 100  # a sweep of so few of the grid's `snap` is two points
_ENDLESS = 1e9  # bits: more than any slot can send


class Chain(NamedTuple):
    moves: Band
    means: Means


class Outcomes(NamedTuple):
    """For each row of some decisions, weighted by its mass."""

    means: Means
    change: Floats  # in each column of the values
    #: For the step above each state: the weight that lands within it, and so is interpolated.
    between: Floats


def chain_of(model: QueueModel, decisions: Decisions) -> Chain:
    down, up = model.reach
    means, band = np.zeros((model.states, 7)), np.zeros((model.states, down + up + 1))
    nothing = np.zeros((0, 0))
    sums = (means, band, down, nothing, nothing, np.zeros(0), np.zeros(model.states))
    _accumulate(model.params, model.grid, decisions, 1, sums)
    band[:, down] = 0.0
    return Chain(Band(band, down), Means(*means.T))


def outcomes_of(
    model: QueueModel,
    decisions: Decisions,
    values: Floats | None = None,
    weights: Floats | None = None,
    *,
    coarse: bool = False,
) -> Outcomes:
    """`values` has a row for each state, and `weights` count each row of `decisions` in `between`.

    `coarse` leaves out the middle of each panel, which shows the error of the quadrature.
    """
    count = len(decisions.queue)
    values = np.zeros((model.states, 0)) if values is None else np.ascontiguousarray(values)
    weights = np.zeros(count) if weights is None else weights
    means, change = np.zeros((count, 7)), np.zeros((count, values.shape[1]))
    between = np.zeros(model.states)
    sums = (means, np.zeros((0, 0)), 0, values, change, weights, between)
    _accumulate(model.params, model.grid, decisions, 1 + coarse, sums)
    return Outcomes(Means(*means.T), change, between)


def _chance(relay: Any, shares: Any, row: int, point: int, branch: int) -> float:
    """Of the source, which is branch −1, or of one of the relay's powers."""
    sends = relay[row, point]
    return float(sends * shares[row, point, branch] if branch >= 0 else 1.0 - sends)


def _sweep(masses: Any, queues: Any) -> tuple[float, float, float, float]:
    """A linear density with the sum and the mean of two masses: its range, start and slope."""
    mass = masses[0] + masses[1]
    mean = (masses[0] * queues[0] + masses[1] * queues[1]) / mass
    low, high = min(queues[0], queues[1]), max(queues[0], queues[1])
    # A mean outside the middle third needs a shorter range, or the density would be negative.
    low, high = max(low, 3 * mean - 2 * high), min(high, 3 * mean - 2 * low)
    width = max(high - low, 1e-100)
    slope = 12 * mass * (mean - (low + high) / 2) / width**3
    return low, high, mass / width - slope * width / 2, slope


def _piece(sweep: Any, start: float, stop: float) -> tuple[float, float]:
    """The mass and the mean of the part of a sweep that lies between two queue lengths."""
    low, high, density, slope = sweep
    start, stop = max(start, low), min(stop, high)
    middle, width = (start + stop) / 2, max(stop - start, 0.0)
    height = max(density + slope * (middle - low), 1e-300)
    return height * width, min(max(middle + slope * width**2 / 12 / height, start), stop)


@lazily_compiled
def _accumulate(params: Any, grid: Any, decisions: Any, stride: int, sums: Any) -> None:
    """Add up the outcomes and the moves of each state, or without a `band`, those of each row."""
    means, band, down, values, change, weights, between = sums
    _, queues, _, source_up, relay_up, capacity, mass, relay, powers, shares = decisions
    levels, jumps, last = grid.levels, grid.jumps, len(grid.levels) - 1
    # Where one part of a row lands: each step between two states, its mass, and the upper's share.
    steps, amounts, uppers = np.zeros(last + 3, np.int64), np.zeros(last + 3), np.zeros(last + 3)
    masses, targets, state, beside, off = np.zeros(2), np.zeros(2), 0, 0, 0.0
    for row in range(len(queues)):
        queue = queues[row]
        if row == 0 or queue != queues[row - 1]:
            state, beside, off = locate(grid, queue)  # the decisions may come from another grid
        group, weight = (state, 0.0) if len(band) else (row, weights[row])
        for part in range(-2, 2 * powers.shape[2], stride):
            branch, left = part // 2, part % 2
            lower = mass[row, 2 * left] + (stride - 1) * mass[row, 1]
            upper = mass[row, 2 * (left + stride) - 1] + (stride - 1) * mass[row, 2]
            for side in range(2):
                point = left + side * stride
                # These weights of the two ends keep the mean capacity.
                share = (lower + 5 * upper if side else 5 * lower + upper) / 6
                masses[side] = share * _chance(relay, shares, row, point, branch)
                if masses[side] == 0.0:
                    targets[side] = targets[0]
                    continue
                rate, power = capacity[row, point], powers[row, point, branch]
                snr = math.expm1(rate * LN2) if params.mode == POWER and branch >= 0 else 0.0
                up = source_up[row], relay_up[row]
                out = transfer(params, queue, up[0], up[1], snr, rate, branch >= 0, power)
                for column in range(len(out)):
                    means[group, column] += masses[side] * out[column]
                means[group, 6] += masses[side] * wasted_share(params, out[0], out[1], out[3])
                targets[side] = out[4]
                if out[4] == 0.0 and out[0] > 0.0 and params.mode != FIXED:
                    endless = transfer(params, _ENDLESS, up[0], up[1], snr, rate, True, power)
                    targets[side] = min(queue - endless[0], 0.0)

            sweep = 0.0, 0.0, 0.0, 0.0
            # A silent end stays as it is: swept along, it would move bits and spend no power.
            both_send = min(masses[0], masses[1]) > 0.0 and max(targets[0], targets[1]) < queue
            if params.mode != FIXED and both_send and targets[0] != targets[1]:
                sweep = _sweep(masses, targets)
            count = 0
            if sweep[1] - sweep[0] < _NARROW * grid.snap or sweep[1] <= 0.0:
                if targets[0] == targets[1]:
                    masses[0], masses[1] = masses[0] + masses[1], 0.0
                for side in range(2):
                    if masses[side] > 0.0 and targets[side] != queue:
                        below, above, share = locate(grid, max(targets[side], 0.0))
                        steps[count], amounts[count], uppers[count] = below, masses[side], share
                        between[below] += weight * masses[side] * (below < above)
                        count += 1
            else:
                if min(targets[0], targets[1]) < 0.0:  # the buffer runs empty within the panel
                    steps[0], amounts[0], uppers[0] = 0, _piece(sweep, -_ENDLESS, 0.0)[0], 0.0
                    count = 1 if amounts[0] > 0.0 else 0
                    amount, mean = _piece(sweep, 0.0, _ENDLESS)
                    kept = amount * mean
                    kept -= masses[0] * max(targets[0], 0.0) + masses[1] * max(targets[1], 0.0)
                    means[group, 0] -= kept
                    means[group, 4] += kept
                below = state_below(grid, max(sweep[0], 0.0))
                while below < last and levels[below] < sweep[1]:
                    amount, mean = _piece(sweep, levels[below], levels[below + 1])
                    share = max(mean - levels[below], 0.0) / (levels[below + 1] - levels[below])
                    share = 1.0 if jumps[below] else share
                    steps[count], amounts[count], uppers[count] = below, amount, share
                    between[below] += weight * amount * min(6 * share * (1 - share), 1.0)
                    below, count = below + 1, count + 1

            for index in range(2 * count):
                step, above = index // 2, index % 2
                amount = amounts[step] * (uppers[step] if above else 1.0 - uppers[step])
                if amount > 0.0:
                    target = steps[step] + above
                    if len(band):
                        band[state, down + target - state] += amount
                    for column in range(values.shape[1]):
                        rise = values[target, column] - values[state, column]
                        rise -= off * (values[beside, column] - values[state, column])
                        change[row, column] += amount * rise
