"""The env beneath a copy of the user's wrappers. Its slots come from outside, and never restart."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relay_gym.channels.feed import MAX_CAPACITY, Block, make_channel
from relay_gym.channels.identity import per_scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.outcome import INFO_KEYS
from relay_gym.env import RelayEnv
from relay_gym.scenario import Scenario
from relay_gym.support import Floats, Observations

_FEW_PACKETS, _MANY_PACKETS = 6, 100


class Script(NamedTuple):
    """Unrelated slots to show, a row for each."""

    states: Floats
    fading: Floats
    observations: Observations
    queues: Floats


@per_scenario
def varied_script(scenario: Scenario, count: int) -> Script:
    """Slots from all over the state space, whatever the scenario makes likely."""
    rng, dynamics = np.random.default_rng(0), dynamics_of(scenario)
    packet = scenario.source_rate
    size = scenario.buffer_size or _MANY_PACKETS * packet
    starts: Any = [(size, "uniform")] * 4 + [(min(size, _FEW_PACKETS * packet), "uniform")] * 2
    starts += [(size, 0.0)] + [(size, size // packet * packet)] * (scenario.deadline is None)
    pools = [
        dynamics_of(scenario.replace(buffer_size=size, initial_queue=queue)).start(rng, count)
        for size, queue in starts
    ]
    states = np.array(pools)[rng.integers(len(pools), size=count), np.arange(count)]
    usual = dynamics.feed(make_channel(scenario), rng, 1).draw(count).capacity.max()
    tops = [2 * packet, max(1.5 * usual, 2 * scenario.relay_rate)]
    capacities = np.moveaxis(rng.random((count, *dynamics.links, 2)) * tops, -1, 1)
    snrs = np.exp2(np.minimum(capacities, MAX_CAPACITY)) - 1
    fading = np.concatenate([snrs, capacities[:, 1:]], axis=1)
    observations = np.empty((count, *dynamics.observation_space.shape), np.float32)
    for state, slot, seen in zip(states, fading, observations, strict=True):
        dynamics.show_fading(dynamics.params, slot, seen)
        dynamics.show_state(dynamics.params, state, seen)
    return Script(states, fading, observations, dynamics.queues(states))


class Receipt(NamedTuple):
    """A slot as the env itself met it. `tampered` tells whether its state was set from outside."""

    action: Any
    reward: float
    info: dict[str, float]
    tampered: bool


class _Lane:
    """Stands in for a `Feed`."""

    def __init__(self, blocks: Iterator[Block], lane: int) -> None:
        self._blocks, self._lane = blocks, slice(lane, lane + 1)

    def draw(self) -> Block:
        return Block(*(column[:, self._lane] for column in next(self._blocks)))


class Puppet(RelayEnv):
    """It either plays a lane of a simulation, or shows whatever slot it was last given as `cue`.

    In the first case each slot's `Slots` are added to `played`, and in the second a `Receipt` to
    `received`.
    """

    cue: Any = None

    def play_lane(self, state: Floats, blocks: Iterator[Block], lane: int) -> None:
        self.played: list[Any] = []
        self._observers = {None: self}
        self._state, self._feed = state.tolist(), _Lane(blocks, lane)  # type: ignore[assignment]
        self._fading, _ = self._draw()

    def play_alone(self, rng: np.random.Generator) -> None:
        """On fading of its own."""
        feed = self._dynamics.feed(self._channel, rng, 1)
        self.play_lane(self._dynamics.start(rng, 1)[0], iter(feed.draw, None), 0)

    def see(self, before: Any, fading: Any, outcome: Any, after: Any) -> None:
        self.played.append((*outcome, *before, *after))

    def see_reset(self) -> None:
        pass

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Observations, Any]:
        self.received: list[Receipt] = []
        if self.cue is not None:
            self._follow_cue()
        elif not hasattr(self, "played"):
            raise ValueError("a wrapper switches between envs: give those one at a time")
        queue = float(self._dynamics.queues(np.array([self._state]))[0])
        return self._observation(), dict.fromkeys(INFO_KEYS, 0.0) | {"queue": queue}

    def step(self, action: Any) -> Any:
        if self.cue is None:
            return super().step(action)
        tampered = (self._state, self._fading) != (self._followed[0], self._followed[1])
        self._ahead = iter([(self._fading, self.cue[2].copy())])
        _, reward, _, _, info = super().step(action)
        self._follow_cue()
        info["queue"] = self.cue[3]
        self.received.append(Receipt(np.array(action), reward, dict(info), tampered))
        return self.cue[2].copy(), reward, False, False, info

    def _follow_cue(self) -> None:
        self._state, self._fading, self._followed = list(self.cue[0]), self.cue[1], self.cue


def new_puppet(kind: Any) -> Puppet:
    """An empty one. The code of a user's subclass stays above the puppet's."""
    return object.__new__(_puppet_class(kind))


@functools.cache
def _puppet_class(kind: type[RelayEnv]) -> Any:
    if kind is RelayEnv:
        return Puppet
    return type(kind.__name__, (kind, Puppet), {"__module__": kind.__module__})
