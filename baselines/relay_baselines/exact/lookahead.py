"""The rule of an optimal policy: look one slot ahead, at given prices and values of the queue."""

import math
from typing import Any, NamedTuple

from relay_baselines.exact.grid import Grid, interpolate, locate
from relay_gym.slot import LN2, OBSERVATION_SLACK, POWER, Link, score, transfer, wasted_share
from relay_gym.spaces import Floats

_CRUMB = 4e-6


class Plans(NamedTuple):
    """One or more plans, each with its own prices and values, and the odds of following each."""

    link: Link
    grid: Grid
    waste_cost: float  # τ_0 to count throughput by its shortfall, or 0 to count it directly
    may_refuse: bool  # whether staying silent can beat taking a packet
    ceiling: float  # a longer queue is treated as this one
    levels: Floats  # the relay's discrete powers; empty if it is continuous
    prices: Floats  # (plans, 3): for delay, for power, and for holding a bit
    values: Floats  # (plans, states)
    odds: Floats  # (plans, states)


def gain(waste_cost: float, delivered: Any, wasted: Any) -> Any:
    """The throughput of a slot, up to a constant and a change in the queue."""
    return -waste_cost * wasted if waste_cost > 0.0 else delivered


def priced(link: Link, prices: Any, earned: Any, delivered: Any, queue: Any, power: Any) -> Any:
    """The Lagrangian reward: `earned`, less the costs at their prices."""
    _, delay_cost, power_cost, _ = score(link, delivered, 0.0, queue, power)
    return earned - prices[0] * delay_cost - prices[1] * power_cost - prices[2] * queue


def _worth(plans: Plans, plan: int, outcome: Any) -> float:
    delivered, arrived, _, discarded, queue, power = outcome
    wasted = wasted_share(plans.link, delivered, arrived, discarded)
    prices = (plans.prices[plan, 0], plans.prices[plan, 1], plans.prices[plan, 2])
    earned = gain(plans.waste_cost, delivered, wasted)
    reward = priced(plans.link, prices, earned, delivered, queue, power)
    return float(reward + interpolate(plans.grid, plans.values[plan], queue))


def _best_power(plans: Plans, plan: int, snr: float, queue: float) -> tuple[float, float]:
    """The relay's best power, and what it is worth."""
    if len(plans.levels):
        candidates, count = (0.0, 0.0, 0.0, 0.0, 0.0), len(plans.levels)
    else:
        candidates, count = _continuous_candidates(plans, plan, snr, queue), 5
    best_power, best = 0.0, -math.inf
    for index in range(count):
        power = plans.levels[index] if len(plans.levels) else candidates[index]
        worth = _worth(plans, plan, transfer(plans.link, queue, False, True, snr, 0.0, True, power))
        if worth > best:
            best_power, best = power, worth
    return best_power, best


def _continuous_candidates(plans: Plans, plan: int, snr: float, queue: float) -> Any:
    """Silence, the most that is of use, the best knot, and water-filling on either side of it.

    The values need not be concave, so every knot within reach is tried.
    """
    link, grid, values = plans.link, plans.grid, plans.values[plan]
    if snr <= 0.0 or queue <= 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    noise = link.relay_power / snr  # sending x bits takes the power noise·(2^x − 1)
    # Rounding to float32 must not leave a crumb in the buffer, where it would block a packet.
    bits = min(queue + _CRUMB * (1.0 + queue), math.log1p(link.peak_power / noise) / LN2)
    most = min(noise * math.expm1(bits * LN2), link.peak_power)
    per_bit = 1.0 + plans.prices[plan, 0] * (link.max_delay + 1.0) + plans.prices[plan, 2]
    per_power = max(plans.prices[plan, 1] / link.power_budget, 1e-300)

    last = len(grid.knots) - 1
    knot = min(math.floor((queue - grid.knot_start) / grid.knot_step), last)
    sent = queue - grid.knot_start - knot * grid.knot_step
    growth, factor = math.exp(sent * LN2), math.exp(grid.knot_step * LN2)
    best_knot, best_growth, best = max(knot, 0), 1.0, -math.inf
    while knot >= 0 and sent <= bits:
        worth = per_bit * sent + values[grid.knots[knot]] - per_power * noise * growth
        if worth > best:
            best_knot, best_growth, best = knot, growth, worth
        knot, sent, growth = knot - 1, sent + grid.knot_step, growth * factor

    here = values[grid.knots[best_knot]]
    below = (here - values[grid.knots[max(best_knot - 1, 0)]]) / grid.knot_step
    above = (values[grid.knots[min(best_knot + 1, last)]] - here) / grid.knot_step
    if best_knot == 0 and grid.knot_start > grid.snap:
        below = (here - values[0]) / grid.knot_start
    return (
        0.0,
        most,
        min(max(noise * (best_growth - 1.0), 0.0), most),
        min(max((per_bit - below) / (per_power * LN2) - noise, 0.0), most),
        min(max((per_bit - above) / (per_power * LN2) - noise, 0.0), most),
    )


