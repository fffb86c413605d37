"""The cost of each choice of one relay, from the values of its optimum."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import GRID_ACCURACY, require_independent_slots
from relay_baselines.exact.engine.mixture import Plan
from relay_baselines.exact.engine.model import StepRegret
from relay_baselines.exact.engine.states import State, state_numbers, state_of
from relay_baselines.exact.models.banded import action_values as kernels
from relay_baselines.exact.models.banded.chain.grid import splittable
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.solving.iteration import Problem, best_plan
from relay_baselines.exact.models.banded.solving.optimum import optimal_plan, optimum_of, problem_of
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.dynamics.one_relay.slot import slot_parameters
from relay_gym.dynamics.outcome import Slots, outputs_of, pricing_of, reward_of
from relay_gym.scenario.limits import PRICES
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import specialised

_WIDEST_STEP = 1 / 32  # of a packet, between two states, as far as that is cheap
_MOST_MOVES = 1_500_000
_TABLE_TOLERANCE = GRID_ACCURACY / 2  # of the optimum's throughput
_ROUNDING = 1e-12  # of the same
_PANELS = 400
_HOPELESS = -1e3  # bits delivered: so few that every choice is better, and no cost is cut off


class QueueCosts(StepRegret):
    """The optimum may have been solved in a part of the buffer. That grows as the queue does."""

    def __init__(self, scenario: Scenario) -> None:
        require_independent_slots(scenario)
        self._scenario = scenario
        self._table = _table(scenario, None)

    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        table, queue = self._table, before[0]
        if queue > table.reach:
            table = self._grown(queue)
        cost = table.one(queue, fading, outcome)
        if cost < 0.0:
            return table.one_searched(queue, fading, outcome)
        return cost

    def of_slots(self, slots: Slots) -> Floats:
        costs, (before, fading, outputs, _) = np.empty(len(slots.before)), slots
        table = self._table
        longest, untold = table.many(before, fading, outputs, costs)
        if longest > table.reach:
            self._grown(longest)
            return self.of_slots(slots)
        if untold:
            table.search(before, fading, outputs, costs)
        return costs

    def gains(self, states: Floats) -> Floats:
        """By quadrature: the mean cost of any one outcome, plus the reward of that."""
        queues, place = np.unique(states[:, 0], return_inverse=True)
        fading, weights = self._table.quadrature
        queue = np.repeat(queues, len(weights))
        nothing = np.zeros(len(queue))
        outputs = outputs_of((nothing + _HOPELESS, nothing, nothing, nothing, queue, nothing))
        slots = Slots(queue[:, None], tuple(np.tile(fading, len(queues))), outputs, None)
        costs = self.of_slots(slots).reshape(len(queues), -1) @ weights / weights.sum()
        rewards = reward_of(self._table.values.pricing, _HOPELESS, 0.0, queues, 0.0)[0]
        return np.asarray(costs + rewards)[place]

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

    def __init__(self, scenario: Scenario, problem: Problem, plan: Plan, saturated: bool) -> None:
        model, size = problem.model, problem.model.params.buffer_size
        prices = dict(zip(PRICES, plan.prices.tolist(), strict=False))
        # Values that count by waste lack the part of a bit that was paid for on arrival.
        values = plan.values - problem.linear_values(0.0)
        pieces = kernels.pieces_of(model.grid, values, model.on_lattice)
        level = float(model.grid.levels[model.saturated]) if saturated else 0.0
        if saturated:
            line = np.array([[math.inf, 0.0, values[-1] / model.grid.levels[-1]]])
            pieces = line, np.zeros(1, np.uint32), 0.0
        params = slot_parameters(scenario) if saturated else model.params
        pricing, rounding = pricing_of(scenario)._replace(**prices), _ROUNDING * problem.scale
        self.values = kernels.Values(params, pricing, *pieces, level, rounding)
        self.reach = math.inf if saturated or size == scenario.buffer_size else size / 2
        self._model, self._scale = model, problem.scale
        self._plans = problem.plans(plan.prices, plan.values, np.ones(model.states))
        self._compile()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in ("values", "reach", "_model", "_scale", "_plans")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._compile()

    def _compile(self) -> None:
        row, matrix = np.zeros(2), np.zeros((2, 2))
        slot, slots = (0.0, (0.0,) * 3, (0.0,) * 6), (matrix, (row,) * 3, matrix, row)

        def bound(kernel: Any, given: tuple[Any, ...], examples: tuple[Any, ...]) -> Any:
            return functools.partial(specialised(kernel, *given, *examples), *given)

        values, powers = self.values, self._powers()
        self.many = bound(kernels.many_costs(values.params[:3]), (values, powers), slots)
        if self._model.scenario.mode != "power":
            self.one = bound(kernels.one_cost, (values,), slot)
            return
        self.one_searched = bound(kernels.one_searched_cost, (values, powers, self._plans), slot)
        self.search = bound(kernels.search_the_rest, (values, powers, self._plans), slots)
        self.one = self.one_searched
        if len(powers.corners):
            self.one = bound(kernels.one_power_cost, (values, powers), slot)

    def _powers(self) -> kernels.Powers:
        """A level may be best in a range narrower than a cell, so levels get no table."""
        model, rows_a_bit = self._model, kernels.ROWS_A_PACKET / self._model.params.source_rate
        rows = min(int(model.params.buffer_size * rows_a_bit) + 1, kernels.MOST_ROWS)
        rows *= model.scenario.mode == "power" and not model.scenario.power_levels
        corners = np.zeros((rows, kernels.COLUMNS, 4), np.float32)
        columns_a_bit = kernels.COLUMNS / max(segment.high for segment in model.segments)
        return kernels.Powers(corners, rows_a_bit, columns_a_bit, _TABLE_TOLERANCE * self._scale)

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
    if optimum.problem is None or optimum.plan is None:
        return _Table(scenario, *optimal_plan(problem_of(scenario, None).model, optimum), True)
    problem, plan = optimum.problem, optimum.plan
    model = problem.model if size is None else problem_of(scenario, size).model
    if size is not None or not model.on_lattice:
        model = _evenly_fine(model)
        guess = np.interp(model.grid.levels, problem.model.grid.levels, plan.values)
        prices = np.array([getattr(optimum.solution, name) for name in PRICES])
        problem = dataclasses.replace(problem, model=model, holding_price=0.0)
        plan = best_plan(problem, prices, guess if size is None else None)
    return _Table(scenario, problem, plan, False)


def _evenly_fine(model: QueueModel) -> QueueModel:
    """The optimum's grid is fine only where the optimum goes, and a learner goes everywhere."""
    while not model.on_lattice:
        wide = np.gradient(model.grid.levels) > 1.01 * _WIDEST_STEP * model.params.source_rate
        finer = model.split(wide & splittable(model.grid))
        if finer.states == model.states or finer.moves > _MOST_MOVES:
            break
        model = finer
    return model
