"""How long the links of a trace stay down."""

import math

import numpy as np

from relay_gym.support import Flags, Floats, Indices

_MOST_PARTS = 16  # of a packet. Any later ones count as leaving with the last of these


def fade_lengths(up: Flags) -> Indices:
    """Of each run of rows in which a link is down, in their order."""
    edges = np.flatnonzero(np.diff(up, prepend=True, append=True))
    return edges[1::2] - edges[::2]


def least_waits(source_up: Flags, relay_up: Flags, needed: float = 1.0) -> Floats:
    """For each row in which a packet can arrive, the mean wait of its bits in an empty buffer.

    The packet has `needed` times the bits that the relay sends in a slot. The rows repeat, and
    the relay's link must be up in one.
    """
    arrivals, chances = np.flatnonzero(source_up), np.flatnonzero(relay_up)
    following, waits = np.searchsorted(chances, arrivals, side="right"), np.zeros(len(arrivals))
    ends = np.append(np.arange(min(math.ceil(needed), _MOST_PARTS)), needed) / needed
    for part, share in enumerate(np.diff(ends)):
        laps, at = np.divmod(following + part, len(chances))
        waits += share * (chances[at] + laps * len(relay_up) - arrivals)
    return waits
