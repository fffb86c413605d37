"""What is known: the paper's theory and policies, the exact optimum, and exact scores."""

from relay_baselines.baseline import Baseline

__all__ = ["Baseline"]
