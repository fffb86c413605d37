"""The input layer of the networks.

Saved zips name these classes and their arguments, and saved weights rely on what they compute. To
change the features, add a class.
"""

import math
from dataclasses import dataclass
from typing import Any

from relay_agents.extras import train_extra
from relay_agents.training.prices import annealed
from relay_gym.dynamics.network import slot
from relay_gym.dynamics.one_relay.slot import seen_to_fit

with train_extra():
    import torch
    from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class ScaledInputs(BaseFeaturesExtractor):
    """Turns an observation into features of about unit size. It has no weights.

    Args:
        capacity_mean, capacity_spread, queue_range: See `Scales`.
        source_rate: S_0.
        relay_rate: R_0 in fixed mode, else None.
        buffer_size: In bits, or None.
    """

    def __init__(
        self,
        observation_space: Any,
        capacity_mean: float,
        capacity_spread: float,
        queue_range: float,
        source_rate: float,
        relay_rate: float | None,
        buffer_size: float | None,
    ) -> None:
        super().__init__(observation_space, features_dim=8)
        self._capacity_mean = float(capacity_mean)
        self._capacity_spread = float(capacity_spread)
        self._queue_range = float(queue_range)
        self._source_rate = float(source_rate)
        self._relay_rate = None if relay_rate is None else float(relay_rate)
        self._buffer_size = math.inf if buffer_size is None else float(buffer_size)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        source_up, relay_up, capacity, queue = observations.T[:4].contiguous()
        if self._relay_rate is None:
            sendable = torch.minimum(queue, capacity) - self._capacity_mean
            sendable = sendable / self._capacity_spread
        else:
            sendable = 2 * relay_up * (queue / self._relay_rate).clamp(max=1) - 1
        # The features of the queue level off, so that a queue longer than any seen in training is
        # served like the longest that was.
        features = [
            2 * source_up - 1,
            2 * relay_up - 1,
            (capacity - self._capacity_mean) / self._capacity_spread,
            sendable,
            4 * (queue / self._queue_range).clamp(max=2) - 2,
            2 * torch.exp(queue * (-1 / self._source_rate)),
            2 * torch.exp(queue * (-5 / self._queue_range)) - 1,
            2 * torch.exp((queue - self._buffer_size).clamp(max=0) / self._source_rate),
        ]
        return _without_denormals(torch.stack(features, dim=1))


class ScaledWithSourceSnr(ScaledInputs):
    """Those features and the source's capacity, which tells how long its link will stay as it is.

    Args:
        source_mean, source_spread: See `Scales`.
        others: Those of `ScaledInputs`.
    """

    def __init__(
        self, observation_space: Any, source_mean: float, source_spread: float, **others: Any
    ) -> None:
        super().__init__(observation_space, **others)
        self._features_dim += 1
        self._source_mean, self._source_spread = float(source_mean), float(source_spread)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        capacity = observations[:, slot.SOURCE_CAPACITY, None]
        source = (capacity - self._source_mean) / self._source_spread
        return torch.cat([super().forward(observations), _without_denormals(source)], dim=1)


class ScaledWithRoom(ScaledInputs):
    """Those features, and five on what a slot can move, which decide in a small buffer."""

    def __init__(self, observation_space: Any, **others: Any) -> None:
        super().__init__(observation_space, **others)
        self._features_dim += 5

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        source_up, relay_up, capacity, queue = observations.T[:4].contiguous()
        packet, rate = self._source_rate, self._relay_rate
        fits = seen_to_fit(queue, packet, self._buffer_size).float()
        sent = torch.minimum(queue, capacity if rate is None else relay_up * rate)
        left = (
            (queue - capacity) / (2 * self._capacity_spread) if rate is None else queue / rate - 1
        )
        room = (self._buffer_size - queue + sent - packet).clamp(max=1e6)
        burst = min(packet, rate or self._capacity_mean or packet)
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

    def __init__(self, observation_space: Any, **others: Any) -> None:
        super().__init__(observation_space, **others)
        self.register_buffer("longest", torch.tensor(torch.finfo(torch.float32).max))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        seen = observations.clone()
        seen[:, slot.QUEUE].clamp_(max=self.longest)
        return super().forward(seen)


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

    def __init__(
        self,
        observation_space: Any,
        capacity_mean: float,
        capacity_spread: float,
        queue_range: float,
        source_rate: float,
        room: float | None,
        relays: int,
        deadline: int,
        relay_snr: bool,
        source_snr: bool,
    ) -> None:
        self._capacities = [slot.RELAY_CAPACITY] * relay_snr + [slot.SOURCE_CAPACITY] * source_snr
        width = 7 + len(self._capacities) + (deadline and deadline + 1)
        super().__init__(observation_space, features_dim=relays * width)
        self._capacity_mean = float(capacity_mean)
        self._capacity_spread = float(capacity_spread)
        self._range = queue_range / source_rate
        self._source_rate = float(source_rate)
        self._room = math.inf if room is None else float(room)
        self._relays, self._deadline = relays, deadline

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        columns = observations.unflatten(1, (self._relays, -1)).permute(2, 0, 1).contiguous()
        held = torch.round(columns[slot.QUEUE] / self._source_rate)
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
            *((columns[self._capacities] - self._capacity_mean) / self._capacity_spread),
        ]
        if self._deadline:
            ages = columns[-self._deadline :]
            waits = torch.arange(1, self._deadline + 1, device=ages.device) / self._deadline
            features += [*ages, 2 * sends * (ages * waits[:, None, None]).amax(dim=0)]
        return _without_denormals(torch.cat(features, dim=1))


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
