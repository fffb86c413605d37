"""Lagrange prices that are learned from the sampled costs."""

import math
from collections.abc import Mapping

from relay_agents.training.scales import Scales
from relay_agents.training.settings import Settings
from relay_gym import Scenario
from relay_gym.support import Floats

# One interval's excess counts up to this share, so that a wild early policy does not wind up.
_LARGEST_EXCESS = 0.5
# How far a price may stray from its start, as a natural logarithm.
_REACH = 7.0


class Prices:
    """A proportional-integral controller on the logarithm of each limit's price.

    In logarithms one step size suits prices of any magnitude. The proportional part damps the
    swings that arise because the policy follows the price late.
    """

    def __init__(self, scenario: Scenario, scales: Scales, settings: Settings) -> None:
        self._scenario = scenario
        self._settings = settings
        # Only orders of magnitude, from the units of each price.
        self._start = {}
        if scenario.max_delay is not None:
            self._start["delay_price"] = 1 / scenario.max_delay**2
        if scenario.mode == "power":
            self._start["power_price"] = scales.flow / 4
        self.current = dict(self._start)
        self._integral = dict.fromkeys(self._start, 0.0)
        self._sums = dict.fromkeys(("queue", "delivered", "power"), 0.0)
        self._counted = 0
        self._steps = 0

    def observe(self, columns: Mapping[str, Floats]) -> bool:
        """Count one step of all envs. Returns whether the prices have changed."""
        if not self.current:
            return False
        for key in self._sums:
            self._sums[key] += float(columns[key].sum())
        self._counted += len(columns["queue"])
        if self._counted < self._settings["price_interval"]:
            return False
        self._steps += self._counted
        self._update()
        self._sums = dict.fromkeys(self._sums, 0.0)
        self._counted = 0
        return True

    def _update(self) -> None:
        sums, settings = self._sums, self._settings
        used_and_allowed = {
            "delay_price": (sums["queue"], (self._scenario.max_delay or 0) * sums["delivered"]),
            "power_price": (sums["power"], self._scenario.power_budget * self._counted),
        }
        # The policy follows more slowly as its learning rate falls, so the prices slow down too.
        remaining = max(0.0, 1 - self._steps / settings["steps"])
        pace = math.sqrt(annealed(settings["anneal_to"], remaining))
        for name, start in self._start.items():
            used, allowed = used_and_allowed[name]
            ratio = used / allowed if allowed > 0 else math.inf if used > 0 else 0.0
            excess = _clip(ratio - 1 + settings["limit_margin"], _LARGEST_EXCESS)
            total = self._integral[name] + settings["price_step"] * pace * excess
            self._integral[name] = _clip(total, _REACH)
            kick = settings["price_kick"] * excess
            self.current[name] = start * math.exp(self._integral[name] + kick)


def annealed(final: float, remaining: float) -> float:
    """A factor that falls in a line from 1 to `final` as the remaining share falls to 0."""
    return final + (1 - final) * max(remaining, 0.0)


def _clip(value: float, bound: float) -> float:
    return max(-bound, min(bound, value))