def _choose(
    plans: Plans, plan: int, source_up: bool, relay_up: bool, capacity: float, queue: float
) -> tuple[bool, float]:
    """Whether one plan picks the relay, and its power. Ties go as `action_masks` would have it."""
    link = plans.link
    by_source = transfer(link, queue, source_up, relay_up, 0.0, capacity, False, 0.0)
    receives = by_source[1] > 0.0
    if link.mode == POWER:
        power, worth = _best_power(plans, plan, math.expm1(capacity * LN2), queue)
        return not receives or worth > _worth(plans, plan, by_source), power

    by_relay = transfer(link, queue, source_up, relay_up, 0.0, capacity, True, 0.0)
    sends, discards = by_relay[0] > 0.0, by_relay[3] > 0.0
    if not receives and not discards:
        return True, 0.0
    if receives and not (sends or discards or plans.may_refuse):
        return False, 0.0
    return _worth(plans, plan, by_relay) > _worth(plans, plan, by_source), 0.0


def _middle_of_cell(grid: Grid, queue: float) -> float:
    knot = int(max((queue - grid.knot_start) / grid.knot_step + 0.5, 0.0))
    return float(grid.levels[grid.knots[min(knot, len(grid.knots) - 1)]])


def lookahead_rule(
    plans: Plans, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Follow each plan with its odds at this queue. Their powers are merged into one."""
    queue = min(queue, plans.ceiling)
    low, high, share = locate(plans.grid, queue)
    on_grid = abs(plans.grid.levels[low] - queue) <= OBSERVATION_SLACK * queue
    if on_grid:  # undo the rounding to float32
        queue = plans.grid.levels[low]
    elif queue <= plans.grid.knot_start:  # a nearly empty buffer is not the empty one
        high, share = plans.grid.knots[0], 1.0

    source, sending, mean_power, likeliest, most = 0.0, 0.0, 0.0, 0.0, 0.0
    for plan in range(len(plans.odds)):
        odds = plans.odds[plan, low] + share * (plans.odds[plan, high] - plans.odds[plan, low])
        if odds > 0.0:
            # The values jump at the empty buffer and where a packet stops fitting. Interpolation
            # flatters a queue beside a jump, so a plan waits only if its cell's knot would too.
            relay, power = True, 0.0
            for level in (queue, _middle_of_cell(plans.grid, queue)):
                relay, power = _choose(plans, plan, source_up, relay_up, capacity, level)
                if on_grid or plans.link.mode != POWER or not relay or power > 0.0:
                    break
            if not relay:
                source += odds
                continue
            sending += odds
            mean_power += odds * power
            if odds > most:
                likeliest, most = power, odds
    if sending == 0.0:
        return 0.0, 0.0
    return sending / (sending + source), likeliest if len(plans.levels) else mean_power / sending


def table_rule(
    parameters: Any, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """A fixed-rate policy as a table over the queue's lattice, O_S and O_R."""
    grid, table = parameters
    state, _, _ = locate(grid, queue)
    return table[state, int(source_up), int(relay_up)], 0.0
