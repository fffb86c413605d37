"""What is known: the paper's theory and policies, the exact optimum, and exact scores."""

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.catalogue import available, make
from relay_baselines.exact import Bound, NotExact, Regret, Solution, evaluate, policy_map, regret
from relay_baselines.exact.opened.arrays import Mdp, mdp
from relay_baselines.exact.solver import reprice, solve, upper_bound
from relay_baselines.figures import draw_figures
from relay_baselines.recording.wrappers import RecordRegret, RecordVectorRegret

__all__ = ["Baseline", "available", "draw_figures", "make", "theory"]
__all__ += ["Bound", "Mdp", "Solution", "mdp", "reprice", "solve", "upper_bound"]
__all__ += ["NotExact", "Regret", "evaluate", "policy_map", "regret"]
__all__ += ["RecordRegret", "RecordVectorRegret"]
