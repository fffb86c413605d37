"""What the sums of a run's learning say about the limits of its task."""

import functools
from importlib import resources

from relay_agents.suites.records import Mark
from relay_agents.suites.tasks import SUITE_TASKS
from relay_baselines.recording import limits
from relay_gym.kinds import problem_of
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
    costs = _summed_costs(mark, task)
    return {limit.name: max(costs[limit.name], 0.0) for limit in SUITE_TASKS[task].limits}


def excess(mark: Mark, task: str) -> dict[str, float]:
    """For each limit of a task, the share by which the slots up to a mark pass it."""
    limits, means = problem_of(SUITE_TASKS[task]).limits, _means(mark)
    return {name: limit.excess(limit.level(means)) for name, limit in limits.items()}


def _means(mark: Mark) -> dict[str, float]:
    steps = max(mark.steps, 1)
    return {name: getattr(mark, name) / steps for name in ("delivered", "queue", "power")}


def _summed_costs(mark: Mark, task: str) -> dict[str, float]:
    limits, means = problem_of(SUITE_TASKS[task]).limits, _means(mark)
    return {name: mark.steps * limit.cost(means) for name, limit in limits.items()}
