"""What is known: the paper's theory and policies, the exact optimum, and exact scores."""

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.catalogue import available, make
from relay_baselines.exact import (
    Bound,
    NotExact,
    Regret,
    Solution,
    evaluate,
    policy_map,
    regret,
    reprice,
    solve,
    upper_bound,
)
from relay_baselines.figures.drawing import draw_figures

__all__ = [
    "Baseline",
    "Bound",
    "NotExact",
    "Regret",
    "Solution",
    "available",
    "draw_figures",
    "evaluate",
    "make",
    "policy_map",
    "regret",
    "reprice",
    "solve",
    "theory",
    "upper_bound",
]
