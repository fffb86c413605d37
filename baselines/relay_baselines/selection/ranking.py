"""How a ranking picks a link. Each function compiles, and serves every rule and the optimum."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.selection.codes import place_of
from relay_gym.dynamics.network.slot import snr_of
from relay_gym.policies.coins import COIN_SIDES
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled

#: What is chosen where no link has a priority: every rule sends when it can, so this one cannot.
SILENCE = 1


class Plans(NamedTuple):
    """Priorities for each state, in one or two plans. The first is followed with these `odds`."""

    codes: Indices
    priorities: Any  # int8, indexed by plan, state and link
    odds: Floats


NO_PLANS = Plans(np.empty(0, np.int64), np.empty((0, 0, 0), np.int8), np.empty(0))


class Ranking(NamedTuple):
    """The link of the highest priority is chosen, and one without a positive priority never.

    A link is *available* if its relay has room, or data. It is *usable* if it is also up.
    """

    #: By turn and hop: the priority of an available link whose relay holds 0, 1, 2 or 3 packets,
    #: which goes on in a straight line, and last that of a link that is not available.
    table: Floats
    needs_up: bool
    #: Ties go to the strongest link, the source's SNRs times this. At 0 they are broken at random.
    weight: float
    room: float
    plans: Plans = NO_PLANS  # in the states that they list, these replace the table


def _place(own: Ranking, params: Any, state: Any) -> int:
    if len(own.plans.codes) == 0:
        return -1
    return place_of(own.plans.codes, state, params.relays, params.deadline, own.room)


def _priority(own: Ranking, state: Any, where: Any, link: int) -> float:
    turn, place, plan = where
    if place >= 0:
        return float(own.plans.priorities[plan, place, link])
    hop, held = link & 1, state[link >> 1]
    if not (held > 0.0 if hop else held < own.room):
        return float(own.table[turn, hop, 4])
    slope = own.table[turn, hop, 3] - own.table[turn, hop, 2]
    return float(own.table[turn, hop, int(min(held, 3.0))] + max(held - 3.0, 0.0) * slope)


def _standing(own: Ranking, params: Any, state: Any, fading: Any, where: Any, link: int) -> Any:
    priority, snr = _priority(own, state, where, link), snr_of(fading, link)
    if priority <= 0.0 or (own.needs_up and snr < params.threshold):
        return 0.0, 0.0
    return priority, snr * (own.weight if link & 1 == 0 or own.weight == 0.0 else 1.0)


def _leaders(own: Ranking, params: Any, state: Any, fading: Any, where: Any) -> tuple[int, int]:
    """The links that rank first, as the bits of a number, and how many they are."""
    best, links, count = (0.0, 0.0), 1 << SILENCE, 1
    for link in range(2 * params.relays):
        standing = _standing(own, params, state, fading, where, link)
        if standing > best:
            best, links, count = standing, 1 << link, 1
        elif standing == best and standing[0] > 0.0:
            links, count = links | 1 << link, count + 1
    return links, count


def choose(params: Any, own: Ranking, state: Any, fading: Any, slot: int, coin: int) -> Any:
    """One coin picks the plan and breaks ties, since plans have none."""
    place, uniform = _place(own, params, state), coin / COIN_SIDES
    plan = 1 if place >= 0 and uniform >= own.plans.odds[place] else 0
    links, count = _leaders(own, params, state, fading, (slot % len(own.table), place, plan))
    skipped = int(uniform * count)
    for link in range(2 * params.relays):
        skipped -= links >> link & 1
        if skipped < 0:
            break
    return float(link), 0.0


class _OneRelay(NamedTuple):
    relays: int
    deadline: int
    threshold: float


def choose_for_one_relay(
    params: Any, own: Ranking, state: Any, fading: Any, slot: int, coin: int
) -> Any:
    """`choose` in the paper's system, which counts its queue in bits."""
    network, packets = _OneRelay(1, 0, params.relay_threshold), state[0] / params.source_rate
    return choose(network, own, (np.rint(packets),), ((fading[0],), (fading[1],)), slot, coin)


@lazily_compiled
def odds_of_links(params: Any, own: Ranking, states: Any, fading: Any, slots: Any) -> Any:
    """For a batch of slots, the probability that `choose` gives each link."""
    odds = np.zeros((len(states), 2 * params.relays))
    for row in range(len(states)):
        state = states[row]
        place = _place(own, params, state)
        first = own.plans.odds[place] if place >= 0 else 1.0
        for plan in range(1 + (first < 1.0)):
            where = slots[row] % len(own.table), place, plan
            links, count = _leaders(own, params, state, fading[row], where)
            for link in range(odds.shape[1]):
                odds[row, link] += (links >> link & 1) * (1 - first if plan else first) / count
    return odds


@lazily_compiled
def priorities_in(params: Any, own: Ranking, states: Any, plan: int) -> Any:
    """Of each link in each state under one plan, and the odds of that plan."""
    priorities, odds = np.zeros((len(states), 2 * params.relays)), np.zeros(len(states))
    for row in range(len(states)):
        state = states[row]
        place = _place(own, params, state)
        first = own.plans.odds[place] if place >= 0 else 1.0
        odds[row] = 1 - first if plan else first
        for link in range(priorities.shape[1]):
            priorities[row, link] = _priority(own, state, (0, place, plan), link)
    return priorities, odds
