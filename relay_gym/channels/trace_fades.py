"""How long the links of a trace stay down."""

import numpy as np

from relay_gym.support import Flags, Indices


def fade_lengths(up: Flags) -> Indices:
    """Of each run of rows in which a link is down, in their order."""
    edges = np.flatnonzero(np.diff(up, prepend=True, append=True))
    return edges[1::2] - edges[::2]


def least_waits(source_up: Flags, relay_up: Flags) -> Indices:
    """For each row in which a packet can arrive, the slots until the relay's link is next up.

    The rows repeat. There are none if either link is never up.
    """
    arrivals, chances = np.flatnonzero(source_up), np.flatnonzero(relay_up)
    if not len(chances):
        return chances
    chances = np.append(chances, chances[0] + len(relay_up))
    return chances[np.searchsorted(chances, arrivals, side="right")] - arrivals
