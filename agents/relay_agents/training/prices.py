"""Lagrange prices that are learned from the sampled costs."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from relay_agents.training.scales import Scales
from relay_agents.training.settings import Settings
from relay_gym import Scenario
from relay_gym.support import Floats

# One interval's excess counts up to this share, so that a wild early policy does not wind up.
_LARGEST_EXCESS = 0.5
# How far a price may stray from its start, as a natural logarithm.
_REACH = 7.0
# A price that is too high early on teaches the policy to shun a slow relay, and it never learns
# to serve one that it shuns. So with several relays the price of delay comes from below.
_LOW = 0.05
# Where each starts. Only orders of magnitude, from the units of the price.
_FIRST: dict[str, Callable[[Any, Scales], float]] = {
    "delay": lambda scenario, scales: (1 if scenario.relays == 1 else _LOW) / scenario.max_delay**2,
    "power": lambda scenario, scales: scales.flow / 4,
}
_LIMITED = ("queue", "delivered", "power")  # the measures that a limit may name


class Prices:
    """A proportional-integral controller on the logarithm of each limit's price.

    In logarithms one step size suits prices of any magnitude. The proportional part damps the
    swings that arise because the policy follows the price late.
    """

    def __init__(self, scenario: Scenario, scales: Scales, settings: Settings) -> None:
        self._scenario = scenario
        self._settings = settings
        self._start = {each.price: _FIRST[each.name](scenario, scales) for each in scenario.limits}
        self.current = dict(self._start)
        self._integral = dict.fromkeys(self._start, 0.0)
        self._sums = dict.fromkeys(_LIMITED, 0.0)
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
        settings = self._settings
        means = {measure: total / self._counted for measure, total in self._sums.items()}
        # The policy follows more slowly as its learning rate falls, so the prices slow down too.
        remaining = max(0.0, 1 - self._steps / settings["steps"])
        pace = math.sqrt(annealed(settings["anneal_to"], remaining))
        for fields in self._scenario.limits:
            name, limit = fields.price, fields.of(self._scenario)
            over_aim = limit.excess(limit.level(means)) + settings["limit_margin"]
            excess = _clip(over_aim, _LARGEST_EXCESS)
            total = self._integral[name] + settings["price_step"] * pace * excess
            self._integral[name] = _clip(total, _REACH)
            kick = settings["price_kick"] * excess
            self.current[name] = self._start[name] * math.exp(self._integral[name] + kick)


def annealed(final: float, remaining: float) -> float:
    """A factor that falls in a line from 1 to `final` as the remaining share falls to 0."""
    return final + (1 - final) * max(remaining, 0.0)


def _clip(value: float, bound: float) -> float:
    return max(-bound, min(bound, value))
