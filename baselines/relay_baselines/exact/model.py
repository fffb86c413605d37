"""A scenario as a finite problem: states for the queue, and panels for the channel."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from relay_baselines.exact import grid as grids
from relay_baselines.exact.errors import NotExact
from relay_baselines.exact.mesh import Panels, Segment, cut, segments, with_edges
from relay_gym import Scenario
from relay_gym.channels.feed import make_channel
from relay_gym.metrics import ROUNDING
from relay_gym.scenario import as_scenario
from relay_gym.slot import LN2, Link, link_of
from relay_gym.spaces import Floats

_PANELS = 56
_JUMPS = 8
_FIXED_QUERIES = 65_000

#: The relative accuracy of a delay or a power that is computed on the grid.
GRID_ACCURACY = 1e-3


def limit_tolerance(scenario: object) -> float:
    """The share by which an exact score may pass a limit and still count as keeping it."""
    return ROUNDING if as_scenario(scenario).mode == "fixed" else GRID_ACCURACY


@dataclass(frozen=True, eq=False)
class Model:
    """`link` has the buffer of the grid, which stands in for an unlimited one."""

    scenario: Scenario
    link: Link
    grid: grids.Grid
    panels: list[Panels]
    highest_rate: float

    @property
    def states(self) -> int:
        return len(self.grid.levels)

    @property
    def saturated(self) -> int:
        """A state from which, in a stand-in buffer, one slot reaches neither end."""
        return int(self.grid.knots[len(self.grid.knots) // 2])

    @functools.cached_property
    def reach(self) -> tuple[int, int]:
        """How many states down and up one slot can move the queue."""
        levels, index = self.grid.levels, np.arange(self.states)
        spill = self.grid.knot_step * (0.5 if self.scenario.mode == "fixed" else 1.5)
        down = index - np.searchsorted(levels, levels - self.highest_rate - spill)
        up = np.searchsorted(levels, levels + self.link.source_rate + spill) - 1 - index
        return int(down.max()), int(up.max())

    def start(self, queue: float | str) -> Floats:
        """The distribution of the first state, for a value of `initial_queue`."""
        shares = np.zeros(self.states)
        if not isinstance(queue, str):
            low, high, share = grids.locate(self.grid, queue)
            np.add.at(shares, [low, high], [1 - share, share])
        elif self.scenario.mode == "fixed":
            shares[:: round(self.link.source_rate / self.grid.knot_step)] = 1
        else:
            shares[self.grid.knots] = 1
        return shares / shares.sum()


def without_prices(scenario: Scenario) -> Scenario:
    """The scenario without the fields that shape only the reward."""
    return scenario.replace(delay_price=0.0, power_price=0.0, arrival_credit=0.0)


def require_independent_slots(scenario: Scenario) -> None:
    if not make_channel(scenario).independent_slots:
        channel = (
            "a trace"
            if scenario.trace is not None
            else f"correlation={scenario.correlation:g}"
            if scenario.correlation
            else f"fading={scenario.fading!r}"
        )
        raise NotExact.because(
            f"exact results assume independent slots, which {channel} does not promise; "
            "relay_baselines.upper_bound gives a bound"
        )


@functools.lru_cache(maxsize=16)
def _segments(scenario: Scenario) -> list[Segment]:
    return segments(make_channel(scenario).law(), scenario.relay_rate)


def highest_rate(scenario: Scenario) -> float:
    """The most bits that the relay sends in one slot."""
    if scenario.mode == "fixed":
        return scenario.relay_rate
    capacity = max(segment.high for segment in _segments(scenario))
    boost = scenario.peak_power / scenario.relay_snr if scenario.mode == "power" else 1.0
    return math.log1p(math.expm1(capacity * LN2) * boost) / LN2


def stand_in_size(scenario: Scenario) -> float:
    """The first buffer size to try in place of an unlimited one, a whole number of packets."""
    return scenario.source_rate * max(
        64, math.ceil(4 * highest_rate(scenario) / scenario.source_rate)
    )


@functools.lru_cache(maxsize=16)
def model_of(
    scenario: Scenario, size: float, *, blind: bool = False, coarse: bool = False
) -> Model:
    """The model with a buffer of `size` bits.

    `blind` suits a fixed-rate policy that ignores r(i). `coarse` halves both resolutions.
    """
    states, highest = _segments(scenario), highest_rate(scenario)
    if scenario.mode == "fixed":
        grid = grids.lattice(scenario, size)
        count = min(max(_FIXED_QUERIES // (4 * len(grid.levels)), 8), 256)
        panels = cut(states, count if scenario.observe_snr and not blind else 0, evenly=True)
    else:
        panels = cut(states, _PANELS // (1 + coarse), evenly=False)
        typical = sum(float(part.weight @ part.capacity) for part in panels)
        per_packet = grids.cells_per_packet(scenario, size, typical, highest)
        grid = grids.cells(scenario, size, per_packet // (1 + coarse))
    if scenario.mode == "mixed":
        # From a queue of whole packets, one more packet fits or not on either side of these rates.
        packet = scenario.source_rate
        jumps = packet * np.arange(_JUMPS) + (-size % packet or packet)
        sides = np.add.outer(jumps, np.array([-0.5, 0.5]) * grid.knot_step).ravel()
        panels = [with_edges(part, sides) for part in panels]
    return Model(scenario, link_of(scenario)._replace(buffer_size=size), grid, panels, highest)
