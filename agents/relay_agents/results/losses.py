"""Where a policy loses, summed up from its regret."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact import NotExact, Regret, regret, solve
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.scenario.rules import network_field
from relay_gym.support import Floats

_ROUNDING = 1e-13
# Of the outage or the throughput. A network's values lean to short queues by up to a tenth of this.
_VALUES_ERROR = 1e-7


class Profile(NamedTuple):
    """A policy's long run in a network, by the number of packets held."""

    visits: Floats  # the share of slots, by the packets in all relays
    losses: Floats  # bits per slot, likewise
    by_relay: Floats  # the share of slots, by relay and by its own packets


def costliest(found: Regret, count: int) -> list[tuple[Any, float]]:
    """Up to `count` states with their parts of the gap, without those that are only rounding."""
    best, worst = found.optimum, found.worst(count)
    least = _ROUNDING
    if network_field(best.policy.scenario) is not None:
        least, scale = 0.0, best.metrics.throughput
        if found.priced_gap_ci is None:  # an exact gap has the digits of a tiny outage
            scale = min(scale, best.metrics.outage or 0.0)
        if found.priced_gap <= _VALUES_ERROR * scale:
            return []
    return [(state, cost) for state, cost in worst if cost > max(least, 1e-6 * worst[0][1])]


def profile(found: Regret) -> Profile:
    rate = found.optimum.policy.scenario.source_rate
    packets = np.rint(np.array([state.queues for state in found.visits]) / rate).astype(np.int64)
    visits = np.array(list(found.visits.values()))
    losses = np.array([found.by_state[state] for state in found.visits])
    total = packets.sum(axis=1)
    by_relay = [np.bincount(own, visits, packets.max() + 1) for own in packets.T]
    time, lost = (np.bincount(total, each).astype(float) for each in (visits, losses))
    return Profile(time, lost, np.array(by_relay))


@per_scenario
def optimal_profile(scenario: Scenario) -> Profile | None:
    try:
        return profile(regret(solve(scenario).policy, scenario))
    except NotExact:
        return None
