"""The input layers of the networks, and the schedule of the learning rate.

Saved zips name this module, its classes and their arguments, and saved weights rely on what they
compute. To change the features, add a class.
"""

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

from gymnasium import Space

from relay_agents.extras import train_extra
from relay_agents.training import Inputs, Settings, annealed
from relay_gym.dynamics.network import slot
from relay_gym.dynamics.one_relay.slot import seen_to_fit

with train_extra():
    import torch
    from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


def input_layer(inputs: Inputs, settings: Settings, long_queue: bool) -> dict[str, object]:
    """The `policy_kwargs` that put the layer for these inputs in front of SB3's network.

    With `long_queue`, the inputs of a run with post-decision values level off at the longest queue.
    """
    if inputs is None:
        return {}
    layer: type[BaseFeaturesExtractor] = ScaledInputs
    if "knots" in inputs:
        layer = Ramps
    elif "relays" in inputs:
        layer = ScaledRows
    elif "source_mean" in inputs:
        layer = ScaledWithSourceSnr
    elif settings.get("learn_potential"):
        layer = ScaledUpToLongest if long_queue else ScaledWithRoom
    return {"features_extractor_class": layer, "features_extractor_kwargs": inputs}


@dataclass(eq=False, repr=False)
class ScaledInputs(BaseFeaturesExtractor):
    """Turns an observation into features of about unit size. It has no weights.

    Args:
        capacity_mean, capacity_spread, queue_range: See `Scales`.
        source_rate: S_0.
        relay_rate: R_0 in fixed mode, else None.
        buffer_size: In bits, or None.
    """

    observation_space: Space
    capacity_mean: float
    capacity_spread: float
    queue_range: float
    source_rate: float
    relay_rate: float | None
    buffer_size: float | None
    width: ClassVar[int] = 8

    def __post_init__(self) -> None:
        super().__init__(self.observation_space, features_dim=self.width)
        self._size = math.inf if self.buffer_size is None else self.buffer_size

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        source_up, relay_up, capacity, queue = observations.T[:4].contiguous()
        if self.relay_rate is None:
            sendable = torch.minimum(queue, capacity) - self.capacity_mean
            sendable = sendable / self.capacity_spread
        else:
            sendable = 2 * relay_up * (queue / self.relay_rate).clamp(max=1) - 1
        # The features of the queue level off, so that a queue longer than any seen in training is
        # served like the longest that was.
        features = [
            2 * source_up - 1,
            2 * relay_up - 1,
            (capacity - self.capacity_mean) / self.capacity_spread,
            sendable,
            4 * (queue / self.queue_range).clamp(max=2) - 2,
            2 * torch.exp(queue * (-1 / self.source_rate)),
            2 * torch.exp(queue * (-5 / self.queue_range)) - 1,
            2 * torch.exp((queue - self._size).clamp(max=0) / self.source_rate),
        ]
        return _without_denormals(torch.stack(features, dim=1))


@dataclass(eq=False, repr=False)
class ScaledWithSourceSnr(ScaledInputs):
    """Those features and the source's capacity, which tells how long its link will stay as it is.

    Args:
        source_mean, source_spread: See `Scales`.
    """

    source_mean: float
    source_spread: float
    width = ScaledInputs.width + 1

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        capacity = observations[:, slot.SOURCE_CAPACITY, None]
        source = (capacity - self.source_mean) / self.source_spread
        return torch.cat([super().forward(observations), _without_denormals(source)], dim=1)


class ScaledWithRoom(ScaledInputs):
    """Those features, and five on what a slot can move, which decide in a small buffer."""

    width = ScaledInputs.width + 5

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        source_up, relay_up, capacity, queue = observations.T[:4].contiguous()
        packet, rate = self.source_rate, self.relay_rate
        fits = seen_to_fit(queue, packet, self._size).float()
        sent = torch.minimum(queue, capacity if rate is None else relay_up * rate)
        left = (queue - capacity) / (2 * self.capacity_spread) if rate is None else queue / rate - 1
        room = (self._size - queue + sent - packet).clamp(max=1e6)
        burst = min(packet, rate or self.capacity_mean or packet)
        features = [
            2 * source_up * fits - 1,
            2 * fits - 1,
            2 * (sent > 0).float() - 1,
            torch.tanh(left),
            torch.tanh(room / burst),
        ]
        own = _without_denormals(torch.stack(features, dim=1))
        return torch.cat([super().forward(observations), own], dim=1)


