"""Ask a policy what it does in every state, and follow that through the env's own slot function.

Within half a panel the relay's bits run from what it sends at one end to what it sends at
the other. So the next queue sweeps a range of states, and meets each jump in their values for just
the right share of the time.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.linear import Band
from relay_baselines.exact.engine.model import GRID_ACCURACY, NotExact
from relay_baselines.exact.models.banded.grid import Grid, QueueModel, locate, state_below
from relay_baselines.exact.reading.choices import Choices, Reader
from relay_gym.dynamics.one_relay.slot import FIXED, POWER, SlotParameters, seen_to_fit, transfer
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.dynamics.outcome import wasted_share
from relay_gym.metrics import Means
from relay_gym.support import LN2, Flags, Floats, Indices
from relay_gym.support.compiler import lazily_compiled

#: A `tolerance` whose error is negligible beside a grid's.
CLOSE_LOOK = GRID_ACCURACY / 1000
# A panel is halved while a choice bends within it, so many times at most.
_DEPTH = 21
_MOST_ON_LATTICE, _MOST_GROWTH = 5_000_000, 4  # new panels: in all, and for each first one

_LATTICE_BEND = 2e-5
_SAME_BITS = 1e-6  # of the most that a slot can send: what rounding to float32 may change
_FEW_POWERS = 4  # more than these stand for a continuous distribution
_BEND = np.array([0.5, -1.0, 0.5])

_NARROW = 100  # a sweep of so few of the grid's `snap` is two points
_ENDLESS = 1e9  # bits: more than any slot can send

#: What `_accumulate` reads and fills in, under the names that it gives them.
_Sums = tuple[Floats, Floats, int, Floats, Floats, Floats, Floats]


class Decisions(NamedTuple):
    """A row for each panel at each queue length: its `Panels`, and the `Choices` at its 3 points.

    The masses of one queue length sum to 1. A row that was split passes its `origin` on.
    """

    origin: Indices
    queue: Floats
    segment: Indices
    source_up: Flags
    relay_up: Flags
    capacity: Floats
    mass: Floats
    relay: Floats
    powers: Floats
    shares: Floats

    def rows(self, which: Flags) -> "Decisions":
        index = np.flatnonzero(which)
        return Decisions._make(column.take(index, axis=0) for column in self)


def joined(parts: Iterable[Decisions]) -> Decisions:
    return Decisions(*map(np.concatenate, zip(*parts, strict=True)))


def decide(
    read: Reader, model: QueueModel, tolerance: float, levels: Floats | None = None
) -> Decisions:
    """The policy's choices at the queue `levels`, by default the model's, for every channel.

    On a grid, a panel may misjudge what a queue length moves or spends by the share `tolerance`.
    """
    levels = model.grid.levels if levels is None else levels
    panels, count = model.panels, len(levels)
    # Neighbouring panels share an end, which is asked once.
    points = np.stack(np.broadcast_arrays(panels.segment[:, None], panels.capacity), axis=2)
    _, first, place = np.unique(points.reshape(-1, 2), True, True, axis=0)
    flags = panels.source_up[first // 3], panels.relay_up[first // 3]
    seen = observations_of(model.scenario, *flags, panels.capacity.ravel()[first], levels[:, None])
    asked = np.add.outer(len(first) * np.arange(count), place.ravel()).reshape(-1, 3)
    columns = [
        np.repeat(np.arange(count), len(panels.mass)),
        np.repeat(levels, len(panels.mass)),
        *(np.tile(column, (count, 1) if column.ndim > 1 else count) for column in panels),
        *(column[asked] for column in read(seen.reshape(-1, 4))),
    ]
    return _resolved(read, model, Decisions._make(columns), tolerance)


def decide_again(read: Reader, model: QueueModel, others: Decisions, tolerance: float) -> Decisions:
    """The policy's choices in the panels of `others`, whose row numbers are their `origin`."""
    choices = _ask(read, model, others, others.capacity)
    decisions = others._replace(origin=np.arange(len(others.queue)), **choices._asdict())
    return _resolved(read, model, decisions, tolerance)


