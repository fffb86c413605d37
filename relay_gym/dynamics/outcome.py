"""What comes of a slot in any system, and what it is worth. These functions compile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_gym.scenario import Scenario
from relay_gym.scenario.limits import LIMITS, REWARD_FIELDS
from relay_gym.support import Floats

#: The bits delivered, arrived, overflowed and discarded, the queue Q(i), and the power spent.
Outcome = tuple[float, float, float, float, float, float]

#: The number of the link that is used, and the power if the action sets one.
Choice = tuple[float, float]
#: A row of numbers that a step changes in place: a list in the single env, and else an array.
State = list[float] | Floats
#: An entry for each field of a `Block`: a number, or in a network one for each relay.
Fading = Sequence[Any]

_COSTS = (*(f"{limit.name}_cost" for limit in LIMITS), "cost")
INFO_KEYS = ("delivered", "arrived", "dropped", "queue", "power", *_COSTS)
#: What a simulation adds up for each lane: the outcome, and the queue's spread. That is taken
#: around a reference level, which keeps its digits when the queue is long.
SUMS = ("delivered", "arrived", "overflowed", "discarded", "queue", "power", "spread")


class Slots(NamedTuple):
    """What happened in some slots. Each array has an entry, or a row of a state, for each slot.

    The arrays are contiguous.
    """

    before: Floats  # the states
    fading: tuple[Floats, ...]  # an array for each field of a `Block`
    #: Along its first axis: the first five `INFO_KEYS`, and at the very end the bits discarded.
    outputs: Floats
    after: Floats


def outcome_of(outputs: Floats) -> tuple[Floats, ...]:
    """The `Outcome` in the `outputs` of `Slots`."""
    return outputs[0], outputs[1], outputs[2] - outputs[-1], outputs[-1], outputs[3], outputs[4]


def outputs_of(outcome: Sequence[float | Floats] | Floats) -> Floats:
    delivered, arrived, overflowed, discarded, queue, power = outcome
    return np.array([delivered, arrived, overflowed + discarded, queue, power, discarded])


class Pricing(NamedTuple):
    """The bound of each limit, which is 0 if the scenario lacks it, and the reward's fields."""

    max_delay: float
    power_budget: float
    delay_price: float
    power_price: float
    arrival_credit: float


def pricing_of(scenario: Scenario) -> Pricing:
    bounds = (limit.bound(scenario) if limit in scenario.limits else 0.0 for limit in LIMITS)
    return Pricing(*bounds, *(getattr(scenario, name) for name in REWARD_FIELDS))


def reward_of(
    pricing: Sequence[float], delivered: float, arrived: float, queue: Any, power: float
) -> tuple[float, float, float, float]:
    """The reward of a slot, its delay cost, its power cost, and the one of them that is `cost`."""
    max_delay, budget, delay_price, power_price, credit = pricing
    delay_cost = queue - max_delay * delivered if max_delay > 0.0 else 0.0
    power_cost = power / budget - 1.0 if budget > 0.0 else 0.0
    earned = (1.0 - credit) * delivered + credit * arrived
    reward = earned - delay_price * delay_cost - power_price * power_cost
    return reward, delay_cost, power_cost, delay_cost if max_delay > 0.0 else power_cost


def wasted_share(rates: Any, delivered: float, arrived: float, discarded: float) -> float:
    """The share of a fixed-rate slot that moved no useful bits.

    Its long-run mean is the paper's outage 1 − τ/τ_0, without the subtraction that would lose a
    small outage's digits. `rates` has a `source_rate` and a `relay_rate`.
    """
    return 1.0 - (arrived - discarded) / rates.source_rate - delivered / rates.relay_rate


def terms(outcome: Sequence[Any], reference: float) -> tuple[float | Floats, ...]:
    """What an outcome adds to the `SUMS`."""
    return (*outcome, (outcome[4] - reference) ** 2)
