"""The rule of an optimal policy: look one slot ahead, at given prices and values of the queue."""

import math
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.models.banded.grid import Grid, interpolate, locate, state_below
from relay_baselines.exact.reading.choices import Choices
from relay_gym.dynamics.one_relay.slot import POWER, SlotParameters, relay_power, transfer
from relay_gym.dynamics.outcome import Outcome, Pricing, reward_of, wasted_share
from relay_gym.policies.rules import COIN_SIDES, coin
from relay_gym.problem import Amount
from relay_gym.support import LN2, Floats, Observations
from relay_gym.support.compiler import lazily_compiled

# The relay sends this share more than it means to, so that rounding to float32 leaves no crumb in
# the buffer, where it would block a packet.
_CRUMB = 4e-6
_HALF_STEP = 3e-8  # between two float32 numbers below 1

#: The queue behind an observation, the two states that share it, and the upper one's share.
_Place = tuple[float, int, int, float]
_Table = tuple[Grid, Floats]
_Prices = Floats | tuple[float, ...]


class Lookahead(NamedTuple):
    """Deterministic policies, each with its prices and values, and how often each is followed."""

    params: SlotParameters
    pricing: Pricing
    grid: Grid
    waste_cost: float  # τ_0 to count throughput by its shortfall, or 0 to count it directly
    may_refuse: bool  # whether staying silent can beat taking a packet
    ceiling: float  # a longer queue is treated as this one
    levels: Floats  # the relay's discrete powers; empty if it is continuous
    prices: Floats  # (policies, 4): for delay, power and holding a bit, and a bonus for emptying
    values: Floats  # (policies, states)
    probabilities: Floats  # (policies, states)
    source_below: Floats  # (policies, states): in power mode, the source wins below this capacity

    def choices(self, observations: Observations) -> Choices:
        """The distribution that `lookahead_rule` draws from."""
        shape = len(observations), len(self.probabilities)
        choices = Choices(np.empty(shape[0]), np.empty(shape), np.empty(shape))
        _fill_choices(self, np.ascontiguousarray(observations), *choices)
        return choices


def slowed(rule: Lookahead, slower: float) -> Lookahead:
    """The rule at a slower pace, by one more policy that rests: its power has no finite price."""
    if slower == 1.0:
        return rule
    nothing = np.zeros(rule.probabilities.shape[1])
    return rule._replace(
        prices=np.vstack([rule.prices, [0.0, math.inf, 0.0, 0.0]]),
        values=np.vstack([rule.values, nothing]),
        probabilities=np.vstack([rule.probabilities / slower, nothing + 1 - 1 / slower]),
        source_below=np.vstack([rule.source_below, nothing]),
    )


def gain(waste_cost: float, delivered: Amount, wasted: Amount) -> Amount:
    """The throughput of a slot, up to a constant and a change in the queue."""
    return -waste_cost * wasted if waste_cost > 0.0 else delivered


def priced(
    pricing: Pricing, prices: _Prices, earned: float, delivered: float, queue: float, power: float
) -> float:
    """The Lagrangian reward: `earned`, less the costs at their prices."""
    _, delay_cost, power_cost, _ = reward_of(pricing, delivered, 0.0, queue, power)
    return earned - prices[0] * delay_cost - prices[1] * power_cost - prices[2] * queue


def _worth(rule: Lookahead, policy: int, outcome: Outcome) -> float:
    delivered, arrived, _, discarded, queue, power = outcome
    wasted = wasted_share(rule.params, delivered, arrived, discarded)
    prices = (rule.prices[policy, 0], rule.prices[policy, 1], rule.prices[policy, 2])
    earned = gain(rule.waste_cost, delivered, wasted)
    reward = priced(rule.pricing, prices, earned, delivered, queue, power)
    reward += rule.prices[policy, 3] * (queue == 0.0 and delivered > 0.0)
    return float(reward + interpolate(rule.grid, rule.values[policy], queue))


