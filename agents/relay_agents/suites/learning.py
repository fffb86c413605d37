"""What the sums of a run's learning say about the limits of its task."""

import functools
from importlib import resources

from relay_agents.suites.records import Mark
from relay_agents.suites.tasks import LIMITS_OF
from relay_baselines.recording import limits
from relay_gym.support.json_text import parse_json

#: benchmarks/shipped.py writes it, so that opening results solves no task.
OPTIMAL_COSTS = "optimal_costs.json"


@functools.cache
def optimal_costs(task: str) -> dict[str, limits.OptimalCost]:
    stored = parse_json((resources.files("relay_agents.suites") / OPTIMAL_COSTS).read_bytes())
    return {name: limits.OptimalCost(**cost) for name, cost in stored.get(task, {}).items()}


def sampling_floor(task: str, steps: int) -> float:
    """The optimum's mean constrained regret in so many steps."""
    return limits.sampling_floor(optimal_costs(task).values(), steps)


def constrained_regret(mark: Mark, task: str) -> float:
    prices = {name: cost.price for name, cost in optimal_costs(task).items()}
    return mark.regret + limits.worth(prices, _summed_costs(mark, task))


def violation(mark: Mark, task: str) -> dict[str, float]:
    return {name: max(cost, 0.0) for name, cost in _summed_costs(mark, task).items()}


def excess(mark: Mark, task: str) -> dict[str, float]:
    """For each limit of a task, the share by which the slots up to a mark pass it."""
    return {name: limit.excess(limit.level(mark.means)) for name, limit in LIMITS_OF[task].items()}


def _summed_costs(mark: Mark, task: str) -> dict[str, float]:
    return {name: mark.steps * limit.cost(mark.means) for name, limit in LIMITS_OF[task].items()}
