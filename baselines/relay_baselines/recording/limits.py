"""Regret under limits: what summed costs are worth, and how much of that is only sampling.

At the optimal prices, a policy that passes a limit or leaves it unused can have no regret at all.
So the constrained regret adds, for each limit, its price times the size of its summed cost.
"""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Generic, NamedTuple

import numpy as np

from relay_baselines.exact.models import model_of
from relay_gym import RelayVectorEnv
from relay_gym.channels.identity import per_scenario
from relay_gym.kinds import problem_of
from relay_gym.problem import Amount, Problem
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support import Floats

_EPISODES = 2048  # of the optimum, from which the mean and the variance of its costs are taken


class OptimalCost(NamedTuple):
    """A limit's price, and what a slot of the optimum adds to the mean and the variance of its
    summed cost. The mean is not 0, since each episode starts afresh, and not in the long run."""

    price: float
    mean: float
    variance: float


class Account(NamedTuple):
    """The sums over the recorded slots of one problem. `costs` has an entry for each limit."""

    problem: Problem
    costs: dict[str, float]
    slots: float
    episodes: float

    def worth(self) -> float:
        return worth(_prices_of(self.problem), self.costs)

    def floor(self) -> float:
        costs = optimal_costs(self.problem, self.slots / max(self.episodes, 1))
        return sampling_floor(costs.values(), self.slots)


class Totals(Generic[Amount]):
    """Each is a number for one env, and an array with an entry for each copy of a vector env."""

    total_regret: Amount

    def _accounts(self) -> list[Account]:
        raise NotImplementedError

    def _joined(self, figures: list[float]) -> Amount:
        """A total, from a figure for each account."""
        raise NotImplementedError

    @property
    def constrained_regret(self) -> Amount:
        """`total_regret`, plus for each limit its optimal price times the size of its summed cost.

        Within the limits this is the bits that the policy really loses.
        """
        return self.total_regret + self._joined([each.worth() for each in self._accounts()])

    @property
    def violation(self) -> dict[str, Amount]:
        """For each limit, the sum of its cost in the info, or 0 if that is negative."""
        accounts = self._accounts()
        return {
            name: self._joined([max(each.costs.get(name, 0.0), 0.0) for each in accounts])
            for name in limit_names(each.problem for each in accounts)
        }

    @property
    def sampling_floor(self) -> Amount:
        """The optimum's mean `constrained_regret` in as many slots and episodes.

        Under a priced limit, the first reading in a process plays the optimum for a few seconds.
        """
        return self._joined([each.floor() for each in self._accounts()])


def limit_names(problems: Iterable[Problem]) -> list[str]:
    return sorted({name for problem in problems for name in problem.limits})


@per_scenario
def _prices_of(problem: Problem) -> dict[str, float]:
    return model_of(problem).solution().prices


def worth(prices: Mapping[str, float], costs: Mapping[str, float]) -> float:
    """What the constrained regret adds to the regret, in bits, for these summed costs."""
    return sum(price * abs(costs[name]) for name, price in prices.items())


def optimal_costs(problem: object, episode: float = EPISODE_SLOTS) -> dict[str, OptimalCost]:
    """For each limit, in episodes of so many slots."""
    problem = problem_of(problem)
    played, found = min(max(round(episode), 1), EPISODE_SLOTS), {}
    for at, (name, price) in enumerate(_prices_of(problem).items()):
        mean, variance = _moments(problem)[played - 1, :, at].tolist() if price else (0.0, 0.0)
        # Later in a long episode the start is forgotten: the mean stays, and the variance grows.
        found[name] = OptimalCost(price, mean / max(episode, 1), variance / played)
    return found


def sampling_floor(costs: Iterable[OptimalCost], slots: float) -> float:
    """The optimum's mean constrained regret in so many slots. Its summed costs are about normal."""
    from scipy.stats import foldnorm

    floor = 0.0
    for price, mean, variance in costs:
        centre, spread = abs(mean) * slots, math.sqrt(variance * slots)
        floor += price * (foldnorm.mean(centre / spread, scale=spread) if spread else centre)
    return float(floor)


@per_scenario
def _moments(problem: Problem) -> Floats:
    """After each slot of an episode: the mean, then the variance, of each limit's summed cost."""
    policy = copy.deepcopy(model_of(problem).solution().policy)
    envs = RelayVectorEnv(problem.replace(**policy.needs), num_envs=_EPISODES)
    seen, sums, moments = envs.reset(seed=0)[0], np.zeros((len(problem.limits), _EPISODES)), []
    for _ in range(EPISODE_SLOTS):
        seen, *_, info = envs.step(policy.predict(seen)[0])
        sums += [info[f"{name}_cost"] for name in problem.limits]
        moments.append([sums.mean(axis=1), sums.var(axis=1)])
    return np.array(moments)
