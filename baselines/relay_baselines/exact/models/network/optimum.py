"""The optimum of a network: a deterministic policy, or under a delay limit a mixture of two."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.engine.chains import Chain
from relay_baselines.exact.engine.iteration import SparseIteration
from relay_baselines.exact.engine.mixture import DeterministicPolicy, Mixture, best_mixture
from relay_baselines.exact.engine.model import NotExact
from relay_baselines.exact.models.network.evaluation import behaviour_of, followed
from relay_baselines.exact.models.network.links import (
    NEVER,
    Links,
    first_up,
    links_of,
    unlimited_optimum,
)
from relay_baselines.exact.models.network.transitions import (
    ARRIVED,
    DELIVERED,
    FLOWS,
    require_listable,
    start_of,
    transitions_of,
)
from relay_baselines.exact.relay_model import delay_out_of_reach, require_independent_slots
from relay_baselines.protocols import selection
from relay_baselines.protocols.ranking import Policies
from relay_baselines.protocols.selection import Selector
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.metrics import full_rate
from relay_gym.support import Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled

_NOISE, _ROUNDING = 4e-15, 1e-12  # of one value, and of a long-run mean
_HOLDING = 1e-8  # of the outage or the throughput: the most that a taste for short queues may cost
_TOLERANCE = 2e-9  # of the search for the price

#: The `after` and `event` of `Transitions`.
_Table = tuple[Indices, Indices]


class Values(NamedTuple):
    """In packets. A move is worth the reward of its event, plus its post-decision value."""

    rewards: Floats
    ahead: Floats  # the post-decision value of each state
    #: The priced throughput that each state promises, less `base`. No policy earns more than the
    #: greatest, and the greedy one no less than the least.
    gains: Floats
    base: float
    weights: Floats  # of a chain's figures, in the reward
    price: float
    gain: float  # of the best state, which has the most digits
    span: float  # how far another's is from that, beyond rounding
    most: float  # the greatest, with its rounding


class NetworkMdp:
    """With `by_waste`, a slot's reward is the negative of what it wastes. That has the same long
    run, up to a constant, and keeps the digits of a small outage.

    Among equally good policies, a minute `holding_price` on each packet picks that of short queues.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.table, self.links = transitions_of(scenario), links_of(scenario)
        share, outage = unlimited_optimum(self.links)
        self.max_delay, self.by_waste = scenario.max_delay or 0.0, outage < 0.5
        holding = _HOLDING * min(share, outage) / self.table.held.max()
        self.holding_price = 0.0 if scenario.deadline else holding
        #: No state is left with a greater probability.
        self.pace = 1.0 if scenario.deadline else float(np.clip(self.links.up.sum(), 1e-300, 1))

    def greedy(self, price: float, values: Floats) -> Values:
        worth, held = 1 + price * self.max_delay, self.table.held
        of_flows = (0, 0, 0, 0, -worth / 2) if self.by_waste else (worth, 0, 0, 0, 0)
        weights = np.array([*of_flows, -price - self.holding_price])
        rewards, ahead = FLOWS @ weights[:-1], values + weights[-1] * held
        both = self._greedy(rewards, ahead, values)[1]
        gains, free = both[0].copy(), both[1]
        gain = float(gains[values.argmax()])
        sizes = np.abs(ahead) if self.by_waste else np.abs(ahead).max()
        noise = _NOISE * (self.pace * sizes + np.abs(gains))
        span = max(float((np.maximum(free - gain, gain - gains) - noise).max()), 0.0)
        most = float((free + noise).max() + self.holding_price * held.max())
        base = worth / 2 * self.by_waste
        return Values(rewards, ahead, gains, base, weights, price, gain, span, most)

    def chain(self, values: Values) -> Chain:
        """That of the greedy policy."""
        return self.table.chain(self._greedy(values.rewards, values.ahead, values.ahead)[0])

    def _greedy(self, rewards: Floats, ahead: Floats, values: Floats) -> tuple[Floats, Floats]:
        use = np.empty(self.table.after.shape)
        return use, _best_use(self.links, self.table[2:4], rewards, ahead, values, use)

    def best_values(self, price: float, near: Sequence[Values] = ()) -> Values:
        """It starts between the values of the `near` prices, one lower and one higher.

        Where the span stops narrowing, as beside a dead link, the narrowest one is returned.
        """
        held = self.table.held
        values = np.zeros(len(held))
        for each, unit in zip(near, np.eye(len(near)), strict=True):
            share = np.interp(price, [x.price for x in near], unit)
            values += share * (each.ahead - each.weights[-1] * held)
        return _Iteration(self, price, bool(near)).run(values)


