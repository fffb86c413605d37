"""A scenario as a finite problem: states for the queue, and panels for the channel."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from relay_baselines.exact.models.banded.chain import grid as grids
from relay_baselines.exact.models.banded.chain.mesh import Panels, Segment, cut, segments
from relay_gym import Scenario
from relay_gym.channels.identity import law_of, per_scenario
from relay_gym.dynamics.one_relay.slot import SlotParameters, slot_parameters
from relay_gym.dynamics.outcome import Pricing, pricing_of
from relay_gym.support import LN2, Flags, Floats

_PANELS = 24
_FIXED_QUERIES = 65_000
# Before any cell is refined: so many in the whole buffer, or in each packet if that is fewer.
_FIRST_CELLS, _ROUGH_CELLS = (256, 32), (96, 8)


@dataclass(frozen=True, eq=False)
class QueueModel:
    """`params` has the buffer of the grid, which stands in for an unlimited one."""

    scenario: Scenario
    params: SlotParameters
    grid: grids.Grid
    segments: list[Segment]
    panels: Panels
    highest_rate: float

    @property
    def on_lattice(self) -> bool:
        return self.scenario.mode == "fixed"

    @functools.cached_property
    def pricing(self) -> Pricing:
        return pricing_of(self.scenario)

    @property
    def states(self) -> int:
        return len(self.grid.levels)

    @property
    def saturated(self) -> int:
        """A state from which, in a stand-in buffer, one slot reaches neither end."""
        return int(np.searchsorted(self.grid.levels, self.params.buffer_size / 2))

    @property
    def top_quarter(self) -> Flags:
        return self.grid.levels > 0.75 * self.params.buffer_size

    @functools.cached_property
    def reach(self) -> tuple[int, int]:
        """How many states down and up one slot can move the queue."""
        levels, index = self.grid.levels, np.arange(self.states)
        down = index - np.searchsorted(levels, levels - self.highest_rate) + 1
        up = np.searchsorted(levels, levels + self.params.source_rate) - index
        return int(down.max()), int(up.max())

    @property
    def moves(self) -> int:
        return self.states * min(self.states, sum(self.reach))

    def start(self, queue: float | str) -> Floats:
        """The distribution of the first state, for a value of `initial_queue`."""
        levels, shares = self.grid.levels, np.zeros(self.states)
        if not isinstance(queue, str):
            low, high, share = grids.locate(self.grid, queue)
            np.add.at(shares, [low, high], [1 - share, share])
        elif self.on_lattice:
            shares[:: round(self.params.source_rate / levels[1])] = 1
        else:
            shares[1:] = np.gradient(levels)[1:]
        return shares / shares.sum()

    def discount(self, throughput: float) -> float:
        """A rate far below any at which a queue with this throughput moves."""
        return 1e-12 * (max(throughput / self.params.source_rate, 1e-280) if throughput else 1.0)

    def with_panels(self, count: int) -> "QueueModel":
        return dataclasses.replace(self, panels=_panels(self.scenario, count))

    def split(self, middles: Flags) -> "QueueModel":
        return dataclasses.replace(self, grid=grids.split(self.grid, middles))


@per_scenario
def _segments(scenario: Scenario) -> list[Segment]:
    found = segments(law_of(scenario), scenario.relay_rate)
    return found if scenario.mode == "fixed" else [segment.tabulated() for segment in found]


@per_scenario
def _panels(scenario: Scenario, count: int) -> Panels:
    return cut(_segments(scenario), count, evenly=scenario.mode == "fixed")


def highest_rate(scenario: Scenario) -> float:
    """The most bits that the relay sends in one slot."""
    if scenario.mode == "fixed":
        return scenario.relay_rate
    capacity = max(segment.high for segment in _segments(scenario))
    boost = scenario.peak_power / scenario.relay_snr if scenario.mode == "power" else 1.0
    return math.log1p(math.expm1(capacity * LN2) * boost) / LN2


def stand_in_size(scenario: Scenario, packets: int = 64) -> float:
    """The first buffer size to try in place of an unlimited one, a whole number of packets."""
    return scenario.source_rate * max(
        packets, math.ceil(4 * highest_rate(scenario) / scenario.source_rate)
    )


def queue_model(
    scenario: Scenario, size: float, *, blind: bool = False, rough: bool = False
) -> QueueModel:
    """The model with a buffer of `size` bits.

    `blind` suits a fixed-rate policy that ignores r(i), and `rough` a grid with few cells.
    """
    if scenario.mode == "fixed":
        grid = grids.lattice(scenario, size)
        count = min(max(_FIXED_QUERIES // (8 * len(grid.levels)), 4), 128)
        count *= scenario.observe_snr and not blind
    else:
        in_all, most = _ROUGH_CELLS if rough else _FIRST_CELLS
        per_packet = min(in_all * scenario.source_rate / size, most)
        grid = grids.cells(scenario, size, 2 ** max(0, round(math.log2(per_packet))))
        count = _PANELS
    params = slot_parameters(scenario)._replace(buffer_size=size)
    channel = _segments(scenario), _panels(scenario, count), highest_rate(scenario)
    model = QueueModel(scenario, params, grid, *channel)
    if not model.on_lattice and model.moves > grids.MAX_BAND:
        raise grids.too_large(
            f"a buffer of {size:g} bits needs {model.moves:,} moves: shrink buffer_size"
        )
    return model
