"""Tell whether a scenario's channel is still the same, and remember results while it is."""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import numpy as np

from relay_gym.channels.base import Channel
from relay_gym.channels.fading import FADING_MODELS
from relay_gym.channels.feed import Feed, make_channel
from relay_gym.channels.laws import SlotLaw
from relay_gym.logs.traces import load_trace
from relay_gym.scenario import Scenario

Result = TypeVar("Result")


def channel_identity(problem: object) -> Hashable:
    """What a cache in this process needs in its key beside the scenario. It is cheap.

    A file or a class can change under a scenario. This is None for built-in fading, and else the
    content of a trace, or a user's class and a few of its draws.
    """
    if not isinstance(scenario := getattr(problem, "scenario", problem), Scenario):
        return None  # the problem of a system is equal only while its code is
    if scenario.trace is not None:
        return load_trace(scenario.trace, scenario.trace_columns).digest
    if scenario.fading in FADING_MODELS:
        return None
    channel = make_channel(scenario)
    return type(channel), _behaviour(channel, slots=32, lanes=128)


def per_scenario(find: Callable[..., Result]) -> Callable[..., Result]:
    """Remember `find(scenario, ...)` for as long as the scenario's channel stays the same.

    It takes a `Problem` too. Its `remember(scenario, result)` takes a result from elsewhere.
    """
    given: dict[Scenario, Result] = {}

    def keyed(
        scenario: Scenario, channel: Hashable, /, *arguments: Hashable, **keywords: Hashable
    ) -> Result:
        return given[scenario] if scenario in given else find(scenario, *arguments, **keywords)

    # A result for a trace or a user's channel may hold millions of samples, so fewer are kept.
    many, few = (functools.lru_cache(maxsize=size)(keyed) for size in (256, 16))

    @functools.wraps(find)
    def call(scenario: Any, *arguments: Hashable, **keywords: Hashable) -> Result:
        channel = channel_identity(scenario)
        return (many if channel is None else few)(scenario, channel, *arguments, **keywords)

    def remember(scenario: Scenario, result: Result) -> None:
        given[scenario] = result
        try:
            call(scenario)
        finally:
            del given[scenario]

    call.remember = remember  # type: ignore[attr-defined]
    return call


@per_scenario
def law_of(scenario: Scenario) -> SlotLaw:
    return make_channel(scenario).law()


def has_independent_slots(scenario: Scenario) -> bool:
    return make_channel(scenario).independent_slots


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
