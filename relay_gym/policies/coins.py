"""The random numbers of compiled policies."""

import numpy as np

COIN_SIDES = 2.0**53


def coin(counter: np.uint64) -> np.int64:
    """A number below `COIN_SIDES` from a counter (SplitMix64), cheaper than a third array."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))
