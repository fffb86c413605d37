"""The long-run limits that a scenario may set, and the one rule that judges a score by them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


def little(mean_queue: float, departures: float) -> float:
    """The mean delay by Little's law. A buffer that no bit ever enters delays none."""
    if departures > 0:
        return mean_queue / departures
    return math.inf if mean_queue > 0 else 0.0


class Level(NamedTuple):
    """What a limit bounds, and the ends of its interval. Without sampling, all three are equal."""

    low: float
    mean: float
    high: float

    def keeps(self, bound: float, allowed: float = 0.0) -> bool | None:
        """Whether it passes `bound` by at most the share `allowed`; None if the ends disagree."""
        most = bound * (1 + allowed)
        return True if self.high <= most else None if self.low <= most else False


class Limit(NamedTuple):
    """Its name is that of a figure of `Metrics`, and begins those of its price and its cost."""

    name: str
    field: str  # of the scenario: the bound
    switch: str  # the field that turns it on
    is_on: Callable[[Any], bool]
    mean: Callable[[Any], float]  # of anything with a throughput, a mean_queue and a power

    @property
    def price(self) -> str:
        return f"{self.name}_price"

    def bound(self, scenario: Any) -> float:
        return float(getattr(scenario, self.field))

    def level(self, metrics: Any) -> Level:
        mean, figure = self.mean(metrics), getattr(metrics, self.name)
        ends = getattr(metrics, f"{self.name}_ci")
        if ends is None or not 0 < figure < math.inf:
            return Level(mean, mean, mean)
        low, high = (mean * (end / figure) if mean < math.inf else mean for end in ends)
        return Level(low, mean, high)


# The delay limit is E{Q} ≤ max_delay · τ, so the wait of discarded bits counts against it too.
DELAY = Limit(
    "delay",
    "max_delay",
    "max_delay",
    lambda slots: slots is not None,
    lambda means: little(means.mean_queue, means.throughput),
)
POWER = Limit("power", "power_budget", "mode", lambda mode: mode == "power", lambda m: m.power)

LIMITS = (DELAY, POWER)
PRICES = tuple(limit.price for limit in LIMITS)
#: The fields that shape only the reward, and are no part of the problem.
REWARD_FIELDS = (*PRICES, "arrival_credit")
