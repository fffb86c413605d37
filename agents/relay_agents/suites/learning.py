"""What the sums of a run's learning say about the limits of its task."""

import functools
from importlib import resources
from types import SimpleNamespace

from relay_agents.suites.records import Mark
from relay_agents.suites.tasks import SUITE_TASKS
from relay_baselines.recording import limits
from relay_gym.scenario.limits import LIMITS
from relay_gym.support.json_text import parse_json
from relay_gym.systems.outcome import pricing_of, reward_of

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
    scenario, means = SUITE_TASKS[task], _means(mark)
    return {each.name: each.mean(means) / each.bound(scenario) - 1 for each in scenario.limits}


def _means(mark: Mark) -> SimpleNamespace:
    steps = max(mark.steps, 1)
    return SimpleNamespace(
        mean_queue=mark.queue / steps, throughput=mark.delivered / steps, power=mark.power / steps
    )


def _summed_costs(mark: Mark, task: str) -> dict[str, float]:
    pricing, means = pricing_of(SUITE_TASKS[task]), _means(mark)
    costs = reward_of(pricing, means.throughput, 0.0, means.mean_queue, means.power)[1:]
    return {limit.name: mark.steps * cost for limit, cost in zip(LIMITS, costs, strict=False)}
