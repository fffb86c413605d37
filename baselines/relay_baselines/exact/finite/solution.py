"""What the solver returns."""

from dataclasses import dataclass
from typing import NamedTuple

from relay_baselines.baseline import Baseline
from relay_gym import Metrics
from relay_gym.policies.rules import RulePolicy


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


def exact_baseline(policy: RulePolicy) -> Baseline:
    return Baseline(
        "exact", "Exact optimum", policy.scenario, policy.rule, policy.parameters, seed=0
    )
