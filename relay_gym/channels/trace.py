"""Replay measured SNRs, warn of a trace that is not what it seems, and measure its fades."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from relay_gym.channels.base import Channel, Sample
from relay_gym.channels.laws import SlotLaw, outage_threshold
from relay_gym.logs.cells import stated_unit
from relay_gym.logs.traces import LINKS, Trace, load_trace
from relay_gym.scenario import Scenario
from relay_gym.support import Flags, Floats, Indices

#: Even if they are independent, fewer rows leave a link's share of good slots open by 7 points.
_LEAST_ROWS = 200
# No SNR that was worth logging stays this low, and no received power in dBm rises above it.
_DBM_MEDIAN, _DBM_PEAK = 10**-2.5, 10**-1.0
_MOST_PARTS = 16  # of a packet. Any later ones count as leaving with the last of these


class TraceWarning(UserWarning):
    """A trace can be replayed, but its scores may mean nothing.

    It says that a link is never up at its rate, that the part has fewer than 200 rows, that a
    column's name says linear, or that the values look like dBm: their median is below −25 and none
    reaches −10, or a column's name says dBm, RSSI or RSRP.
    """


def trace_warnings_ignored() -> contextlib.AbstractContextManager[None]:
    """For work whose own output has the warnings."""
    return warnings.catch_warnings(action="ignore", category=TraceWarning)


class TraceChannel(Channel):
    """Each lane starts at a random row of the scenario's part of the trace, and wraps around."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        assert scenario.trace is not None
        self._trace = load_trace(scenario.trace, scenario.trace_columns)
        rows = self._trace.snr.shape[1]
        self._start, self._stop = (round(share * rows) for share in scenario.trace_part or (0, 1))
        if self._start == self._stop:
            raise ValueError(
                f"trace_part={scenario.trace_part} holds none of the {rows} rows of "
                f"{scenario.trace}"
            )
        for text in self.warnings():
            warnings.warn(text, TraceWarning, stacklevel=1)  # one place, so each is shown once

    def warnings(self) -> list[str]:
        scenario = self.scenario
        rates = scenario.source_rate, scenario.relay_rate if scenario.mode == "fixed" else None
        part = (
            "" if scenario.trace_part is None else ", part {:g},{:g}".format(*scenario.trace_part)
        )
        found = _warnings(self._trace, self._start, self._stop, rates)
        return [f"{scenario.trace}{part}: {text}" for text in found]

    def warn_if_partial(self, slots: int) -> None:
        """For a run on so few lanes that its intervals come from the rows that it meets."""
        if slots < (rows := self._stop - self._start):
            warnings.warn(
                f"{self.scenario.trace}: {slots:,} slots replay only some of the {rows:,} rows, "
                "and the intervals say nothing of the others: simulate at least as many slots",
                TraceWarning,
                stacklevel=1,
            )

    def sample(
        self, rng: np.random.Generator, slots: int, lanes: int, state: Indices | None
    ) -> Sample:
        source, relay = self._trace.snr[:, self._start : self._stop]
        offsets = rng.integers(len(source), size=lanes) if state is None else state
        rows = (offsets + np.arange(slots)[:, None]) % len(source)
        return source[rows], relay[rows], (offsets + slots) % len(source)

    def up(self, relay_rate: float | None = None) -> Flags:
        """Whether each link carries its rate in each row of the part, with shape (2, rows)."""
        rates = self.scenario.source_rate, relay_rate or self.scenario.relay_rate
        thresholds = np.array([[outage_threshold(rate)] for rate in rates])
        return self._trace.snr[:, self._start : self._stop] >= thresholds

    def law(self) -> SlotLaw:
        """The joint distribution of the rows, since measured links need not be independent."""
        return _law(self._trace, self._start, self._stop, self.scenario.source_rate)


@functools.lru_cache(maxsize=4)
def _warnings(trace: Trace, start: int, stop: int, rates: tuple[float, float | None]) -> list[str]:
    return list(trace_warnings(trace.snr[:, start:stop], trace.names, rates))


@functools.lru_cache(maxsize=4)
def _law(trace: Trace, start: int, stop: int, source_rate: float) -> SlotLaw:
    source, relay = trace.snr[:, start:stop]
    return SlotLaw.from_samples(source, relay, source_rate)


def threshold_db(rate: float) -> float:
    return 10 * math.log10(outage_threshold(rate))


def trace_warnings(
    snr: Floats, names: Sequence[str], rates: Sequence[float | None]
) -> Iterator[str]:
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
    if (rows := snr.shape[1]) < _LEAST_ROWS:
        yield (
            f"it is too short to score: with {rows} row{'s' * (rows != 1)}, fewer than "
            f"{_LEAST_ROWS}, a score describes their replay and says little of the links"
        )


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
