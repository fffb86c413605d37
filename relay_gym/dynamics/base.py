"""All that the envs and `simulate` know of a system."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from relay_gym.channels.base import Channel
from relay_gym.channels.feed import MAX_CAPACITY, Feed, make_channel
from relay_gym.dynamics.loops import OUTPUTS, loops_of
from relay_gym.dynamics.outcome import (
    INFO_KEYS,
    Choice,
    Outcome,
    State,
    outputs_of,
    pricing_of,
    reward_of,
)
from relay_gym.scenario import Scenario
from relay_gym.support import Flags, Floats

Real = TypeVar("Real", bound=np.floating)

UNLIMITED_QUEUE = 1e15  # the top of the observation space


def row_tops(scenario: Scenario) -> list[float]:
    """The greatest values in a relay's row of the observation."""
    row = [1, 1, MAX_CAPACITY, scenario.buffer_size or UNLIMITED_QUEUE]
    return row + [MAX_CAPACITY] * scenario.observe_source_snr + [1] * (scenario.deadline or 0)


def link_by_number(params: object, table: object, action: int) -> Choice:
    """The `choose` of actions that are the links themselves."""
    return 1.0 * action, 0.0


def snr_showing(snr: ArrayLike, up: ArrayLike, threshold: float) -> Floats:
    """The nearest SNR at which a link is `up`, or is not."""
    return np.where(up, np.maximum(snr, threshold), np.minimum(snr, np.nextafter(threshold, 0)))


class Actions:
    """An action space, `Discrete` or `Box`, and in words what it `allows`.

    `choose(params, table, action)` turns a valid action into a `Choice`. A box has no table.
    """

    def __init__(
        self,
        space: Any,
        allows: str,
        choose: Callable[..., Choice] = link_by_number,
        table: ArrayLike = (),
    ) -> None:
        self.space, self.allows, self.choose = space, allows, choose
        self.table = np.asarray(table, float)
        self.discrete = isinstance(space, spaces.Discrete)

    def error(self, action: object) -> ValueError:
        return ValueError(f"action must be {self.allows}, not {action!r}")

    def checked(self, actions: ArrayLike, count: int) -> NDArray[Any]:
        """`count` valid actions: int64 for a discrete space, and float64 for a box."""
        try:
            given = np.asarray(actions)
        except ValueError:
            raise self.error(actions) from None
        shape = (count, *self.space.shape)
        if given.dtype.kind not in "biuf":
            raise self.error(actions)
        if given.shape != shape:
            if given.squeeze().shape != tuple(size for size in shape if size != 1):
                if count == 1:
                    raise self.error(actions)
                raise ValueError(
                    f"actions must have shape {shape}, one for each observation of the batch, "
                    f"not {given.shape}"
                )
            given = given.reshape(shape)
        if self.discrete:
            valid = (given >= 0) & (given < self.space.n)
            if given.dtype.kind == "f":
                valid &= given == np.floor(given)
        else:
            valid = np.isfinite(given)
        if not valid.all():
            raise self.error(given[np.argwhere(~valid)[0, 0]].tolist())
        return np.ascontiguousarray(given, np.int64 if self.discrete else np.float64)


