"""The optimum of a network: the best plan, or under a delay limit a mixture of two."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.engine.errors import (
    NotExact,
    delay_out_of_reach,
    require_independent_slots,
)
from relay_baselines.exact.models.network.chain import chain_of
from relay_baselines.exact.models.network.iteration import Problem, Values
from relay_baselines.exact.models.network.links import links_of
from relay_baselines.exact.models.network.listing import listing_of, require_listable, start_of
from relay_baselines.exact.models.network.scoring import behaviour_of, followed
from relay_baselines.exact.models.network.unlimited import unlimited_optimum
from relay_baselines.selection import rules
from relay_baselines.selection.ranking import Plans
from relay_baselines.selection.selector import Selector
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.metrics import full_rate
from relay_gym.support import Floats, progress

_HOLDING = 1e-8  # of the outage or the throughput: the most that a taste for short queues may cost
_TOLERANCE, _ROUNDING = 2e-9, 1e-12
_MOST_PRICES = 60


class Optimum(NamedTuple):
    plans: Plans
    metrics: Metrics
    values: Values  # at the optimal price
    most_throughput: float
    least_outage: float


class _Plan(NamedTuple):
    values: Values
    priorities: Any
    occupancy: Floats
    metrics: Metrics
    earned: float  # packets a slot, less a constant
    cost: float  # of the delay limit, in packets


def require_solvable(scenario: Scenario) -> None:
    """No packet leaves a relay sooner than its second hop comes up, and one alone leaves then."""
    require_independent_slots(scenario)
    require_listable(scenario)
    up = links_of(scenario).up
    quickest = up[1::2].max(where=up[0::2] > 0, initial=0.0)
    if scenario.max_delay is not None and 0 < scenario.max_delay * quickest < 1 - _ROUNDING:
        raise delay_out_of_reach(scenario.max_delay, 1 / quickest)


def problem_of(scenario: Scenario) -> Scenario:
    """In independent slots an SNR tells no more than whether its link is up."""
    return scenario.replace(**BOTH_SNRS)


def policy_of(scenario: Scenario, plans: Plans) -> Selector:
    """In a state that its plans lack, as in a larger buffer, it acts as `greedy` does."""
    own = rules.greedy(scenario).parameters._replace(plans=plans)
    policy = Selector("exact", "Exact optimum", scenario, own)
    policy._rng = np.random.default_rng(0)
    return policy


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    require_solvable(scenario)
    with progress.work("Solving"):
        search = _Search(scenario)
        plans, metrics = search.best()
    rate, (share, outage) = scenario.source_rate, unlimited_optimum(search.problem.links)
    most = min(*(rate * (base + most) for base, most in search.bounds), share * full_rate(scenario))
    least = max(*((1 - 2 * base) - 2 * most for base, most in search.bounds), outage)
    return Optimum(plans, metrics, search.last, most * (1 + _ROUNDING), least)


class _Search:
    """Each price bounds the optimum. The next is that at which the best plan that is too slow, and
    the best that is quick enough, earn the same."""

    def __init__(self, scenario: Scenario) -> None:
        listing, links = listing_of(scenario), links_of(scenario)
        share, outage = unlimited_optimum(links)
        holding = 0.0 if scenario.deadline else _HOLDING * min(share, outage) / listing.held.max()
        self.problem = Problem(listing, links, scenario.max_delay or 0.0, outage < 0.5, holding)
        self._scenario, self._start = scenario, start_of(listing, scenario)
        self.bounds: list[tuple[float, float]] = []
        self.last: Any = None

    def best(self) -> tuple[Plans, Metrics]:
        limit, codes = self._scenario.max_delay, self.problem.listing.codes
        slow = quick = self._plan(0.0)
        if limit is not None and not self._keeps(slow):
            slow, quick = self._around_the_limit(slow, 0.1 / limit)
        if slow is quick or quick.cost >= 0:
            return Plans(codes, quick.priorities[None], np.ones(len(codes))), quick.metrics

        # A state takes each plan as often as the mixture of the two long runs does there.
        weight = slow.cost / (slow.cost - quick.cost)
        shares = weight * quick.occupancy, (1 - weight) * slow.occupancy
        odds = np.divide(shares[0], sum(shares), np.ones(len(codes)), where=shares[1] > 0)
        plans = Plans(codes, np.array([quick.priorities, slow.priorities]), odds)
        metrics = behaviour_of(policy_of(self._scenario, plans), self._scenario, None).metrics
        if not metrics.keeps_limits(self._scenario, max(metrics.error, 1e-9)):
            return Plans(codes, quick.priorities[None], np.ones(len(codes))), quick.metrics
        return plans, metrics

    def _around_the_limit(self, slow: _Plan, price: float) -> tuple[_Plan, _Plan]:
        while not self._keeps(quick := self._plan(price, slow)):
            slow, price = quick, 8 * price
            if price > 1e9:
                raise NotExact.because("no policy was found to keep max_delay from this start")
        for _ in range(_MOST_PRICES):
            price = max((slow.earned - quick.earned) / (slow.cost - quick.cost), 0.0)
            new = self._plan(price, slow, quick)
            gain = new.earned - quick.earned - price * (new.cost - quick.cost)
            if gain <= _TOLERANCE * abs(quick.earned - price * quick.cost):
                break
            slow, quick = (slow, new) if self._keeps(new) else (new, quick)
        return slow, quick

    def _keeps(self, plan: _Plan) -> bool:
        return plan.metrics.keeps_limits(self._scenario, 10 * _ROUNDING)

    def _plan(self, price: float, *near: _Plan) -> _Plan:
        problem, scenario = self.problem, self._scenario
        progress.stage(1 - 0.8 ** (len(self.bounds) + 1) if scenario.max_delay else 0.8)
        self.last = values = problem.best_values(price, [plan.values for plan in near])
        self.bounds.append((values.base, values.most))
        chain = chain_of(problem.listing, problem.use_of(values))
        metrics, _, occupancy = followed(chain, scenario, problem.listing, self._start)
        delivered, held = (
            x / scenario.source_rate for x in (metrics.throughput, metrics.mean_queue)
        )
        earned = -(metrics.outage or 0.0) / 2 if problem.by_waste else delivered
        cost = held - problem.max_delay * delivered
        return _Plan(values, problem.priorities(values), occupancy, metrics, earned, cost)
