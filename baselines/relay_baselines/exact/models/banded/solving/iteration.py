"""The best policy at given prices, by policy iteration."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import GRID_ACCURACY
from relay_baselines.exact.engine.markov import Equations, long_run, mean_change
from relay_baselines.exact.engine.mixture import Plan
from relay_baselines.exact.models.banded.chain.decisions import Decisions, decide
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.chain.moves import Chain, chain_of
from relay_baselines.exact.models.banded.lookahead import Plans, gain, priced
from relay_baselines.exact.models.banded.scoring.unlimited import saturated, saturated_errors
from relay_baselines.exact.reading.choices import Reader
from relay_gym.channels.feed import MAX_CAPACITY
from relay_gym.dynamics.one_relay.spaces import RelayActions, observations_of
from relay_gym.dynamics.outcome import reward_of
from relay_gym.metrics import Means, full_rate
from relay_gym.support import Floats

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Problem:
    """A model to solve.

    Attributes:
        scale: About the optimum's throughput.
        tolerance: The share of it to which policy iteration converges, and panels are resolved.
        holding_price: On a grid, a minute price on each bit in the queue.
        emptying_bonus: What a slot that empties the buffer earns on top.
    """

    model: QueueModel
    scale: float
    tolerance: float = 1e-11
    holding_price: float = 0.0
    emptying_bonus: float = 0.0

    @property
    def waste_cost(self) -> float:
        """τ_0 where outages are rare: a throughput of 1 − 1e-15 has no digits left to compare."""
        full = full_rate(self.model.scenario)
        return full if self.model.on_lattice and self.scale > full / 2 else 0.0

    def earned(self, plan: Plan) -> float:
        extra = self.emptying_bonus * plan.emptying - self.holding_price * plan.means.queue
        return float(gain(self.waste_cost, plan.means.delivered, plan.means.wasted) + extra)

    def reward(self, means: Means, prices: Floats) -> Any:
        earned = gain(self.waste_cost, means.delivered, means.wasted)
        return priced(self.model.pricing, prices, earned, means.delivered, means.queue, means.power)

    def rewards(self, chain: Chain, prices: Floats) -> Floats:
        return np.asarray(self.reward(chain.means, prices) + prices[3] * chain.moves.to_first)

    def costs(self, means: Means) -> tuple[float, float]:
        _, delay, power, _ = reward_of(
            self.model.pricing, means.delivered, 0.0, means.queue, means.power
        )
        return delay, power

    def plans(self, prices: Any, values: Any, odds: Any, ceiling: float = math.inf) -> Plans:
        """The parameters of a rule that follows plans with these prices and values by its odds."""
        plans = self._plans(prices, values, odds, ceiling)
        if self.model.scenario.mode != "power":
            return plans
        rows = zip(plans.prices, plans.values, strict=True)
        return plans._replace(source_below=np.array([self._source_below(*row) for row in rows]))

    def _plans(self, prices: Any, values: Any, odds: Any, ceiling: float) -> Plans:
        scenario, model = self.model.scenario, self.model
        return Plans(
            model.params,
            model.pricing,
            model.grid,
            self.waste_cost,
            scenario.max_delay is not None or scenario.buffer_size is None,
            min(ceiling, float(model.params.buffer_size)),
            RelayActions(scenario).powers[1:].copy() if scenario.power_levels else np.empty(0),
            *(np.array(rows, ndmin=2) for rows in (prices, values, odds, odds)),
        )

    def _source_below(self, prices: Floats, values: Floats) -> Floats:
        """By bisection, since a better channel never makes the relay the worse choice."""
        read, levels = self.greedy(prices, values), self.model.grid.levels
        low, high = np.zeros_like(levels), np.full_like(levels, 2 * MAX_CAPACITY)
        for _ in range(32):
            middle = (low + high) / 2
            relay = read(observations_of(self.model.scenario, True, True, middle, levels)).relay > 0
            low, high = np.where(relay, low, middle), np.where(relay, middle, high)
        return low

    def greedy(self, prices: Floats, values: Floats) -> Reader:
        """One plan, to be asked in the model's own states."""
        return self._plans(prices, values, np.ones(self.model.states), math.inf).choices

    def decisions(self, prices: Floats, values: Floats) -> Decisions:
        return decide(self.greedy(prices, values), self.model, 10 * self.tolerance)

    def chain(self, prices: Floats, values: Floats) -> Chain:
        return chain_of(self.model, self.decisions(prices, values))

    def plan(self, prices: Floats, values: Floats, chain: Chain, bound: float = math.inf) -> Plan:
        occupancy = long_run(chain.moves, self.model.start(0.0)).occupancy
        emptying = float(occupancy @ chain.moves.to_first)
        return Plan(prices, values, occupancy, chain.means.under(occupancy), bound, emptying)

    def linear_values(self, bit_value: float) -> Floats:
        """Values at which each queued bit is worth `bit_value` delivered ones."""
        # Counting by waste already pays for a part of each bit as it arrives.
        paid = self.waste_cost / self.model.params.source_rate
        return np.asarray((bit_value - paid) * self.model.grid.levels)


