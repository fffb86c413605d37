"""The optimum at fixed rate in a finite buffer."""

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.engine.mixture import Mixture, Plan
from relay_baselines.exact.engine.model import Solution, exact_baseline
from relay_baselines.exact.models.banded.lookahead import table_rule
from relay_baselines.exact.models.banded.scoring.behaviour import follow
from relay_baselines.exact.models.banded.solving.iteration import Problem
from relay_baselines.exact.models.banded.solving.limits import constrained_optimum
from relay_baselines.exact.models.banded.solving.result import Optimum
from relay_baselines.exact.reading.readers import reader_of
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.policies.rules import RulePolicy

_METHOD = "Lagrange duality on the exact chain of the queue"


def solve_on_lattice(problem: Problem) -> Optimum:
    model, scenario = problem.model, problem.model.scenario
    start = 0.0 if scenario.buffer_size is None else scenario.initial_queue
    margins = np.zeros(2)
    starts: list[Plan] = []
    for attempt in range(8):
        mixture = constrained_optimum(problem, margins, starts)
        policy = _tabulated(problem, mixture)
        behaviour = follow(reader_of(policy, scenario, None), model, start)
        if behaviour.metrics.keeps_limits(scenario):
            break
        # The linear program's own tolerance can put the mixture a hair past the limit.
        margins[0] += (1.1 + attempt / 2) * behaviour.metrics.excess(scenario)["delay"]
        starts = mixture.responses

    plan = mixture.tried[-1]
    bound = min(plan.bound, problem.scale) * (1 + 1e-13)
    delay_price, power_price = mixture.prices.tolist()
    solution = Solution(policy, behaviour.metrics, bound, delay_price, power_price, True, _METHOD)
    return Optimum(solution, problem, plan, behaviour.run.occupancy[model.top_quarter].sum())


def _tabulated(problem: Problem, mixture: Mixture) -> Baseline:
    """The mixture as a table, which is quicker to simulate."""
    scenario, grid, flags = problem.model.scenario, problem.model.grid, np.array([False, True])
    queue, source_up, relay_up = np.meshgrid(grid.levels, flags, flags, indexing="ij")
    seen = observations_of(scenario, source_up, relay_up, 0.0, queue).reshape(-1, 4)
    table = problem.plans(*mixture.policy_tables()).choices(seen).relay
    return exact_baseline(RulePolicy(scenario, table_rule, (grid, table.reshape(queue.shape))))
