"""The optimum: found on one grid, checked on a finer one, and fitted to the real fading."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.correlated.advantage import Advantage, advantage_of
from relay_baselines.exact.correlated.iteration import Problem, Values
from relay_baselines.exact.correlated.links import grid_of
from relay_baselines.exact.correlated.long_run import run_of
from relay_baselines.exact.correlated.moves import FINENESS, moves_of
from relay_baselines.exact.correlated.policy import Informed, Plans, plans_at
from relay_baselines.exact.correlated.reach import require_solvable
from relay_baselines.exact.correlated.scoring import behaviour_of
from relay_baselines.exact.finite.errors import GRID_ACCURACY, NotExact
from relay_baselines.exact.finite.krylov import one_thread
from relay_baselines.exact.finite.mixture import Plan, best_mixture
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.metrics import Means, full_rate
from relay_gym.support import Floats, progress

_TOLERANCE, _ROUNDING = 3e-5, 1e-10
_LEAST_ERROR = 1e-4  # of the bound, on the scale of the problem
_SLACK_COST = 2e-4  # of the throughput: what staying short of the limit may cost
_MOST_SCORES = 12
_REACH = 8.0  # how far the two plans may be carried beyond each other


class Optimum(NamedTuple):
    plans: Plans
    metrics: Metrics
    price: float
    advantage: Advantage  # at that price
    most_throughput: float


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    """For a scenario that shows both SNRs."""
    require_solvable(scenario)
    with progress.work("Solving"), one_thread():
        search = _Search(scenario)
        plans, metrics, price = search.best()
        progress.stage(1.0)
        problem, rough = search.problem, search.values_at(price)
        finer = problem._replace(grid=grid_of(scenario, FINENESS[1]))
        nodes = (link.nodes for link in finer.grid[:2])
        values = finer.best_values(price, problem.ahead_at(rough, *nodes))
    margin = 2 * abs(values.most - rough.most) + _LEAST_ERROR * problem.scale
    most = min(values.most + margin * (scenario.correlation > 0), search.ceiling)
    advantage = advantage_of(finer, values, problem)
    return Optimum(plans, metrics, price, advantage, max(most, metrics.throughput))


class _Search:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._limit = scenario, scenario.max_delay or 0.0
        self.ceiling = unlimited_optimum(scenario)[0].throughput
        scale = max(min(self.ceiling, full_rate(scenario) - self.ceiling), 1e-14)
        grid = grid_of(scenario, FINENESS[0])
        self.problem = Problem(moves_of(scenario), grid, self._limit, scale)
        self._found: dict[float, Values] = {}

    def values_at(self, price: float) -> Values:
        if price not in self._found:
            near = min(self._found, key=lambda other: abs(other - price), default=None)
            ahead = None if near is None else self._found[near].ahead
            self._found[price] = self.problem.best_values(price, ahead)
        return self._found[price]

    def best(self) -> tuple[Plans, Metrics, float]:
        """The plans, what they achieve, and the price of delay."""
        price, slow, quick = self._around(self._limit)
        if slow is None:
            table = self._advantage(quick)
            metrics = self._scored(plans := plans_at(table, table, 0.0))
            if not self._limit or self._real_excess(metrics) <= _ROUNDING:
                return plans, metrics, price
            slow, quick = quick, self._around(0.97 * self._limit * (1 + self._excess(quick)))[2]
        return *self._fitted(slow, quick, price), price

    def _around(self, limit: float) -> tuple[float, Plan | None, Plan]:
        """The price of a limit, and the nearest plans on either side of it, on the first grid."""
        first = self._plan(np.array([0.3 / limit**2 if limit else 0.0]))
        if not limit:
            return 0.0, None, first
        rate, scenario = full_rate(self._scenario), self._scenario

        def terms(plan: Plan) -> tuple[float, float]:
            """A small outage has more digits than the throughput."""
            means = plan.means
            earned = -rate * means.wasted if self.ceiling > rate / 2 else means.delivered
            return earned, means.queue - limit * means.delivered

        idle = Plan(np.zeros(1), first.values, first.occupancy, Means._make([0.0] * 6 + [1.0]))
        tolerance = _TOLERANCE if scenario.correlation else _ROUNDING
        scales = np.array([limit * self.ceiling])
        mixture = best_mixture([idle, first], terms, self._plan, scales, tolerance)
        by_price = sorted(mixture.responses, key=lambda plan: plan.prices[0])
        slow = [plan for plan in by_price if terms(plan)[1] > 0]
        quick = [plan for plan in by_price if terms(plan)[1] <= 0 < plan.means.delivered]
        if not quick:
            raise _unkept()
        return float(mixture.prices[0]), slow[-1] if slow else None, quick[0]

    def _plan(self, prices: Floats, near: Any = None) -> Plan:
        progress.stage(0.6 * (1 - 0.8 ** (len(self._found) + 1)))
        values, (moves, grid, *_) = self.values_at(float(prices[0])), self.problem
        from_empty = moves._replace(start=np.eye(1, len(moves.start))[0])
        means = run_of(from_empty, grid, values.odds, None, _TOLERANCE / 100).means
        progress.pulse(1.0)
        return Plan(prices, np.empty(0), np.empty(0), means, values.most)

    def _excess(self, plan: Plan) -> float:
        return float(plan.means.queue / max(self._limit * plan.means.delivered, 1e-300) - 1)

    def _real_excess(self, metrics: Metrics) -> float:
        return (1 + metrics.excess(self._scenario)["delay"]) * (1 + metrics.error) - 1

    def _advantage(self, plan: Plan) -> Advantage:
        return advantage_of(self.problem, self._found[float(plan.prices[0])], self.problem)

    def _scored(self, plans: Plans) -> Metrics:
        progress.stage(0.6)
        return behaviour_of(Informed(self._scenario, plans), self._scenario, None).metrics

    def _fitted(self, slow: Plan, quick: Plan, price: float) -> tuple[Plans, Metrics]:
        """Mix the two so that the delay, with its error, just keeps the limit: by secants."""
        tables, kept = (self._advantage(slow), self._advantage(quick)), []
        reach, slack = 0.0, _ROUNDING
        if self._scenario.correlation:  # a delay that is lower by 1% costs price × limit percent
            reach, slack = _REACH, _SLACK_COST / max(price * self._limit, 0.1)
        slope = self._excess(quick) - self._excess(slow)
        haste, over = 0.0, self._excess(slow) + bool(reach) * GRID_ACCURACY / 2
        for count in range(_MOST_SCORES):
            step = float(np.clip(haste - (over + slack / 2) / slope, -reach, 1 + reach)) - haste
            if count and not step:
                break
            haste, before = haste + step, over
            metrics = self._scored(plans := plans_at(*tables, haste))
            over = self._real_excess(metrics)
            kept.extend([(plans, metrics)] * (over <= _ROUNDING / 10))
            if kept and (-max(slack, metrics.error / 2) <= over <= _ROUNDING / 10):
                break
            if count and (over - before) / step < 0:
                slope = (over - before) / step
        if not kept:
            raise _unkept()
        return max(kept, key=lambda each: each[1].throughput)


def _unkept() -> NotExact:
    return NotExact.because(
        "no policy was found that keeps max_delay and delivers anything: give a greater one"
    )
