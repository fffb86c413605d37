"""A solution, with what `regret` and a larger buffer need to know of how it was found."""

from typing import NamedTuple

from relay_baselines.baseline import Baseline
from relay_baselines.exact.engine.mixture import Plan
from relay_baselines.exact.engine.model import Solution, exact_baseline
from relay_baselines.exact.models.banded.lookahead import Plans, lookahead_rule
from relay_baselines.exact.models.banded.solving.iteration import Problem
from relay_gym import Scenario
from relay_gym.policies.rules import RulePolicy


class Optimum(NamedTuple):
    solution: Solution
    #: What was solved, and the best plan at the optimal prices; None for the theorems.
    problem: Problem | None = None
    plan: Plan | None = None
    at_top: float = 0.0  # the share of time in the buffer's top quarter


def planned_baseline(scenario: Scenario, plans: Plans) -> Baseline:
    baseline = exact_baseline(RulePolicy(scenario, lookahead_rule, plans))
    baseline.draws_power = scenario.mode == "power" and len(plans.odds) > 1
    return baseline
