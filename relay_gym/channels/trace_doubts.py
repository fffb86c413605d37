"""The signs that a trace is not what its user takes it for."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from relay_gym.channels.laws import outage_threshold
from relay_gym.channels.trace_cells import stated_unit
from relay_gym.support import Floats

LINKS = ("source", "relay")
#: Even if they are independent, fewer leave a link's share of good slots open by 7 points.
LEAST_ROWS = 200
# No SNR that was worth logging stays this low, and no received power in dBm rises above it.
_DBM_MEDIAN, _DBM_PEAK = 10**-2.5, 10**-1.0


class TraceWarning(UserWarning):
    """A trace can be replayed, but its scores may mean nothing."""


def unspoken() -> contextlib.AbstractContextManager[None]:
    """For work whose own output has the doubts."""
    return warnings.catch_warnings(action="ignore", category=TraceWarning)


def threshold_db(rate: float) -> float:
    return 10 * math.log10(outage_threshold(rate))


def doubts(snr: Floats, names: Sequence[str], rates: Sequence[float | None]) -> Iterator[str]:
    """Of linear SNRs that were read as dB from these columns. A link may have no fixed rate."""
    peaks = snr.max(axis=1)
    for link, peak, rate in zip(LINKS, peaks, rates, strict=True):
        if rate is not None and peak < outage_threshold(rate):
            best = f"at best it has {10 * np.log10(peak):.3g} dB" if peak else "it is dead"
            yield (
                f"the {link}'s link is never up, so nothing gets through: a rate of {rate:g} "
                f"needs an SNR of {threshold_db(rate):.3g} dB, and {best}"
            )
        elif not peak:
            yield f"the {link}'s link is never up, so nothing gets through: it is dead"
    low = [
        0 < peak < _DBM_PEAK and np.median(each) < _DBM_MEDIAN
        for each, peak in zip(snr, peaks, strict=True)
    ]
    if any(low) or "dbm" in map(stated_unit, names):
        yield (
            "the values look like a received power in dBm, not an SNR in dB. relay-gym trace "
            "--offset-db X adds X to them: for a noise floor of -100 dBm, X is 100"
        )
    if linear := [name for name in names if stated_unit(name) == "linear"]:
        yield (
            f"the header says linear ({linear[0]!r}), and the values are read as dB. "
            "relay-gym trace --unit linear converts them"
        )
    if (rows := snr.shape[1]) < LEAST_ROWS:
        yield (
            f"it is too short to score: with {rows} row{'s' * (rows != 1)}, fewer than "
            f"{LEAST_ROWS}, a score describes their replay and says little of the links"
        )