class _Iteration(SparseIteration[Values]):
    def __init__(self, mdp: NetworkMdp, price: float, warm: bool) -> None:
        super().__init__(warm, mdp.pace, mdp.table.held.max())
        self._mdp, self._price = mdp, price

    def greedy(self, values: Floats) -> Values:
        return self._mdp.greedy(self._price, values)

    def moves(self, step: Values) -> csr_array:
        return self._mdp.chain(step).moves

    def scale(self, step: Values) -> float:
        return max(abs(step.gain), step.price * (step.gain + step.base), 1e-290)


def worths_of(
    after: Indices, event: Indices, rewards: Floats, ahead: Floats, keys: Floats
) -> float:
    """Fill in what each link is worth if it is up, and return what silence is. This compiles.

    A link that is no better than silence gets `NEVER`. At the optimum sending is never worse than
    silence, so it always stays a choice. Hence silence is to be had whenever it is chosen, and
    every policy empties its relays now and then.
    """
    silence = rewards[event[-1]] + ahead[after[-1]]
    for link in range(len(keys)):
        worth = rewards[event[link]] + ahead[np.uint32(after[link])]
        gains = (event[link] & ARRIVED > 0) & (worth > silence)
        keys[link] = worth if gains | (event[link] & DELIVERED > 0) else NEVER
    return float(silence)


@lazily_compiled
def _best_use(
    links: Links, table: _Table, rewards: Floats, ahead: Floats, values: Floats, use: Floats
) -> Floats:
    """Fill in how often the greedy policy takes each column, and return the gains of the states.

    Those have a second row, for a policy that may also keep silent where it could send.
    """
    after, event = table
    keys, gains = np.empty(after.shape[1] - 1), np.empty((2, len(after)))
    for state in range(len(after)):
        silence = worths_of(after[state], event[state], rewards, ahead, keys)
        first_up(links, keys, use[state])
        gain = most = use[state, -1] * (silence - values[state])
        for link in range(len(keys)):
            worth = keys[link] if keys[link] > NEVER else silence
            gain += use[state, link] * (worth - values[state])
            most += use[state, link] * (max(worth, silence) - values[state])
        gains[0, state], gains[1, state] = gain, most
    return gains


@lazily_compiled
def _priorities(table: _Table, rewards: Floats, ahead: Floats) -> NDArray[np.int8]:
    """Of each link in each state, as whole numbers that order them as the greedy step does."""
    after, event = table
    count = after.shape[1] - 1
    keys, priorities = np.empty(count), np.zeros((len(after), count), np.int8)
    for state in range(len(after)):
        worths_of(after[state], event[state], rewards, ahead, keys)
        for link in range(count):
            ahead_of_it = 0
            for rival in range(count):
                tied = (keys[rival] == keys[link]) & (rival < link)
                ahead_of_it += (keys[rival] > keys[link]) | tied
            priorities[state, link] = count - ahead_of_it if keys[link] > NEVER else 0
    return priorities


class Optimum(NamedTuple):
    tables: Policies
    metrics: Metrics
    values: Values  # at the optimal price
    most_throughput: float
    least_outage: float


@dataclass(frozen=True, eq=False)
class _Policy(DeterministicPolicy):
    values: Values
    priorities: NDArray[np.int8]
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


