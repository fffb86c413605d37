"""Score many policies side by side, over seeds and sweeps, in a job that can resume."""

from relay_agents.comparison.api import Comparison, compare

__all__ = ["Comparison", "compare"]
