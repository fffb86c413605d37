"""The best policy at given prices, by policy iteration."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from relay_baselines.exact.chain import Chain, Means, chain_of
from relay_baselines.exact.decisions import Reader, decide
from relay_baselines.exact.evaluation import saturated
from relay_baselines.exact.lookahead import Plans, gain, lookahead_rule, priced
from relay_baselines.exact.markov import long_run, mean_change, relative_values
from relay_baselines.exact.model import GRID_ACCURACY, Model
from relay_baselines.exact.readers import reader_of
from relay_gym.metrics import full_rate
from relay_gym.policy import RulePolicy
from relay_gym.slot import score
from relay_gym.spaces import Actions, Floats

_MAX_ITERATIONS = 200
_DISCOUNT = 1e-12


@dataclass(frozen=True)
class Plan:
    """A deterministic policy, given by the prices and values that it looks ahead with."""

    prices: Floats  # for delay, for power, and for holding a bit
    values: Floats
    occupancy: Floats
    means: Means
    #: No policy earns more at these prices, and so none that keeps the limits has more throughput.
    bound: float = math.inf


@dataclass(frozen=True)
class Problem:
    """A model, and the throughput of the paper's unlimited optimum, which sets its scale."""

    model: Model
    scale: float

    @property
    def exact(self) -> bool:
        return self.model.scenario.mode == "fixed"

    @property
    def waste_cost(self) -> float:
        """τ_0 where outages are rare: a throughput of 1 − 1e-15 has no digits left to compare."""
        full = full_rate(self.model.scenario)
        return full if self.exact and self.scale > full / 2 else 0.0

    def earned(self, means: Means) -> Any:
        return gain(self.waste_cost, means.delivered, means.wasted)

    def reward(self, means: Means, prices: Floats) -> Any:
        link = self.model.link
        return priced(link, prices, self.earned(means), means.delivered, means.queue, means.power)

    def costs(self, means: Means) -> tuple[float, float]:
        _, delay, power, _ = score(self.model.link, means.delivered, 0.0, means.queue, means.power)
        return delay, power

    def policy(self, prices: Any, values: Any, odds: Any, ceiling: float = math.inf) -> RulePolicy:
        """The policy that follows plans with these prices and values, each with its odds."""
        scenario, model = self.model.scenario, self.model
        plans = Plans(
            model.link,
            model.grid,
            self.waste_cost,
            scenario.max_delay is not None or scenario.buffer_size is None,
            min(ceiling, float(model.link.buffer_size)),
            Actions(scenario).powers[1:].copy() if scenario.power_levels else np.empty(0),
            *(np.array(rows, ndmin=2) for rows in (prices, values, odds)),
        )
        return RulePolicy(scenario, lookahead_rule, plans)

    def greedy(self, prices: Floats, values: Floats) -> Reader:
        policy = self.policy(prices, values, np.ones(self.model.states))
        return reader_of(policy, self.model.scenario, None)

    def chain(self, prices: Floats, values: Floats) -> Chain:
        return chain_of(self.model, decide(self.greedy(prices, values), self.model))

    def plan(self, prices: Floats, values: Floats, chain: Chain, bound: float = math.inf) -> Plan:
        occupancy = long_run(chain.moves, self.model.start(0.0)).occupancy
        return Plan(prices, values, occupancy, chain.means.under(occupancy), bound)

    def linear_values(self, bit_value: float) -> Floats:
        """Values at which each queued bit is worth `bit_value` delivered ones."""
        # Counting by waste already pays for a part of each bit as it arrives.
        paid = self.waste_cost / self.model.link.source_rate
        return np.asarray((bit_value - paid) * self.model.grid.levels)


def best_plan(
    problem: Problem, delay_price: float, power_price: float, values: Floats | None = None
) -> Plan:
    """The plan that earns most at these prices; `values` is a guess to start from."""
    model = problem.model
    size = model.link.buffer_size
    values = problem.linear_values(0.5) if values is None else values
    discount = _DISCOUNT * problem.scale / model.link.source_rate
    tolerance = 1e-11 if problem.exact else 1e-5
    prices = np.array([delay_price, power_price, 0.0])
    earned, history = None, []
    for _ in range(_MAX_ITERATIONS):
        chain = problem.chain(prices, values)
        rewards = problem.reward(chain.means, prices)
        # Whatever the values, no policy's mean reward exceeds the largest of these.
        attainable = rewards + mean_change(chain.moves, values)
        if earned is not None:
            improvement = attainable - earned - discount * values
            noise = 1e-14 * np.abs(values) * chain.moves.entries.sum(axis=1)
            magnitude = abs(earned) if problem.waste_cost else problem.scale
            if (improvement <= tolerance * magnitude + noise).all():
                break
            history.append((improvement.max() / problem.scale, earned / problem.scale))
            if not problem.exact and _circles(history):
                break
            # In a large buffer most choices tie to within rounding. A minute price on the queue
            # breaks such ties toward the shorter delay.
            prices = np.array([delay_price, power_price, 10 * tolerance * magnitude / size])
            prices[2] *= problem.exact
            rewards = problem.reward(chain.means, prices)
        earned, values = relative_values(chain.moves, rewards, discount)
    else:
        chain = problem.chain(prices, values)
        attainable = problem.reward(chain.means, prices) + mean_change(chain.moves, values)
    bound = problem.waste_cost + attainable.max() + prices[2] * size
    return problem.plan(prices, values, chain, float(bound))


def _circles(history: list[tuple[float, float]]) -> bool:
    """Whether the relative (gap to the bound, gain) of each round on a grid has stopped improving.

    The quadrature moves with the policy, which can then circle near the best. Where almost no bits
    arrive, rounding keeps the gap large.
    """
    gaps, gains = np.array(history).T
    rounds = 3 if gaps[-1] < GRID_ACCURACY / 2 else 10
    if len(gaps) <= rounds or gaps[-1] < 0.9 * gaps[:-rounds].min():
        return False
    return bool(gains[-1] < gains[:-rounds].max() + GRID_ACCURACY / 100)


def saturated_plan(problem: Problem, bit_value: float, power_price: float) -> Plan:
    """The best plan for a queue that never runs dry, if a queued bit is worth `bit_value`."""
    model = problem.model
    prices, values = np.array([0.0, power_price, 0.0]), problem.linear_values(bit_value)
    _, means = saturated(problem.greedy(prices, values), model, model.grid.levels[model.saturated])
    bound = means.delivered + bit_value * means.drift - power_price * problem.costs(means)[1]
    return Plan(prices, values, np.ones(model.states), means, bound)