def with_both_snrs(scenario: Scenario) -> Scenario:
    """In independent slots an SNR tells no more than whether its link is up."""
    return scenario.replace(**BOTH_SNRS)


def policy_of(scenario: Scenario, tables: Policies) -> Selector:
    """In a state that its tables lack, as in a larger buffer, it acts as `greedy` does."""
    own = selection.greedy(scenario).parameters._replace(policies=tables)
    policy = Selector("exact", "Exact optimum", scenario, own)
    policy._rng = np.random.default_rng(0)
    return policy


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    require_solvable(scenario)
    with progress.work("Solving"):
        search = _Search(scenario)
        tables, metrics = search.best()
    rate, (share, outage) = scenario.source_rate, unlimited_optimum(search.mdp.links)
    most = min(*(rate * (base + most) for base, most in search.bounds), share * full_rate(scenario))
    least = max(*((1 - 2 * base) - 2 * most for base, most in search.bounds), outage)
    return Optimum(tables, metrics, search.last, most * (1 + _ROUNDING), least)


class _Search:
    """Each price that is tried bounds the optimum."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.mdp = scenario, NetworkMdp(scenario)
        self._start = start_of(self.mdp.table, scenario)
        self.bounds: list[tuple[float, float]] = []

    def best(self) -> tuple[Policies, Metrics]:
        mixture, codes = self._mixture(), self.mdp.table.codes
        order = np.argsort([policy.cost for policy in mixture.policies])  # the quick one first
        quick = mixture.policies[order[0]]
        if len(order) > 1:
            priorities = np.array([mixture.policies[at].priorities for at in order])
            tables = Policies(codes, priorities, mixture.probabilities()[order[0]])
            metrics = behaviour_of(policy_of(self._scenario, tables), self._scenario).metrics
            if metrics.keeps_limits(self._scenario, max(metrics.error, 1e-9)):
                return tables, metrics
        return Policies(codes, quick.priorities[None], np.ones(len(codes))), quick.metrics

    def _mixture(self) -> Mixture[_Policy]:
        """The price rises until a policy is quick enough. The search starts from the last two."""
        pair = [self._respond(np.zeros(1), [])]
        if pair[0].cost <= 0:
            return Mixture(pair, np.ones(1), np.zeros(1), pair)
        price = 0.1 / self.mdp.max_delay
        while pair[-1].cost > 0:
            if price > 1e9:
                raise NotExact.because("no policy was found to keep max_delay from this start")
            del pair[:-1]
            pair.append(self._respond(np.array([price]), pair))
            price *= 8
        terms = attrgetter("earned", "cost")
        return best_mixture(
            pair, terms, self._respond, np.ones(1), _TOLERANCE, prefer_one=False, forget=True
        )

    def _respond(self, prices: Floats, near: list[_Policy]) -> _Policy:
        mdp, scenario = self.mdp, self._scenario
        progress.stage(1 - 0.8 ** (len(self.bounds) + 1) if scenario.max_delay else 0.8)
        known = sorted((policy.values for policy in near), key=lambda values: values.price)
        self.last = values = mdp.best_values(float(prices[0]), known)
        self.bounds.append((values.base, values.most))
        metrics, _, occupancy = followed(mdp.chain(values), scenario, mdp.table, self._start)
        delivered = metrics.throughput / scenario.source_rate
        earned = -(metrics.outage or 0.0) / 2 if mdp.by_waste else delivered
        cost = metrics.mean_queue / scenario.source_rate - mdp.max_delay * delivered
        if metrics.keeps_limits(scenario, 10 * _ROUNDING):
            cost = min(cost, 0.0)  # it is above 0 by rounding, or there is no limit
        priorities = _priorities(mdp.table[2:4], values.rewards, values.ahead)
        bound = values.base + values.most
        return _Policy(prices, occupancy, bound, values, priorities, metrics, earned, cost)
