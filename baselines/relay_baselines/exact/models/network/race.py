"""Which of some links is the strongest, by quadrature over its SNR."""

import math

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_gym import Scenario
from relay_gym.channels.fading import Fading
from relay_gym.channels.feed import make_channel
from relay_gym.channels.laws import Continuous, outage_threshold
from relay_gym.support import Flags, Floats

_NODES, _WIDEST = 10, 0.5  # in a panel, whose width is in ln SNR
_PANELS_IN_A_PEAK = 24
_TAIL = 1e-20
_ENTRIES = 1 << 21  # of a table, at a time


class Race:
    """Link j wins with the integral of f_j(y) · Π F_i(y) over its rivals i.

    Here y is an SNR that is times `weight` on the source's links.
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