def _best_power(rule: Lookahead, policy: int, snr: float, queue: float) -> float:
    """The best of all powers. The values need not be concave, so each step in reach is tried."""
    params, grid, values = rule.params, rule.grid, rule.values[policy]
    if snr <= 0.0 or queue <= 0.0:
        return 0.0
    noise = params.relay_power / snr  # sending x bits takes the power noise·(2^x − 1)
    crumb = _CRUMB * (1.0 + queue)
    most = math.log1p(params.peak_power / noise) / LN2
    per_bit = 1.0 + rule.prices[policy, 0] * (rule.pricing.max_delay + 1.0) + rule.prices[policy, 2]
    per_growth = max(rule.prices[policy, 1] / rule.pricing.power_budget, 1e-300) * noise

    state = min(state_below(grid, queue), len(values) - 2)
    best_sent, best, start, lowest = 0.0, -math.inf, 0.0, 1.0
    growth = math.exp((queue - grid.levels[state]) * LN2)
    while True:
        # On this step the relay sends from `start` to `stop` bits, and 2^x runs up to `growth`.
        stop = queue - grid.levels[state]
        step = grid.levels[state + 1] - grid.levels[state]
        slope = (values[state + 1] - values[state]) / step
        level = (per_bit - slope) / (per_growth * LN2)  # 2^x, by water-filling
        if (stop + crumb > most or level < growth) and not grid.jumps[state]:
            sent = min(start if level <= lowest else math.log2(level), most, stop)
            cost = lowest if sent == start else math.exp(sent * LN2)
            there = values[state + 1] + slope * (stop - sent - step)
            worth = per_bit * sent + there - per_growth * cost
            if worth > best:
                best_sent, best = sent, worth
        if stop + crumb > most:
            break
        worth = per_bit * stop + values[state] - per_growth * growth
        worth += rule.prices[policy, 3] * (state == 0)
        # To aim just above a jump would leave it to rounding on which side the queue ends up.
        if worth > best and not (state > 0 and grid.jumps[state - 1]):
            best_sent, best = stop + crumb * (stop > 0.0), worth
        if state == 0:
            break
        state, start, lowest = state - 1, stop, growth
        growth *= grid.growth[state]
    return _expressible(params, noise * math.expm1(best_sent * LN2))


def _expressible(params: SlotParameters, power: float) -> float:
    """The next power up that a float32 action can ask for. Near silence those lie far apart."""
    if power <= 0.0:
        return 0.0
    level = 2 * min(power / params.peak_power, 1.0) ** (1 / params.power_exponent) - 1
    return float(relay_power(params, np.float64(np.float32(level + _HALF_STEP))))


def _choose(
    rule: Lookahead, policy: int, source_up: bool, relay_up: bool, capacity: float, queue: float
) -> tuple[bool, float]:
    """Whether a policy picks the relay, and its power. Ties go as `action_masks` would have it."""
    params = rule.params
    snr = math.expm1(capacity * LN2) if params.mode == POWER else 0.0
    free = params.mode == POWER and not len(rule.levels)
    best_power = _best_power(rule, policy, snr, queue) if free else 0.0
    power, best, by_source = 0.0, -math.inf, -math.inf
    receives = sends = discards = False
    for index in range(-1, 2 if free else max(len(rule.levels), 1)):
        trial = rule.levels[index] if len(rule.levels) else index * best_power
        outcome = transfer(params, queue, source_up, relay_up, snr, capacity, index >= 0, trial)
        if index < 0:
            receives = outcome[1] > 0.0
            if not receives and not params.discards:
                if params.mode != POWER:
                    return True, 0.0
                continue
        elif index == 0:
            sends, discards = outcome[0] > 0.0, outcome[3] > 0.0
        worth = _worth(rule, policy, outcome)
        if index < 0:
            by_source = worth
        elif worth > best:
            power, best = trial, worth
        if index > 0 and outcome[4] == 0.0:  # more power can send no more
            break
    if not receives and not discards:
        return True, power
    if receives and not (sends or discards or rule.may_refuse or params.mode == POWER):
        return False, 0.0
    return best > by_source, power


