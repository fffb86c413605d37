"""Tell whether a scenario's channel is still the same: a file or a class can change under it."""

import contextlib
import hashlib
import inspect
from collections.abc import Hashable, Iterator

import numpy as np

from relay_gym.channels.base import Channel
from relay_gym.channels.fading import FADING_MODELS
from relay_gym.channels.feed import Feed, make_channel
from relay_gym.channels.trace_file import load_trace
from relay_gym.scenario import Scenario


def channel_identity(scenario: Scenario) -> Hashable:
    """What a cache in this process needs in its key beside the scenario. It is cheap.

    None for built-in fading, the content of a trace, or a user's class and a few of its draws.
    """
    if scenario.trace is not None:
        return load_trace(scenario.trace, scenario.trace_columns).digest
    if scenario.fading in FADING_MODELS:
        return None
    channel = make_channel(scenario)
    return type(channel), _behaviour(channel, slots=32, lanes=128)


def channel_digest(scenario: Scenario) -> str:
    """Like `channel_identity`, but equal in every process, and more thorough."""
    if scenario.trace is not None or scenario.fading in FADING_MODELS:
        return str(channel_identity(scenario) or scenario.fading)
    channel = make_channel(scenario)
    parts = [_behaviour(channel, slots=1024, lanes=128), *_law_probes(channel), *_sources(channel)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _behaviour(channel: Channel, slots: int, lanes: int) -> str:
    digest = hashlib.sha256(bytes([bool(channel.independent_slots)]))
    feed = Feed(channel, np.random.default_rng(0), lanes)
    for _ in range(2):  # the second block shows what the state carries over
        block = feed.draw(slots)
        digest.update(block.source_snr.data)
        digest.update(block.relay_snr.data)
    return digest.hexdigest()


def _law_probes(channel: Channel) -> Iterator[float]:
    for share, snr in channel.law().branches():
        yield float(share)
        for tail in (1e-6, 1e-3, 0.1, 0.3):
            yield from map(float, snr.span(tail))


def _sources(channel: Channel) -> Iterator[str]:
    for model in type(channel).__mro__:
        if model not in Channel.__mro__:
            with contextlib.suppress(OSError, TypeError, SyntaxError):  # as in a notebook
                yield inspect.getsource(model)
