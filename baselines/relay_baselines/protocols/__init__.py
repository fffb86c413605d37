"""The paper's protocols as baselines: their rules, and how their parameters are found."""

from relay_baselines.protocols.optimal import unlimited_optimum

__all__ = ["unlimited_optimum"]