def best_plan(problem: Problem, prices: Floats, values: Floats | None = None) -> Plan:
    """The plan that earns most at these prices of delay and power, from a guess at its `values`."""
    model, tolerance = problem.model, problem.tolerance
    size = model.params.buffer_size
    values = problem.linear_values(0.5) if values is None else values
    discount = model.discount(problem.scale)
    prices = np.append(prices[:2], [problem.holding_price, problem.emptying_bonus])
    earned, history, anchor = None, [], int(np.abs(values).argmin())
    for _ in range(_MAX_ITERATIONS):
        chain = problem.chain(prices, values)
        rewards = problem.rewards(chain, prices)
        # Whatever the values, no policy's mean reward exceeds the largest of these.
        attainable = rewards + mean_change(chain.moves, values)
        if earned is not None:
            improvement = attainable - earned - discount * values
            noise = 1e-14 * np.abs(values) * chain.moves.entries.sum(axis=1)
            magnitude = abs(earned) if problem.waste_cost else problem.scale
            if (improvement <= tolerance * magnitude + noise).all():
                break
            history.append((improvement.max() / problem.scale, earned / problem.scale))
            if model.on_lattice:
                # In a large buffer most choices tie to within rounding. A minute price on the
                # queue breaks such ties toward the shorter delay.
                prices = np.append(prices[:2], [10 * tolerance * magnitude / size, 0.0])
                rewards = problem.rewards(chain, prices)
            elif _circles(history):
                break
        equations = Equations(chain.moves, discount, anchor)
        (earned, values), anchor = equations.solve(rewards), equations.anchor
    else:
        chain = problem.chain(prices, values)
        attainable = problem.rewards(chain, prices) + mean_change(chain.moves, values)
    bound = problem.waste_cost + (attainable + prices[2] * size).max()
    return problem.plan(prices, values, chain, float(bound))


def _circles(history: list[tuple[float, float]]) -> bool:
    """Whether the relative (gap to the bound, gain) of each round on a grid has stopped improving.

    The quadrature moves with the policy, which can then circle near the best. Where almost no bits
    arrive, rounding keeps the gap large.
    """
    gaps, gains = np.array(history).T
    rounds = 2 if gaps[-1] < GRID_ACCURACY / 2 else 10
    if len(gaps) <= rounds or gaps[-1] < 0.9 * gaps[:-rounds].min():
        return False
    return bool(gains[-1] < gains[:-rounds].max() + GRID_ACCURACY / 100)


def saturated_plan(problem: Problem, bit_value: float, power_price: float) -> Plan:
    """The best plan for a queue that never runs dry, if a queued bit is worth `bit_value`."""
    model = problem.model
    prices, values = np.array([0.0, power_price, 0.0, 0.0]), problem.linear_values(bit_value)
    read = problem.greedy(prices, values)
    decisions, means = saturated(read, model, model.grid.levels[model.saturated])
    bound = means.delivered + bit_value * means.drift - power_price * problem.costs(means)[1]
    errors = saturated_errors(model, decisions)
    return Plan(prices, values, np.ones(model.states), means, bound, errors=errors)