def halved(read: Reader, model: QueueModel, decisions: Decisions) -> Decisions:
    """Each panel cut in two, with the policy asked at the new middles."""
    capacity = (decisions.capacity[:, :2] + decisions.capacity[:, 1:]) / 2
    middles = {"capacity": capacity, **_ask(read, model, decisions, capacity)._asdict()}
    columns = {}
    for name, column in decisions._asdict().items():
        if name in middles:
            points = np.stack([column[:, :2], middles[name], column[:, 1:]], axis=2)
            columns[name] = points.reshape(-1, *column.shape[1:])
        else:
            columns[name] = np.repeat(column, 2, axis=0)
    halves = Decisions(**columns)
    halves.mass[:] /= 2  # which is all that a panel of no width needs
    wide = np.repeat(decisions.capacity[:, 0] < decisions.capacity[:, 2], 2)
    for index, segment in enumerate(model.segments):
        if (own := wide & (halves.segment == index)).any():
            halves.mass[own] = segment.quarters(*halves.capacity[own, ::2].T)
    return halves


def _ask(read: Reader, model: QueueModel, rows: Decisions, capacity: Floats) -> Choices:
    flags = rows.source_up[:, None], rows.relay_up[:, None]
    seen = observations_of(model.scenario, *flags, capacity, rows.queue[:, None])
    answer = read(seen.reshape(-1, 4))
    return Choices(*(column.reshape(*capacity.shape, *column.shape[1:]) for column in answer))


def _resolved(read: Reader, model: QueueModel, decisions: Decisions, tolerance: float) -> Decisions:
    """Halve the panels in which the choice bends, which finds each threshold on r(i)."""
    done, is_rough = [], _Roughness(model, decisions, tolerance)
    room = _MOST_ON_LATTICE if model.on_lattice else _MOST_GROWTH * len(decisions.queue) + 2000
    for _ in range(_DEPTH):
        rough = is_rough(decisions)
        room -= int(rough.sum())
        if room < 0 and model.on_lattice:
            raise NotExact.because("the policy's choice changes too often with r(i) to follow it")
        if room < 0 or not rough.any():  # on a grid, the estimate of the error sees what is left
            break
        done.append(decisions.rows(~rough))
        decisions = halved(read, model, decisions.rows(rough))
    return joined([*done, decisions])