class Dynamics(ABC):
    """A kind of network. Its three functions and `actions.choose` run both plain and compiled.

    A *state* is a row of numbers that `step` changes in place. The *fading* of a slot has an entry
    for each field of a `Block`, of shape `links`. What is given here is a `Scenario`'s, and a
    declared system has its own.
    """

    info_keys: tuple[str, ...] = INFO_KEYS
    #: Those of them that tell what happened, and not what it costs.
    figures: tuple[str, ...] = INFO_KEYS[:5]
    #: The rows that `Lanes` fill in: the `info_keys`, the reward, and any more.
    outputs: tuple[str, ...] = OUTPUTS
    #: The keys of the info that give the `queues`, even after a reset.
    held: tuple[str, ...] = ("queue",)
    links: tuple[int, ...] = ()
    #: A named tuple of numbers. Those before the first float are compiled in, with their branches.
    params: Any
    actions: Actions
    observation_space: Any  # a flat float32 Box
    #: step(params, state, fading, choice)
    step: Callable[..., Outcome]
    #: These two fill in an observation. show_fading(params, fading, observation) must also take
    #: many slots along a last axis. Then comes show_state(params, state, observation).
    show_fading: Callable[..., None]
    show_state: Callable[..., None]

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @classmethod
    @abstractmethod
    def covers(cls, scenario: Scenario) -> bool: ...

    def split_params(self) -> tuple[type, tuple[int, ...], tuple[float, ...]]:
        """The class of `params`, the numbers that are compiled in, and the others."""
        count = [isinstance(number, float) for number in (*self.params, 0.0)].index(True)
        return type(self.params), self.params[:count], self.params[count:]

    def loops(self, size: int, many: bool) -> tuple[Any, Callable[..., bool], Callable[..., None]]:
        """For `Lanes` whose states have this size: what its two loops are given, and those."""
        actions, (kind, variant, numbers) = self.actions, self.split_params()
        ends = (-1.0, float(actions.space.n)) if actions.discrete else (-math.inf, math.inf)
        rules = (actions.choose, self.step, self.show_fading, self.show_state)
        sizes = (size, actions.space.shape, *self.observation_space.shape, self.links)
        return (numbers, actions.table, ends), *loops_of(kind, variant, rules, sizes, many)

    def pricing(self, problem: Any) -> Any:
        """The prices of a problem with these dynamics, as `report` and the loops take them."""
        return tuple(pricing_of(problem.scenario))

    def report(self, pricing: Any, outcome: Any) -> tuple[float, dict[str, float]]:
        """The reward and the info of a slot."""
        delivered, arrived, overflowed, discarded, queue, power = outcome
        reward, delay_cost, power_cost, cost = reward_of(pricing, delivered, arrived, queue, power)
        return reward, {
            "delivered": delivered,
            "arrived": arrived,
            "dropped": overflowed + discarded,
            "queue": queue,
            "power": power,
            "delay_cost": delay_cost,
            "power_cost": power_cost,
            "cost": cost,
        }

    def first_info(self, state: State) -> dict[str, float]:
        queue = float(self.queues(np.array([state]))[0])
        return dict.fromkeys(self.info_keys, 0.0) | dict.fromkeys(self.held, queue)

    def outputs_of(self, outcomes: Floats) -> Floats:
        """The `outputs` of `Slots`, from outcomes along the first axis."""
        return outputs_of(outcomes)

    def channel(self) -> Channel:
        return make_channel(self.scenario)

    def feed(
        self, channel: Channel, rng: np.random.Generator, lanes: int, compiled: bool = False
    ) -> Feed:
        return Feed(channel, rng, lanes, compiled, self.links)

    def informed(self, choose: Callable[..., Choice]) -> Callable[..., Choice]:
        """A rule's `chooser`, given only that part of the fading which an observation shows."""
        return choose

    def rows(self, observations: NDArray[Real]) -> NDArray[Real]:
        """Observations with a row for each relay."""
        (width,), relays = self.observation_space.shape, self.scenario.relays
        if observations.shape[-1:] != (width,):
            raise ValueError(
                f"an observation has {width} numbers here, {width // relays} for each of "
                f"relays={relays}, and these have shape {observations.shape}"
            )
        return observations.reshape(*observations.shape[:-1], relays, width // relays)

    @abstractmethod
    def start(self, rng: np.random.Generator, lanes: int) -> Floats:
        """The first state of each lane."""

    @abstractmethod
    def queues(self, states: Floats) -> Floats:
        """The bits that each of these states holds."""

    @abstractmethod
    def masks(self, observations: Floats) -> Flags:
        """See `action_masks`."""

    @abstractmethod
    def slots_showing(self, observations: Floats) -> tuple[Floats, Floats]:
        """For each of a batch of observations, a state and a fading that look like it."""
