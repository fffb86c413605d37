"""The price of a delay limit, and the best plans near it, on the first grid."""

import math
from typing import Any

import numpy as np

from relay_baselines.exact.engine.mixture import Plan, best_mixture
from relay_baselines.exact.models.correlated.advantage import Advantage, advantage_of
from relay_baselines.exact.models.correlated.iteration import Problem, Values
from relay_baselines.exact.models.correlated.links import grid_of
from relay_baselines.exact.models.correlated.long_run import run_of
from relay_baselines.exact.models.correlated.moves import count_states, moves_of
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Scenario
from relay_gym.metrics import Means, full_rate
from relay_gym.support import Floats, progress

_TOLERANCE, _WITHOUT_MEMORY = 3e-5, 1e-10
_LARGE = 50_000  # states


class Search:
    """`ceiling` is the optimum of an unlimited buffer."""

    def __init__(self, scenario: Scenario, fineness: float) -> None:
        self.scenario, self.limit = scenario, scenario.max_delay or 0.0
        self.ceiling = unlimited_optimum(scenario)[0].throughput
        scale = max(min(self.ceiling, full_rate(scenario) - self.ceiling), 1e-14)
        self.problem = Problem(moves_of(scenario), grid_of(scenario, fineness), self.limit, scale)
        self._fineness = fineness
        self._values: dict[float, Values] = {}
        self._plans: dict[float, Plan] = {}

    def price(self) -> float:
        if not self.limit:
            return 0.0
        plans = self._first_plans()
        first = plans[0]
        idle = Plan(np.zeros(1), first.values, first.occupancy, Means._make([0.0] * 6 + [1.0]))
        scales = np.array([self.limit * self.ceiling])
        tolerance = _TOLERANCE if self.scenario.correlation else _WITHOUT_MEMORY
        mixture = best_mixture([idle, *plans], self._terms, self._respond, scales, tolerance)
        return float(mixture.prices[0])

    def _first_plans(self) -> list[Plan]:
        """A large problem starts on either side of the price of a smaller one, as far prices are
        slow to solve for."""
        scenario, moves = self.scenario, self.problem.moves
        size = count_states(scenario, moves, self._fineness)
        room = scenario.source_rate * math.ceil(6 + 3 * self.limit)
        if size < _LARGE or room > moves.levels[-1] / 2:
            return [self.plan_at(0.3 / self.limit**2)]
        price = Search(scenario.replace(buffer_size=room, initial_queue=0), self._fineness).price()
        plans = [self.plan_at(price)]
        too_slow = self._terms(plans[0])[1] > 0
        for step in 1.05, 1.2, 2, 8:
            if not price or (self._terms(plans[-1])[1] > 0) != too_slow:
                break
            plans.append(self.plan_at(price := price * (step if too_slow else 1 / step)))
        return plans

    def excesses(self) -> dict[float, float]:
        """By rising price: the share by which each plan that delivers anything passes the limit."""
        means = {price: self._plans[price].means for price in sorted(self._plans)}
        moving = {price: each for price, each in means.items() if each.delivered > 0}
        return {price: x.queue / (self.limit * x.delivered) - 1 for price, x in moving.items()}

    def values_at(self, price: float) -> Values:
        if price not in self._values:
            near = min(self._values, key=lambda other: abs(other - price), default=None)
            ahead = None if near is None else self._values[near].ahead
            self._values[price] = self.problem.best_values(price, ahead)
        return self._values[price]

    def advantage_at(self, price: float) -> Advantage:
        return advantage_of(self.problem, self.values_at(price))

    def plan_at(self, price: float) -> Plan:
        progress.stage(0.6 * (1 - 0.8 ** (len(self._plans) + 1)))
        values, (moves, grid, *_) = self.values_at(price), self.problem
        from_empty = moves._replace(start=np.eye(1, len(moves.start))[0])
        means = run_of(from_empty, grid, values.odds, None, _TOLERANCE / 100).means
        progress.pulse(1.0)
        self._plans[price] = Plan(np.array([price]), np.empty(0), np.empty(0), means, values.most)
        return self._plans[price]

    def _respond(self, prices: Floats, near: Any) -> Plan:
        return self.plan_at(float(prices[0]))

    def _terms(self, plan: Plan) -> tuple[float, float]:
        """A small outage has more digits than the throughput."""
        means, rate = plan.means, full_rate(self.scenario)
        earned = -rate * means.wasted if self.ceiling > rate / 2 else means.delivered
        return earned, means.queue - self.limit * means.delivered
