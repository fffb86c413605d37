"""The exact optimum of a scenario, and exact scores for any memoryless policy."""

from relay_baselines.exact.engine.model import Bound, NotExact, Solution
from relay_baselines.exact.policy_maps import policy_map
from relay_baselines.exact.regret import Regret, regret
from relay_baselines.exact.relay_model import State, limit_tolerance
from relay_baselines.exact.solver import (
    delay_tradeoff,
    evaluate,
    reprice,
    solvable,
    solve,
    upper_bound,
)

__all__ = ["Bound", "Solution", "delay_tradeoff", "reprice", "solvable", "solve", "upper_bound"]
__all__ += ["NotExact", "Regret", "State", "evaluate", "limit_tolerance", "policy_map", "regret"]
