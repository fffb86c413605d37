"""The long-run limits that a scenario may set, and the fields that set and price them."""

from collections.abc import Callable
from typing import NamedTuple

from relay_gym.problem import Limit


class LimitFields(NamedTuple):
    """Its name is that of a figure of `Metrics`, and begins those of its price and its cost."""

    name: str
    field: str  # of the scenario: the bound
    switch: str  # the field that turns the limit on
    is_on: Callable[[object], bool]
    at: Callable[[float], Limit]  # the limit with a given bound

    @property
    def price(self) -> str:
        return f"{self.name}_price"

    def bound(self, scenario: object) -> float:
        return float(getattr(scenario, self.field))

    def of(self, scenario: object) -> Limit:
        return self.at(self.bound(scenario))


# The delay limit is E{Q} ≤ max_delay · τ, so the wait of discarded bits counts against it too.
DELAY = LimitFields(
    "delay",
    field="max_delay",
    switch="max_delay",
    is_on=lambda slots: slots is not None,
    at=lambda slots: Limit("queue", at_most=slots, per="delivered"),
)
POWER = LimitFields(
    "power",
    field="power_budget",
    switch="mode",
    is_on=lambda mode: mode == "power",
    at=lambda budget: Limit("power", at_most=budget, unit=budget),
)

LIMITS = (DELAY, POWER)
PRICES = tuple(limit.price for limit in LIMITS)
#: The fields that shape only the reward, and are no part of the problem.
REWARD_FIELDS = (*PRICES, "arrival_credit")