class _Roughness:
    """Marks the rough rows of some `Decisions`, and later those of their halves.

    In a rough panel the choice changes too unevenly for three points to describe it.
    On a grid, a panel may misjudge what its queue length moves or spends by the share `tolerance`.
    """

    def __init__(self, model: QueueModel, decisions: Decisions, tolerance: float) -> None:
        self._model = model
        self._aims = np.array([-np.inf, np.inf])
        if not model.on_lattice:
            state = np.zeros(decisions.origin[-1] + 1, np.int64)
            state[decisions.origin] = np.unique(decisions.queue, return_inverse=True)[1]
            self._state = state
            self._first = decisions, self._effects(decisions)
            amounts = self._first[1][:, :, 1] * decisions.mass.sum(axis=1)
            totals = np.array([np.bincount(state[decisions.origin], each) for each in amounts])
            bits = totals[0] + totals[1]
            self._allowed = tolerance * np.array([bits, bits, *totals[2:3], bits][: len(totals)])

    def __call__(self, decisions: Decisions) -> Flags:
        if self._model.on_lattice:
            return np.asarray(np.abs(decisions.relay @ _BEND) > _LATTICE_BEND)
        effects = self._first[1] if decisions is self._first[0] else self._effects(decisions)
        bends = np.abs(effects @ _BEND) * decisions.mass.sum(axis=1)
        return np.asarray((bends > self._allowed[:, self._state[decisions.origin]]).any(axis=0))

    def _effects(self, decisions: Decisions) -> Floats:
        """Roughly what each choice brings about: bits taken, bits sent, power, and aiming."""
        params, relay, scenario = self._model.params, decisions.relay, self._model.scenario
        offered = (1 - relay) * decisions.source_up[:, None]
        fits = seen_to_fit(decisions.queue, params.source_rate, params.buffer_size)
        taken = offered * (params.source_rate * fits)[:, None]
        sends = relay * (decisions.queue > 0)[:, None]
        if scenario.mode == "mixed":
            return np.stack([taken, sends * decisions.capacity])
        power = np.einsum("ijk,ijk->ij", decisions.powers, decisions.shares)
        few = scenario.power_levels is None and decisions.powers.shape[2] <= _FEW_POWERS
        powers, shares = decisions[-2:] if few else (power[..., None], np.ones((1, 1, 1)))
        gain = np.expm1(decisions.capacity * LN2) / params.relay_power
        bits = np.log1p(gain[..., None] * powers) / LN2
        spent = offered * params.source_power + sends * power
        effects = [taken, sends * (bits * shares).sum(axis=2), spent]
        if few:
            aimed = (self._aimed(decisions, bits) * shares).sum(axis=2)
            effects.append(sends * aimed * params.source_rate)
        return np.stack(effects)

    def _aimed(self, decisions: Decisions, bits: Floats) -> Flags:
        """Where the relay sends a number of bits that it sends over a whole range of capacities.

        It then aims at a queue length, often one beside a jump in the values, such as the empty
        buffer. Where that range begins matters more than the slight bend there shows.
        """
        same = _SAME_BITS * (1 + self._model.highest_rate)
        keys = bits + 2 * (1 + self._model.highest_rate) * self._state[decisions.origin, None, None]
        wide = np.diff(decisions.capacity)[..., None] > 100 * same
        flat = (np.abs(np.diff(bits, axis=1)) < same) & (bits[:, 1:] > 100 * same) & wide
        self._aims = np.union1d(self._aims, keys[:, 1:][flat])
        above = np.searchsorted(self._aims, keys)
        return np.asarray(np.minimum(self._aims[above] - keys, keys - self._aims[above - 1]) < same)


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


def _chance(relay: Floats, shares: Floats, row: int, point: int, branch: int) -> float:
    """Of the source, which is branch −1, or of one of the relay's powers."""
    sends = relay[row, point]
    return float(sends * shares[row, point, branch] if branch >= 0 else 1.0 - sends)


def _sweep(masses: Floats, queues: Floats) -> tuple[float, float, float, float]:
    """A linear density with the sum and the mean of two masses: its range, start and slope."""
    mass = masses[0] + masses[1]
    mean = (masses[0] * queues[0] + masses[1] * queues[1]) / mass
    low, high = min(queues[0], queues[1]), max(queues[0], queues[1])
    # A mean outside the middle third needs a shorter range, or the density would be negative.
    low, high = max(low, 3 * mean - 2 * high), min(high, 3 * mean - 2 * low)
    width = max(high - low, 1e-100)
    slope = 12 * mass * (mean - (low + high) / 2) / width**3
    return low, high, mass / width - slope * width / 2, slope


def _piece(sweep: tuple[float, ...], start: float, stop: float) -> tuple[float, float]:
    """The mass and the mean of the part of a sweep that lies between two queue lengths."""
    low, high, density, slope = sweep
    start, stop = max(start, low), min(stop, high)
    middle, width = (start + stop) / 2, max(stop - start, 0.0)
    height = max(density + slope * (middle - low), 1e-300)
    return height * width, min(max(middle + slope * width**2 / 12 / height, start), stop)


@lazily_compiled
def _accumulate(
    params: SlotParameters, grid: Grid, decisions: Decisions, stride: int, sums: _Sums
) -> None:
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
