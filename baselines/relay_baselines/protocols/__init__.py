"""The known policies as baselines: their rules, and how their parameters are found."""

from relay_baselines.protocols.one_relay import unlimited_optimum

__all__ = ["unlimited_optimum"]
