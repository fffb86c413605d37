"""The links' probabilities: to be up, to be the first up in some order, and to be the strongest."""

import math
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.model import NotExact
from relay_gym import Scenario
from relay_gym.channels.fading import Fading
from relay_gym.channels.feed import make_channel
from relay_gym.channels.identity import law_of, per_scenario
from relay_gym.channels.laws import Continuous, outage_threshold
from relay_gym.support import Flags, Floats
from relay_gym.support.compiler import lazily_compiled

NEVER = -np.inf

_NODES, _WIDEST = 10, 0.5  # in a panel, whose width is in ln SNR
_PANELS_IN_A_PEAK = 24
_TAIL = 1e-20
_ENTRIES = 1 << 21  # of a table, at a time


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
    probabilities = np.where(ups, links.up, links.down).prod(axis=1)
    if scenario.relays == 1:
        probabilities = law_of(scenario).outage_states(scenario.relay_rate).T.ravel()
    return ups[probabilities > 0], probabilities[probabilities > 0]


def first_up(links: Links, keys: Floats, use: Floats) -> None:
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
def _with_ties(links: Links, priorities: Floats, nodes: Floats, weights: Floats) -> Floats:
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


class OrderStatistics:
    """Which of some links is the strongest, by quadrature over its SNR.

    Link j wins with the integral of f_j(y) · Π F_i(y) over its rivals i. Here y is an SNR that is
    times `weight` on the source's links.
    """

    def __init__(self, scenario: Scenario, weight: float) -> None:
        channel = make_channel(scenario)
        if not isinstance(channel, Fading):
            raise NotExact.because(
                f"the policy compares SNRs, and fading={scenario.fading!r} gives no law of s(i)"
            )
        laws, threshold = channel.distributions(), outage_threshold(scenario.source_rate)
        weights = np.tile([weight, 1.0], scenario.relays)
        y, lengths = _nodes(laws, weights, threshold)
        scaled = list(zip(laws, weights, strict=True))
        below = np.maximum([law.below(y / w) for law, w in scaled], 1e-300)
        density = np.array([law.density(y / w) / w for law, w in scaled])
        self._log_below, shares = np.log(below), lengths * density / below
        up = y >= threshold * weights[:, None]
        self._wins, self._down_shares = (shares * up).T, (shares * ~up).T
        least = threshold * weights.min()
        self._log_lowest = np.log(np.maximum([law.below(least / w) for law, w in scaled], 1e-300))

    def __call__(self, running: Flags) -> Floats:
        """For each row of links: how often each is the strongest and up, and last all the rest."""
        bits = np.packbits(running, axis=1)
        _, first, places = np.unique(bits.view(f"V{bits.shape[1]}")[:, 0], True, True)
        fields, step = running[first].astype(np.float64), max(1, _ENTRIES // len(self._wins))
        use = np.vstack([self._use(fields[at : at + step]) for at in range(0, len(fields), step)])
        if not np.abs(use.sum(axis=1) - 1).max() < 1e-9:
            raise NotExact.because("the SNRs are spread too little to tell which link is strongest")
        return use[places]

    def _use(self, running: Floats) -> Floats:
        all_below = np.exp(running @ self._log_below)
        wins = all_below @ self._wins * running
        # Summed on its own, not taken from 1, so that a small outage keeps its digits.
        down = (all_below @ self._down_shares * running).sum(axis=1)
        return np.column_stack([wins, down + np.exp(running @ self._log_lowest)])


def _nodes(laws: list[Continuous], weights: Floats, threshold: float) -> tuple[Floats, Floats]:
    """Points from the least threshold upward, and their lengths. No panel spans a threshold."""
    spans = []
    for law, weight in zip(laws, weights, strict=True):
        tail = _TAIL * float(law.above(threshold))
        if tail > 1e-290:
            low, high = max(law.span(_TAIL)[0], 1e-300), law.span(tail)[1]
            steep = max(threshold, law.span(0.5)[0])  # from where the density falls ever faster
            spans += [
                np.log([low * weight, high * weight]),
                np.log([steep * weight, high * weight]),
            ]
    ends = sorted({math.log(threshold * weight) for weight in weights})
    lows, highs = np.reshape([*spans, (ends[0], ends[-1])], (-1, 2)).T
    widths = np.append(np.maximum((highs - lows)[:-1] / _PANELS_IN_A_PEAK, 1e-6), _WIDEST)
    edges = [ends[0]]
    while (at := edges[-1]) < highs.max() or len(edges) < 2:
        # As fine as each span that it lies in needs, and not far into one that lies ahead.
        reach = np.maximum(at, lows) + widths
        edges.append(min([at + _WIDEST, *reach[highs > at], *(end for end in ends if end > at)]))
    points, lengths = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    y = np.exp(np.array(edges[:-1])[:, None] + half * (points + 1)).ravel()
    return y, (half * lengths).ravel() * y


def unlimited_optimum(links: Links) -> tuple[float, float]:
    """The best throughput with unlimited buffers and no other limit, as a share of the full rate,
    and 1 less that, each with its own digits.

    Value a packet in relay k at μ_k. No policy earns more than the mean of the best link that is
    up, where a first hop is worth μ_k and a second 1 − μ_k, and the least such mean is reached. It
    has each μ_k at 1/2, or else all on the relay's weaker hop. The relays that take the latter are
    those whose hops differ most, so K + 1 candidates remain.
    """
    with np.errstate(divide="ignore"):
        logs = np.where(links.up < 0.5, np.log1p(-np.minimum(links.up, 0.5)), np.log(links.down))
    stronger, weaker = np.sort(np.maximum(logs, -1e4).reshape(-1, 2), axis=1).T
    order = np.argsort(np.arctan2(-weaker, -stronger))
    cut = np.append(0.0, np.cumsum(weaker[order]))
    shared = weaker.sum() + np.append(np.cumsum(stronger[order][::-1])[::-1], 0.0)
    share = -np.expm1(cut) - np.expm1(shared)
    outage = np.exp(shared) + np.expm1(cut)
    return float(share.min()), float(outage.max())
