"""How likely each link is to be up, and to be the first that is up in some order."""

from typing import Any, NamedTuple

import numpy as np

from relay_gym import Scenario
from relay_gym.channels.fading import Fading
from relay_gym.channels.feed import make_channel
from relay_gym.channels.identity import law_of, per_scenario
from relay_gym.channels.laws import outage_threshold
from relay_gym.support import Flags, Floats
from relay_gym.support.compiler import lazily_compiled

NEVER = -np.inf


class Links(NamedTuple):
    """Only the two links of one relay can depend on each other, as a user's channel may have it."""

    up: Floats
    down: Floats  # 1 − up, with its own digits
    down_if_up: Floats  # [i, j]: the probability that link i is down when link j is up
    all_down: float


@per_scenario
def links_of(scenario: Scenario) -> Links:
    if scenario.relays == 1:
        joint = law_of(scenario).outage_states(scenario.relay_rate)
        down, up = np.column_stack([joint.sum(axis=1), joint.sum(axis=0)])
        alone = np.array([joint[1, 0], joint[0, 1]]) / np.maximum(up, 1e-300)
        return Links(up, down, np.array([[0, alone[1]], [alone[0], 0]]), float(joint[0, 0]))
    channel, threshold = make_channel(scenario), outage_threshold(scenario.source_rate)
    assert isinstance(channel, Fading)
    tails = [(x.above(threshold), x.below(threshold)) for x in channel.distributions()]
    up, down = np.array(tails).T.copy()
    return Links(up, down, np.repeat(down[:, None], len(down), axis=1), float(down.prod()))


def link_states(scenario: Scenario) -> tuple[Flags, Floats]:
    """Which links are up, in a row for each way that can happen, and the probabilities."""
    count, links = 2 * scenario.relays, links_of(scenario)
    ups = np.arange(1 << count)[:, None] >> np.arange(count) & 1 > 0
    odds = np.where(ups, links.up, links.down).prod(axis=1)
    if scenario.relays == 1:
        odds = law_of(scenario).outage_states(scenario.relay_rate).T.ravel()
    return ups[odds > 0], odds[odds > 0]


def first_up(links: Links, keys: Any, use: Any) -> None:
    """Fill in how often each link is the one of the highest key that is up, and last how often
    none is. Ties go to the lower number. This compiles, and without a sort it vectorises."""
    count, none, taken = len(keys), 1.0, 0
    for link in range(count):
        use[link] = links.up[link] if keys[link] > NEVER else 0.0
    for rival in range(count):
        key = keys[rival]
        if key > NEVER:
            none, taken = none * links.down[rival], taken + 1
            for link in range(count):
                ahead = (key > keys[link]) | ((key == keys[link]) & (rival < link))
                factor = links.down_if_up[rival, link]
                use[link] *= factor if ahead else 1.0
    use[count] = links.all_down if taken == count else none


def use_with_random_ties(links: Links, priorities: Floats) -> Floats:
    """`first_up` for each row of priorities, where links of equal priority are equally likely.

    Give each link a uniform number x to break ties. A tied rival then stays behind with
    probability 1 − p·x, and the integral over x is of a polynomial, which Gauss's rule gets right.
    """
    nodes, weights = np.polynomial.legendre.leggauss(len(links.up) // 2 + 1)
    return np.asarray(_with_ties(links, priorities, (nodes + 1) / 2, weights / 2))


@lazily_compiled
def _with_ties(links: Any, priorities: Any, nodes: Any, weights: Any) -> Any:
    count = priorities.shape[1]
    use, keys, terms = np.empty((len(priorities), count + 1)), np.empty(count), weights.copy()
    for row in range(len(priorities)):
        for link in range(count):
            keys[link] = priorities[row, link] if priorities[row, link] > 0 else NEVER
        first_up(links, keys, use[row])
        for link in range(count):
            ahead, tied = links.up[link], False
            for rival in range(count if keys[link] > NEVER else 0):
                down = links.down_if_up[rival, link]
                if keys[rival] > keys[link]:
                    ahead *= down
                elif keys[rival] == keys[link] and rival != link:
                    for node in range(len(nodes)):
                        so_far = terms[node] if tied else weights[node]
                        terms[node] = so_far * (1 - (1 - down) * nodes[node])
                    tied = True
            if tied:
                use[row, link] = ahead * terms.sum()
    return use
