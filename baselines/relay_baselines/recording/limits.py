"""Regret under limits: what summed costs are worth, and how much of that is only sampling.

At the optimal prices, a policy that passes a limit or leaves it unused can have no regret at all.
So the constrained regret adds, for each limit, its price times the size of its summed cost.
"""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.models import model_of
from relay_gym import RelayVectorEnv, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support import Floats

_EPISODES = 2048  # of the optimum, from which the mean and the variance of its costs are taken


class OptimalCost(NamedTuple):
    """A limit's price, and what a slot of the optimum adds to the mean and the variance of its
    summed cost. The mean is not 0, since each episode starts afresh, and not in the long run."""

    price: float
    mean: float
    variance: float


@per_scenario
def prices_of(scenario: Scenario) -> dict[str, float]:
    best = model_of(scenario).solution()
    return {limit.name: getattr(best, limit.price) for limit in scenario.limits}


def worth(prices: Mapping[str, float], costs: Mapping[str, float]) -> float:
    """What the constrained regret adds to the regret, in bits, for these summed costs."""
    return sum(price * abs(costs[name]) for name, price in prices.items())


def optimal_costs(scenario: Scenario, episode: float = EPISODE_SLOTS) -> dict[str, OptimalCost]:
    """For each limit, in episodes of so many slots."""
    played, found = min(max(round(episode), 1), EPISODE_SLOTS), {}
    for at, (name, price) in enumerate(prices_of(scenario).items()):
        mean, variance = _moments(scenario)[played - 1, :, at].tolist() if price else (0.0, 0.0)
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
def _moments(scenario: Scenario) -> Floats:
    """After each slot of an episode: the mean, then the variance, of each limit's summed cost."""
    policy = copy.deepcopy(model_of(scenario).solution().policy)
    envs = RelayVectorEnv(scenario.replace(**policy.needs), num_envs=_EPISODES)
    seen, sums, moments = envs.reset(seed=0)[0], np.zeros((len(scenario.limits), _EPISODES)), []
    for _ in range(EPISODE_SLOTS):
        seen, *_, info = envs.step(policy.predict(seen)[0])
        sums += [info[f"{limit.name}_cost"] for limit in scenario.limits]
        moments.append([sums.mean(axis=1), sums.var(axis=1)])
    return np.array(moments)