def best_relay_outcome(rule: Lookahead, capacity: float, queue: float) -> Outcome:
    """In power mode, what the relay does best under the first policy."""
    snr, power = math.expm1(capacity * LN2), _choose(rule, 0, False, True, capacity, queue)[1]
    return transfer(rule.params, queue, False, True, snr, capacity, True, power)


def _place(rule: Lookahead, seen: float) -> _Place:
    queue, levels = min(seen, rule.ceiling), rule.grid.levels
    below = state_below(rule.grid, queue)
    for state in range(below, min(below + 2, len(levels))):
        if np.float32(levels[state]) == np.float32(queue):
            return levels[state], state, state, 0.0
    low, high, share = locate(rule.grid, queue)
    return queue, low, high, share


def _follow(
    rule: Lookahead, policy: int, source_up: bool, relay_up: bool, capacity: float, place: _Place
) -> tuple[float, float, float]:
    """The probability of following one policy, that of its picking the relay, and its power.

    Under a power budget many choices nearly tie, and between two states interpolation would tip
    them. So there the source is picked as one of the two states picks it, drawn by their shares,
    and the relay is silent only where one of them is. Else a policy could wait there for ever.
    """
    queue, low, high, share = place
    below, above = rule.probabilities[policy, low], rule.probabilities[policy, high]
    followed = below + share * (above - below)
    if followed <= 0.0:
        return 0.0, 0.0, 0.0
    if rule.prices[policy, 1] == math.inf:
        return followed, 1.0, 0.0
    between = rule.params.mode == POWER and queue != rule.grid.levels[low]
    chance = 1.0
    if between and source_up:
        chance -= (1.0 - share) * (capacity < rule.source_below[policy, low])
        chance -= share * (capacity < rule.source_below[policy, high])
        if chance <= 1e-15:
            return followed, 0.0, 0.0
    relay, power = True, 0.0
    far, near = (low, high) if share > 0.5 else (high, low)
    for turn in range(3 if between else 1):
        level = queue if turn == 0 else rule.grid.levels[far if turn == 1 else near]
        relay, power = _choose(rule, policy, source_up and not between, relay_up, capacity, level)
        if (power > 0.0) == (turn == 0):
            break
    return followed, chance * relay, power


def lookahead_rule(
    rule: Lookahead, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """Follow each policy with its probability at this queue. `slot` draws among their powers."""
    place = _place(rule, queue)
    total, sending, drawn = 0.0, 0.0, 0.0
    for policy in range(len(rule.probabilities)):
        followed, relay, power = _follow(rule, policy, source_up, relay_up, capacity, place)
        total += followed
        sending += followed * relay
        toss = coin(np.uint64(slot * len(rule.probabilities) + policy))
        if toss * sending < followed * relay * COIN_SIDES:
            drawn = power
    return sending / total, drawn


@lazily_compiled
def _fill_choices(
    rule: Lookahead, seen: Observations, relay: Floats, powers: Floats, shares: Floats
) -> None:
    for row in range(len(seen)):
        place = _place(rule, np.float64(seen[row, 3]))
        links = seen[row, 0] > 0, seen[row, 1] > 0, np.float64(seen[row, 2])
        total, sending = 0.0, 0.0
        for policy in range(len(rule.probabilities)):
            followed, sends, power = _follow(rule, policy, links[0], links[1], links[2], place)
            powers[row, policy], shares[row, policy] = power * (sends > 0.0), followed * sends
            total += followed
            sending += followed * sends
        relay[row] = sending / total
        for policy in range(len(rule.probabilities)):
            shares[row, policy] /= max(sending, 1e-300)


def table_rule(
    own: _Table, source_up: bool, relay_up: bool, capacity: float, queue: float, slot: int
) -> tuple[float, float]:
    """A fixed-rate policy as a table over the queue's lattice, O_S and O_R."""
    grid, table = own
    return table[locate(grid, queue)[0], int(source_up), int(relay_up)], 0.0
