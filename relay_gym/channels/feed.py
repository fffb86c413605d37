"""Draw a scenario's channel in blocks of slots."""

import copy
from typing import NamedTuple

import numpy as np

from relay_gym.channels.base import Channel
from relay_gym.channels.fading import FADING_MODELS, Fading
from relay_gym.scenario import Scenario
from relay_gym.scenario.channel_names import channel_class
from relay_gym.support import LN2, Floats
from relay_gym.support.compiler import lazily_compiled
from relay_gym.support.elementary import capacity_of

# One bound for every SNR, so that a model trained at one SNR loads at another.
MAX_CAPACITY = 64.0


def make_channel(scenario: Scenario) -> Channel:
    if scenario.trace is not None:
        from relay_gym.channels.trace import TraceChannel

        return TraceChannel(scenario)
    model = FADING_MODELS.get(scenario.fading) or channel_class(scenario.fading)
    return model(scenario)


class Block(NamedTuple):
    """Arrays of shape (slots, lanes), and in a network (slots, lanes, relays)."""

    source_snr: Floats
    relay_snr: Floats
    capacity: Floats


@lazily_compiled
def _capacities(snr: Floats) -> Floats:
    flat = snr.ravel()
    capacity = np.empty(len(flat))
    for index in range(len(flat)):
        capacity[index] = capacity_of(flat[index])
    return capacity.reshape(snr.shape)


class Feed:
    """One run of a channel, on `lanes` parallel lanes. Only a `compiled` one loads numba.

    `links` is the shape of a lane's entry in a `Block`.
    """

    def __init__(
        self,
        channel: Channel,
        rng: np.random.Generator,
        lanes: int,
        compiled: bool = False,
        links: tuple[int, ...] = (),
    ) -> None:
        self._compiled = compiled
        self._channel = channel
        if compiled and isinstance(channel, Fading):
            self._channel = copy.copy(channel)  # a single lane may share the original
            self._channel.compiled = True
        self._rng = rng
        self._lanes, self._links = lanes, links
        self._state: object = None
        self._bounded = isinstance(channel, Fading) and (
            np.max([channel.source_mean, channel.relay_mean]) < 1e15
        )

    def draw(self, slots: int | None = None) -> Block:
        """The next slots: by default, as many as suit an env and stay in the processor's cache."""
        slots = slots or min(512, max(1, 16384 // self._lanes))
        source, relay, self._state = self._channel.sample(
            self._rng, slots, self._lanes, self._state
        )
        source, relay = np.ascontiguousarray(source, float), np.ascontiguousarray(relay, float)
        if not self._bounded:
            self._check(source, slots)
            self._check(relay, slots)
            source, relay = (np.minimum(snr, 2.0**MAX_CAPACITY) for snr in (source, relay))
        if self._links == (1,):
            source, relay = source[..., None], relay[..., None]
        capacity = _capacities(relay) if self._compiled else np.log1p(relay) * (1 / LN2)
        return Block(source, relay, capacity)

    def _check(self, snr: Floats, slots: int) -> None:
        name = f"{type(self._channel).__name__}.sample"
        shape = (slots, self._lanes, *(count for count in self._links if count > 1))
        if snr.shape != shape:
            raise ValueError(f"{name} must return shape {shape}, not {snr.shape}")
        if not snr.min() >= 0:
            raise ValueError(f"{name} must return linear SNRs of at least 0, not {snr.min()}")
