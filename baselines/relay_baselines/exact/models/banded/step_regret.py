"""The per-step regret of one relay: what the best choice is worth beside the one that was made.

It runs in every step of an env, so the optimum's values are laid out to be read in a few
nanoseconds, by compiled code.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.engine.model import GRID_ACCURACY, StepRegret
from relay_baselines.exact.models.banded.grid import Grid, QueueModel, splittable
from relay_baselines.exact.models.banded.iteration import GreedyPolicy, QueueMdp, best_policy
from relay_baselines.exact.models.banded.lookahead import Lookahead, best_relay_outcome
from relay_baselines.exact.models.banded.optimum import mdp_of, optimal_values, optimum_of
from relay_baselines.exact.relay_model import (
    State,
    require_independent_slots,
    state_numbers,
    state_of,
)
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.dynamics.one_relay.slot import POWER, SlotParameters, slot_parameters, transfer
from relay_gym.dynamics.outcome import Outcome, Pricing, Slots, outputs_of, pricing_of, reward_of
from relay_gym.scenario.limits import PRICES
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import specialised

_BUCKETS_A_PIECE, _CHUNK = 16, 256
_ROWS_A_PACKET, _COLUMNS, _MOST_ROWS = 16, 192, 8192
_UNKNOWN, _ROUGH = 0.0, -1.0  # in place of a cell's first corner, which is stored plus 1

_WIDEST_STEP = 1 / 32  # of a packet, between two states, as far as that is cheap
_MOST_MOVES = 1_500_000
_TABLE_TOLERANCE = GRID_ACCURACY / 2  # of the optimum's throughput
_ROUNDING = 1e-12  # of the same
_PANELS = 400
_HOPELESS = -1e3  # bits delivered: so few that every choice is better, and no regret is cut off

#: The source's SNR, the relay's, and the relay's capacity.
_Fading = tuple[float, float, float]
#: The `before`, `fading` and `outputs` of `Slots`.
_Batch = tuple[Floats, Sequence[Floats], Floats]


class Values(NamedTuple):
    """The value of a queue: a straight line on each piece of its range."""

    params: SlotParameters
    pricing: Pricing
    pieces: Floats  # a row for each: where it ends, its value at 0, and its slope
    buckets: NDArray[np.uint32]  # the piece in which each multiple of 1 / `per_bit` lies
    per_bit: float
    #: If it is not 0, the best choice is made with so many bits, since the queue never runs dry.
    saturated: float
    rounding: float  # a smaller regret is none


class Powers(NamedTuple):
    """What the relay's best power gains over silence, by cells of the queue and the capacity.

    Searching the powers takes as long as many steps of an env. So a cell is filled when it is first
    met, and interpolated from then on, unless that is off by more than `tolerance` in its middle.
    """

    corners: NDArray[np.float32]  # (rows, columns, 4)
    rows_a_bit: float
    columns_a_bit: float
    tolerance: float


def _empty_powers(mdp: QueueMdp) -> Powers:
    """A level may be best in a range narrower than a cell, so levels get no table."""
    model, rows_a_bit = mdp.model, _ROWS_A_PACKET / mdp.model.params.source_rate
    rows = min(int(model.params.buffer_size * rows_a_bit) + 1, _MOST_ROWS)
    rows *= model.scenario.mode == "power" and not model.scenario.power_levels
    corners = np.zeros((rows, _COLUMNS, 4), np.float32)
    columns_a_bit = _COLUMNS / max(segment.high for segment in model.segments)
    return Powers(corners, rows_a_bit, columns_a_bit, _TABLE_TOLERANCE * mdp.scale)


def _pieces_of(
    grid: Grid, values: Floats, on_lattice: bool
) -> tuple[Floats, NDArray[np.uint32], float]:
    """The `pieces`, `buckets` and `per_bit` of the function that `interpolate` gives."""
    levels = grid.levels
    if on_lattice:
        ends, slopes, at_zero = (levels[1:] + levels[:-1]) / 2, 0.0 * values, values
    else:
        # Each state has a piece that ends at it. Below a jump, the piece before ends just above it.
        slopes = np.append(0.0, np.diff(values) / np.diff(levels) * ~grid.jumps[:-1])
        ends, at_zero = (levels + grid.snap * grid.jumps)[:-1], values - slopes * levels
    count = _BUCKETS_A_PIECE * len(levels)
    per_bit = count / max(float(levels[-1]), grid.snap)
    buckets = np.searchsorted(ends, np.arange(count + 1) / per_bit * (1 - 1e-12))
    return np.stack([np.append(ends, math.inf), at_zero, slopes], 1), buckets.astype("u4"), per_bit


def value(values: Values, queue: float) -> float:
    place, last = queue * values.per_bit, len(values.buckets) - 1.0
    piece = np.uint64(values.buckets[np.uint64(np.int64(place if place < last else last))])
    while queue > values.pieces[piece, 0]:
        piece += np.uint64(1)
    return values.pieces[piece, 1] + values.pieces[piece, 2] * queue


def _reward(values: Values, outcome: Outcome) -> float:
    return reward_of(values.pricing, outcome[0], outcome[1], outcome[4], outcome[5])[0]


def _worth(values: Values, outcome: Outcome) -> float:
    return _reward(values, outcome) + value(values, outcome[4])


def _searched(values: Values, rule: Lookahead, queue: float, capacity: float) -> float:
    silent = _worth(values, (0.0, 0.0, 0.0, 0.0, queue, 0.0))
    return max(_worth(values, best_relay_outcome(rule, capacity, queue)) - silent, 0.0)


def _tabled(powers: Powers, queue: float, capacity: float) -> float:
    """The gain of the best power, or less than 0 if the table does not tell it."""
    down, across = queue * powers.rows_a_bit, capacity * powers.columns_a_bit
    if down >= len(powers.corners) or across >= _COLUMNS:
        return _ROUGH
    row, column, corners = np.uint64(int(down)), np.uint64(int(across)), powers.corners
    down, across = down - int(down), across - int(across)
    first = corners[row, column, 0] - 1.0
    near = first + across * (corners[row, column, 1] - first)
    far = corners[row, column, 2] + across * (corners[row, column, 3] - corners[row, column, 2])
    return 0.0 if queue == 0.0 else _ROUGH if first < 0.0 else near + down * (far - near)


def _filled(
    values: Values, powers: Powers, rule: Lookahead, queue: float, capacity: float
) -> float:
    """The gain that `_tabled` did not tell. If its cell is new, it is filled first."""
    row, column = int(queue * powers.rows_a_bit), int(capacity * powers.columns_a_bit)
    corners, first, total = powers.corners, 0.0, 0.0
    mark = corners[row, column, 0] if row < len(corners) and column < _COLUMNS else _ROUGH
    if mark > 0.0:  # another slot has filled it since
        return _tabled(powers, queue, capacity)
    new = mark == _UNKNOWN
    for point in range(0 if new else 5, 6):  # the corners, the middle, and the one asked for
        down, across = (point // 2 * 1.0, point % 2 * 1.0) if point < 4 else (0.5, 0.5)
        at = (row + down) / powers.rows_a_bit, (column + across) / powers.columns_a_bit
        at = (min(at[0], values.params.buffer_size), at[1]) if point < 5 else (queue, capacity)
        gain = _searched(values, rule, at[0], at[1])
        if point == 0:
            first = gain
        elif point < 4:
            corners[row, column, point], total = gain, total + gain
        elif point == 4:  # the first corner comes last, since another thread may be reading
            smooth = abs((first + total) / 4 - gain) <= powers.tolerance
            corners[row, column, 0] = first + 1.0 if smooth else _ROUGH
            if smooth:
                return _tabled(powers, queue, capacity)
    return gain


def _asked(values: Values, queue: float) -> float:
    return values.saturated if values.saturated else queue


def _options(
    values: Values, params: SlotParameters, queue: float, fading: _Fading, outcome: Outcome
) -> tuple[float, ...]:
    """The reward and the next queue: of the source, of the relay, and of the choice that was made.

    In power mode this relay is silent.
    """
    (source_snr, relay_snr, capacity), asked = fading, _asked(values, queue)
    up = source_snr >= params.source_threshold, relay_snr >= params.relay_threshold
    source = transfer(params, asked, up[0], up[1], 0.0, capacity, False, 0.0)
    relay = (0.0, 0.0, 0.0, 0.0, asked, 0.0)
    if params.mode != POWER:
        relay = transfer(params, asked, up[0], up[1], 0.0, capacity, True, 0.0)
    rewards = _reward(values, source), _reward(values, relay), _reward(values, outcome)
    return rewards[0], source[4], rewards[1], relay[4], rewards[2], outcome[4] + (asked - queue)


def _regret(values: Values, options: Floats | Sequence[float], gain: float) -> float:
    """`gain` is that of the best power over silence."""
    source = options[0] + value(values, options[1])
    relay = options[2] + value(values, options[3]) + gain
    lost = (source if source > relay else relay) - (options[4] + value(values, options[5]))
    return lost if lost > values.rounding else 0.0


def _one_regret(values: Values, queue: float, fading: _Fading, outcome: Outcome) -> float:
    """In fixed and mixed modes."""
    return _regret(values, _options(values, values.params, queue, fading, outcome), 0.0)


def _one_power_regret(
    values: Values, powers: Powers, queue: float, fading: _Fading, outcome: Outcome
) -> float:
    """Less than 0 if the table does not tell it."""
    gain = _tabled(powers, _asked(values, queue), fading[2])
    options = _options(values, values.params, queue, fading, outcome)
    return _regret(values, options, gain) if gain >= 0.0 else gain


def _one_searched_regret(
    values: Values, powers: Powers, rule: Lookahead, queue: float, fading: _Fading, outcome: Outcome
) -> float:
    gain = _filled(values, powers, rule, _asked(values, queue), fading[2])
    return _regret(values, _options(values, values.params, queue, fading, outcome), gain)


def _made(outputs: Floats, lane: int | np.uint64) -> Outcome:
    """As far as the reward and the next queue need it."""
    return outputs[0, lane], outputs[1, lane], 0.0, 0.0, outputs[3, lane], outputs[4, lane]


@functools.cache
def _many_regrets(variant: tuple[int, bool, bool]) -> Callable[..., tuple[float, bool]]:
    """For the numbers of `params` that are compiled in, so that the first loop is vectorised."""

    def fill(values: Values, powers: Powers, slots: _Batch, regrets: Floats) -> tuple[float, bool]:
        """Returns the longest queue, and whether the table of powers left any regret untold."""
        (states, (source, relay, capacity), outputs), count = slots, len(regrets)
        assert states.strides[0] == outputs.strides[1] == 8
        assert source.strides[0] == relay.strides[0] == capacity.strides[0] == 8
        params, queues = SlotParameters(*(variant + values.params[3:])), states.ravel()
        options, longest, untold = np.empty((6, _CHUNK)), 0.0, False
        for start in range(0, count, _CHUNK):
            size, first = min(_CHUNK, count - start), np.uint64(start)
            for at in range(size):
                lane = first + np.uint64(at)
                made = _made(outputs, lane)
                links = source[lane], relay[lane], capacity[lane]
                found = _options(values, params, queues[lane], links, made)
                options[0, at], options[1, at], options[2, at] = found[:3]
                options[3, at], options[4, at], options[5, at] = found[3:]
            for at in range(size):
                lane, gain = first + np.uint64(at), 0.0
                if params.mode == POWER:
                    gain = _tabled(powers, _asked(values, queues[lane]), capacity[lane])
                regrets[lane] = _regret(values, options[:, at], gain) if gain >= 0.0 else gain
                untold |= gain < 0.0
                longest = queues[lane] if queues[lane] > longest else longest
        return longest, untold

    return fill


def _search_the_rest(
    values: Values, powers: Powers, rule: Lookahead, slots: _Batch, regrets: Floats
) -> None:
    """Mend the regrets that `_many_regrets` left below 0."""
    states, fading, outputs = slots
    for lane in range(len(regrets)):
        if regrets[lane] < 0.0:
            made = _made(outputs, lane)
            links = fading[0][lane], fading[1][lane], fading[2][lane]
            regrets[lane] = _one_searched_regret(values, powers, rule, states[lane, 0], links, made)


class QueueRegret(StepRegret):
    """The optimum may have been solved in a part of the buffer. That grows as the queue does."""

    def __init__(self, scenario: Scenario) -> None:
        require_independent_slots(scenario)
        self._scenario = scenario
        self._table = _table(scenario, None)

    def of_slot(
        self, before: Sequence[float], fading: _Fading, outcome: Outcome, after: Sequence[float]
    ) -> float:
        table, queue = self._table, before[0]
        if queue > table.reach:
            table = self._grown(queue)
        regret = table.one(queue, fading, outcome)
        if regret < 0.0:
            return table.one_searched(queue, fading, outcome)
        return regret

    def of_slots(self, slots: Slots) -> Floats:
        regrets, table = np.empty(len(slots.before)), self._table
        longest, untold = table.many(slots[:3], regrets)
        if longest > table.reach:
            self._grown(longest)
            return self.of_slots(slots)
        if untold:
            table.search(slots[:3], regrets)
        return regrets

    def gains(self, states: Floats) -> Floats:
        """By quadrature: the mean regret of any one outcome, plus the reward of that."""
        queues, place = np.unique(states[:, 0], return_inverse=True)
        fading, weights = self._table.quadrature
        queue = np.repeat(queues, len(weights))
        nothing = np.zeros(len(queue))
        outputs = outputs_of((nothing + _HOPELESS, nothing, nothing, nothing, queue, nothing))
        slots = Slots(queue[:, None], tuple(np.tile(fading, len(queues))), outputs, queue[:, None])
        regrets = self.of_slots(slots).reshape(len(queues), -1) @ weights / weights.sum()
        rewards = reward_of(self._table.values.pricing, _HOPELESS, 0.0, queues, 0.0)[0]
        return np.asarray(regrets + rewards)[place]

    def stranded(self, slots: Slots) -> Floats:
        values = self._table.values
        return (slots.after - slots.before)[:, 0] * values.pieces[0, 2] * bool(values.saturated)

    def states(self, slots: Slots) -> Indices:
        params, (source, relay, _) = self._table.values.params, slots.fading
        up = source >= params.source_threshold, relay >= params.relay_threshold
        return state_numbers(self._scenario, slots.before[:, 0], *up)

    def describe(self, state: int, unbounded: bool) -> State:
        return state_of(state, unbounded)

    def _grown(self, queue: float) -> "_Table":
        size = self._table.values.params.buffer_size
        while size < 2 * queue:
            size *= 4
        self._table = _table(self._scenario, min(size, self._scenario.buffer_size or math.inf))
        return self._table


class _Table:
    """The optimal values in one buffer. They hold for a queue of up to `reach` bits."""

    def __init__(self, mdp: QueueMdp, policy: GreedyPolicy, saturated: bool) -> None:
        self._given, self._model = (mdp, policy, saturated), mdp.model
        model, scenario, size = mdp.model, mdp.model.scenario, mdp.model.params.buffer_size
        prices = dict(zip(PRICES, policy.prices.tolist(), strict=False))
        # Values that count by waste lack the part of a bit that was paid for on arrival.
        values = policy.values - mdp.linear_values(0.0)
        pieces = _pieces_of(model.grid, values, model.on_lattice)
        level = float(model.grid.levels[model.saturated]) if saturated else 0.0
        if saturated:
            line = np.array([[math.inf, 0.0, values[-1] / model.grid.levels[-1]]])
            pieces = line, np.zeros(1, np.uint32), 0.0
        params = slot_parameters(scenario) if saturated else model.params
        pricing, rounding = pricing_of(scenario)._replace(**prices), _ROUNDING * mdp.scale
        self.values = Values(params, pricing, *pieces, level, rounding)
        self.reach = math.inf if saturated or size == scenario.buffer_size else size / 2
        self._compile(_empty_powers(mdp), mdp.greedy(policy.prices, policy.values))

    def __reduce__(self) -> tuple[object, ...]:
        """Compiled code does not pickle, so a copy is made anew."""
        return _Table, self._given

    def _compile(self, powers: Powers, rule: Lookahead) -> None:
        row, matrix = np.zeros(2), np.zeros((2, 2))
        slot, slots = (0.0, (0.0,) * 3, (0.0,) * 6), ((matrix, (row,) * 3, matrix), row)

        def bound(
            kernel: Callable[..., object], given: tuple[object, ...], examples: tuple[object, ...]
        ) -> Callable[..., Any]:
            return functools.partial(specialised(kernel, *given, *examples), *given)

        values = self.values
        self.many = bound(_many_regrets(values.params[:3]), (values, powers), slots)
        if self._model.scenario.mode != "power":
            self.one = bound(_one_regret, (values,), slot)
            return
        self.one_searched = bound(_one_searched_regret, (values, powers, rule), slot)
        self.search = bound(_search_the_rest, (values, powers, rule), slots)
        self.one = self.one_searched
        if len(powers.corners):
            self.one = bound(_one_power_regret, (values, powers), slot)

    @functools.cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Points of the fading, with a row for each field of a `Block`, and their weights."""
        model = self._model if self._model.on_lattice else self._model.with_panels(_PANELS)
        panels = model.panels
        capacity = (panels.capacity[:, :2] + panels.capacity[:, 1:]).ravel() / 2
        source, relay = (np.repeat(np.where(up, math.inf, 0.0), 2) for up in panels[1:3])
        return np.array([source, relay, capacity]), panels.mass.reshape(-1, 2).sum(axis=1)


