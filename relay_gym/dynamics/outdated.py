"""A system of either kind, seen one slot late."""

import functools
from collections.abc import Callable

import numpy as np

from relay_gym.channels.base import Channel
from relay_gym.channels.feed import Block, Feed
from relay_gym.dynamics.base import Dynamics
from relay_gym.dynamics.outcome import Choice, Fading, Outcome, State
from relay_gym.scenario import Scenario
from relay_gym.support import Flags, Floats, Observations


class _PairedFeed(Feed):
    """Each entry of a block becomes a pair: that of the slot before, and its own."""

    _last: Block | None = None

    def draw(self, slots: int | None = None) -> Block:
        before = self._last or super().draw(1)
        block = super().draw(slots)
        self._last = Block(*(column[-1:] for column in block))
        pairs = (
            np.stack([np.concatenate([first, column[:-1]]), column], axis=2)
            for first, column in zip(before, block, strict=True)
        )
        return Block(*pairs)


@functools.cache
def _in_the_true_slot(step: Callable[..., Outcome]) -> Callable[..., Outcome]:
    def paired(params: object, state: State, fading: Fading, choice: Choice) -> Outcome:
        state[-1] = choice[0]
        return step(params, state, (fading[0][1], fading[1][1], fading[2][1]), choice)

    return paired


def _slot_before(fading: Fading) -> Fading:
    return fading[0][0], fading[1][0], fading[2][0]


@functools.cache
def _showing_the_slot_before(show_fading: Callable[..., None]) -> Callable[..., None]:
    def paired(params: object, fading: Fading, observation: Observations) -> None:
        show_fading(params, _slot_before(fading), observation)

    return paired


@functools.cache
def _choosing_by_the_slot_before(choose: Callable[..., Choice]) -> Callable[..., Choice]:
    def paired(
        params: object, own: object, state: State, fading: Fading, slot: int, coin: int
    ) -> Choice:
        return choose(params, own, state, _slot_before(fading), slot, coin)

    return paired


class Outdated(Dynamics):
    """A state ends with the link that was used last, which a wasted slot would not give away."""

    def __init__(self, fresh: Dynamics) -> None:
        super().__init__(fresh.scenario)
        self._fresh, self.links = fresh, (2, *fresh.links)
        self.params, self.actions = fresh.params, fresh.actions
        self.observation_space, self.show_state = fresh.observation_space, fresh.show_state
        self.step = _in_the_true_slot(fresh.step)
        self.show_fading = _showing_the_slot_before(fresh.show_fading)

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        return scenario.outdated_csi

    def __reduce__(self) -> tuple[object, ...]:
        return Outdated, (self._fresh,)  # its functions would not pickle

    def feed(
        self, channel: Channel, rng: np.random.Generator, lanes: int, compiled: bool = False
    ) -> Feed:
        return _PairedFeed(channel, rng, lanes, compiled, self._fresh.links)

    def informed(self, choose: Callable[..., Choice]) -> Callable[..., Choice]:
        return _choosing_by_the_slot_before(choose)

    def start(self, rng: np.random.Generator, lanes: int) -> Floats:
        return np.column_stack([self._fresh.start(rng, lanes), np.zeros(lanes)])

    def queues(self, states: Floats) -> Floats:
        return self._fresh.queues(states)

    def masks(self, observations: Floats) -> Flags:
        """Any link may be up by now, so only the queues rule an action out."""
        rows = self.rows(observations).copy()
        rows[..., :2] = 1.0
        masks = self._fresh.masks(rows.reshape(observations.shape))
        # Wasting a slot on the source may save a packet that the relay would send into an outage.
        masks[..., 0] |= not self.scenario.retransmit
        return masks

    def slots_showing(self, observations: Floats) -> tuple[Floats, Floats]:
        states, fading = self._fresh.slots_showing(observations)
        return np.column_stack([states, np.zeros(len(states))]), np.stack([fading] * 2, axis=2)
