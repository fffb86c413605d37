"""Score checkpoints and rank them. No score flows back into learning."""

from typing import Any, NamedTuple

from relay_baselines.scoring import score
from relay_gym import Metrics, Scenario

_SLOTS_PER_LANE = 1000


class Verdict(NamedTuple):
    metrics: Metrics
    deterministic: bool
    feasible: bool
    #: The largest share by which a limit is, or within the sampling error may be, exceeded.
    excess: float

    @property
    def rank(self) -> tuple[float, float]:
        """Higher is better: nearness to the limits first, then throughput."""
        # A policy that delivers nothing keeps most limits, and is no answer to any problem.
        if self.metrics.throughput <= 0:
            return -float("inf"), 0.0
        return -max(self.excess, 0.0), self.metrics.throughput


class Judge:
    """Scores a model by its chain where it can, else by simulation, always on one fading."""

    def __init__(self, scenario: Scenario, modes: tuple[bool, ...], slots: int, seed: int) -> None:
        self._scenario = scenario
        self._modes = modes
        lanes = min(512, slots // _SLOTS_PER_LANE)
        self._simulation = {"slots": slots, "seed": seed, "lanes": lanes}

    def __call__(self, model: Any) -> Verdict:
        """The verdict on the better of the model's modes."""
        return max((self._score(model, mode) for mode in self._modes), key=lambda v: v.rank)

    def _score(self, model: Any, deterministic: bool) -> Verdict:
        scenario = self._scenario
        metrics, _ = score(model, scenario, deterministic, **self._simulation)
        levels = [(limit.level(metrics), limit.bound(scenario)) for limit in scenario.limits]
        feasible = all(level.keeps(bound) for level, bound in levels)
        excess = max((level.high / bound - 1 for level, bound in levels), default=0.0)
        return Verdict(metrics, deterministic, feasible, excess)