@per_scenario
def _table(scenario: Scenario, size: float | None) -> _Table:
    """In a buffer of `size` bits, or in the one in which the optimum was found."""
    optimum = optimum_of(scenario)
    if optimum.mdp is None or optimum.greedy is None:
        return _Table(*optimal_values(mdp_of(scenario, None).model, optimum), True)
    mdp, policy = optimum.mdp, optimum.greedy
    model = mdp.model if size is None else mdp_of(scenario, size).model
    if size is not None or not model.on_lattice:
        model = _evenly_fine(model)
        guess = np.interp(model.grid.levels, mdp.model.grid.levels, policy.values)
        prices = np.array([getattr(optimum.solution, name) for name in PRICES])
        mdp = dataclasses.replace(mdp, model=model, holding_price=0.0)
        policy = best_policy(mdp, prices, guess if size is None else None)
    return _Table(mdp, policy, False)


def _evenly_fine(model: QueueModel) -> QueueModel:
    """The optimum's grid is fine only where the optimum goes, and a learner goes everywhere."""
    while not model.on_lattice:
        wide = np.gradient(model.grid.levels) > 1.01 * _WIDEST_STEP * model.params.source_rate
        finer = model.split(wide & splittable(model.grid))
        if finer.states == model.states or finer.moves > _MOST_MOVES:
            break
        model = finer
    return model
