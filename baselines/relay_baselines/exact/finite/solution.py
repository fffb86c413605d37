"""What the solver returns."""

from dataclasses import dataclass
from typing import NamedTuple

from relay_baselines.baseline import Baseline
from relay_baselines.exact.banded.lookahead import Plans, lookahead_rule
from relay_baselines.exact.banded.solving.iteration import Plan, Problem
from relay_gym import Metrics, Scenario
from relay_gym.policies.rules import RulePolicy

THEOREM = "the paper's optimum for an unlimited buffer and delay"


class Bound(NamedTuple):
    """A throughput that no policy exceeds within the limits, and what that rests on."""

    value: float
    proved: bool
    method: str


@dataclass(frozen=True)
class Solution:
    """The optimum of a scenario.

    Attributes:
        policy: Keeps the limits in the real env. It is randomised where it must be.
        metrics: What that policy achieves.
        upper_bound: No policy that keeps the limits has a higher throughput.
        delay_price, power_price: The Lagrange prices at which the policy maximises the reward.
        proved: Whether the bound is proved, up to rounding, or rests on a grid.
        method: Where the bound comes from.
    """

    policy: Baseline
    metrics: Metrics
    upper_bound: float
    delay_price: float
    power_price: float
    proved: bool
    method: str


class Solved(NamedTuple):
    solution: Solution
    #: What was solved, and the best plan at the optimal prices; None for the theorems.
    problem: Problem | None = None
    plan: Plan | None = None
    at_top: float = 0.0  # the share of time in the buffer's top quarter


def exact_baseline(policy: RulePolicy) -> Baseline:
    return Baseline(
        "exact", "Exact optimum", policy.scenario, policy.rule, policy.parameters, seed=0
    )


def planned_baseline(scenario: Scenario, plans: Plans) -> Baseline:
    baseline = exact_baseline(RulePolicy(scenario, lookahead_rule, plans))
    baseline.draws_power = scenario.mode == "power" and len(plans.odds) > 1
    return baseline