class ScaledUpToLongest(ScaledWithRoom):
    """The same, with any queue above `longest` taken for that. It is saved with the weights.

    Far beyond the queues that a network has learned from, it may ask for no power at all, and a
    queue that ever got there would stay.
    """

    longest: torch.Tensor

    def __post_init__(self) -> None:
        super().__post_init__()
        self.register_buffer("longest", torch.tensor(torch.finfo(torch.float32).max))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        seen = observations.clone()
        seen[:, slot.QUEUE].clamp_(max=self.longest)
        return super().forward(seen)


@dataclass(eq=False, repr=False)
class ScaledRows(BaseFeaturesExtractor):
    """The same for a network of relays: each relay's row gives the same features.

    Args:
        capacity_mean, capacity_spread, queue_range: See `Scales`.
        source_rate: The bits in a packet.
        room: The packets that a relay can hold, or None.
        relays: K.
        deadline: D, or 0.
        relay_snr, source_snr: Whether that link's capacity is a feature.
    """

    observation_space: Space
    capacity_mean: float
    capacity_spread: float
    queue_range: float
    source_rate: float
    room: float | None
    relays: int
    deadline: int
    relay_snr: bool
    source_snr: bool

    def __post_init__(self) -> None:
        self._capacities = [slot.RELAY_CAPACITY] * self.relay_snr
        self._capacities += [slot.SOURCE_CAPACITY] * self.source_snr
        width = 7 + len(self._capacities) + (self.deadline and self.deadline + 1)
        super().__init__(self.observation_space, features_dim=self.relays * width)
        self._range = self.queue_range / self.source_rate
        self._room = math.inf if self.room is None else self.room

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        columns = observations.unflatten(1, (self.relays, -1)).permute(2, 0, 1).contiguous()
        held = torch.round(columns[slot.QUEUE] / self.source_rate)
        receives = columns[slot.SOURCE_UP] * (held < self._room)
        sends = columns[slot.RELAY_UP] * (held > 0)
        # It levels off, as in `ScaledInputs`.
        fill = 2 * (held / self._range).clamp(max=2) - 1
        features = [
            2 * receives - 1,
            2 * sends - 1,
            fill,
            receives * fill,
            sends * fill,
            torch.exp(-held.clamp(max=30)),
            torch.exp((held - self._room).clamp(-30, 0)),
            *((columns[self._capacities] - self.capacity_mean) / self.capacity_spread),
        ]
        if self.deadline:
            ages = columns[-self.deadline :]
            waits = torch.arange(1, self.deadline + 1, device=ages.device) / self.deadline
            features += [*ages, 2 * sends * (ages * waits[:, None, None]).amax(dim=0)]
        return _without_denormals(torch.cat(features, dim=1))


class Ramps(BaseFeaturesExtractor):
    """For a system: each number gives a ramp over all its `knots`, and one between each two.

    The first shows its size, and the others let a policy turn at any level, or tell kinds apart.
    """

    columns: torch.Tensor
    starts: torch.Tensor
    ends: torch.Tensor

    def __init__(self, observation_space: Space, knots: list[list[float]]) -> None:
        ramps = [
            (column, start, end)
            for column, own in enumerate(knots)
            for start, end in sorted({(own[0], own[-1]), *itertools.pairwise(own)})
        ]
        super().__init__(observation_space, features_dim=len(ramps))
        for at, name in enumerate(("columns", "starts", "ends")):
            self.register_buffer(name, torch.tensor([x[at] for x in ramps]), persistent=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        risen = observations.index_select(1, self.columns).sub_(self.starts)
        return risen.div_(self.ends - self.starts).clamp_(0, 1).sub_(0.5)


def _without_denormals(features: torch.Tensor) -> torch.Tensor:
    """They would slow every matrix product behind the input layer."""
    return torch.nn.functional.hardshrink(features, 1e-6)


@dataclass(frozen=True)
class FallingRate:
    """A learning rate for SB3 that falls in a line to the share `final` of its start."""

    start: float
    final: float

    def __call__(self, remaining: float) -> float:
        return self.start * annealed(self.final, remaining)
