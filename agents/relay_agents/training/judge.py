"""Score checkpoints and rank them. No score flows back into learning."""

from typing import Any, NamedTuple

import relay_baselines
from relay_gym import Metrics, Scenario, simulate

_SLOTS_PER_LANE = 1000


class Verdict(NamedTuple):
    metrics: Metrics
    deterministic: bool
    #: The largest share by which a limit is, or within the sampling error may be, exceeded.
    excess: float

    @property
    def feasible(self) -> bool:
        return self.excess <= 0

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
        self._slots = slots
        self._seed = seed

    def __call__(self, model: Any) -> Verdict:
        """The verdict on the better of the model's modes."""
        return max((self._score(model, mode) for mode in self._modes), key=lambda v: v.rank)

    def _score(self, model: Any, deterministic: bool) -> Verdict:
        try:
            metrics = relay_baselines.evaluate(model, self._scenario, deterministic, fallback=False)
        except relay_baselines.NotExact:
            lanes = min(512, self._slots // _SLOTS_PER_LANE)
            metrics = simulate(
                model,
                self._scenario,
                self._slots,
                self._seed,
                deterministic=deterministic,
                lanes=lanes,
            )
        errors = {
            "delay": _relative_error(metrics.delay, metrics.delay_ci),
            "power": _relative_error(metrics.power, metrics.power_ci),
        }
        shares = metrics.excess(self._scenario)
        excess = max((share + errors[limit] for limit, share in shares.items()), default=0.0)
        return Verdict(metrics, deterministic, excess)


def _relative_error(value: float, interval: tuple[float, float] | None) -> float:
    if interval is None or not 0 < value < float("inf"):
        return 0.0
    return interval[1] / value - 1
