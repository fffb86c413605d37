"""Replay measured SNRs."""

import functools
import warnings
from typing import Any

import numpy as np

from relay_gym.channels.base import Channel, Sample
from relay_gym.channels.laws import SlotLaw, outage_threshold
from relay_gym.channels.trace_doubts import TraceWarning, doubts
from relay_gym.channels.trace_file import Trace, load_trace
from relay_gym.scenario import Scenario
from relay_gym.support import Flags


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
        for doubt in self.doubts():
            warnings.warn(doubt, TraceWarning, stacklevel=1)  # one place, so each is shown once

    def doubts(self) -> list[str]:
        scenario = self.scenario
        rates = scenario.source_rate, scenario.relay_rate if scenario.mode == "fixed" else None
        part = (
            "" if scenario.trace_part is None else ", part {:g},{:g}".format(*scenario.trace_part)
        )
        found = _doubts(self._trace, self._start, self._stop, rates)
        return [f"{scenario.trace}{part}: {doubt}" for doubt in found]

    def doubt_run(self, slots: int) -> None:
        """For a run on so few lanes that its intervals come from the rows that it meets."""
        if slots < (rows := self._stop - self._start):
            warnings.warn(
                f"{self.scenario.trace}: {slots:,} slots replay only some of the {rows:,} rows, "
                "and the intervals say nothing of the others: simulate at least as many slots",
                TraceWarning,
                stacklevel=1,
            )

    def sample(self, rng: np.random.Generator, slots: int, lanes: int, state: Any) -> Sample:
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
def _doubts(trace: Trace, start: int, stop: int, rates: tuple[float, float | None]) -> list[str]:
    return list(doubts(trace.snr[:, start:stop], trace.names, rates))


@functools.lru_cache(maxsize=4)
def _law(trace: Trace, start: int, stop: int, source_rate: float) -> SlotLaw:
    source, relay = trace.snr[:, start:stop]
    return SlotLaw.from_samples(source, relay, source_rate)
