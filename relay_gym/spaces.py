"""Observations and actions: their spaces, their meaning, and which actions are worth taking."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from relay_gym.scenario import Scenario, as_scenario
from relay_gym.slot import link_of, relay_power, seen_to_fit

# One bound for every SNR, so that a model trained at one SNR loads at another.
MAX_CAPACITY = 64.0
UNLIMITED_QUEUE = 1e15

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


def observation_space(scenario: Scenario) -> spaces.Space[Any]:
    queue = UNLIMITED_QUEUE if scenario.buffer_size is None else scenario.buffer_size
    high = np.array([1, 1, MAX_CAPACITY, queue], dtype=np.float32)
    return spaces.Box(np.zeros_like(high), high, dtype=np.float32)


def observe(
    scenario: Scenario, source_up: Any, relay_up: Any, capacity: Any, queue: Any
) -> NDArray[np.float32]:
    """A batch of observations, from arrays or scalars that broadcast."""
    observations = np.empty((*np.broadcast(source_up, capacity, queue).shape, 4), np.float32)
    observations[..., 0] = source_up
    observations[..., 1] = relay_up
    observations[..., 2] = capacity if scenario.observe_snr else 0.0
    observations[..., 3] = queue
    return observations


class Actions:
    """The action space of a scenario, and the way between actions and (link, power)."""

    def __init__(self, scenario: Scenario) -> None:
        self._link = link_of(scenario)
        self.space: spaces.Space[Any]
        # The relay's power for each discrete action; empty in the continuous space.
        self.powers: Floats
        if scenario.mode != "power":
            self.powers = np.array([0.0, scenario.relay_snr])
        elif scenario.power_levels is not None:
            levels = relay_power(self._link, np.linspace(-1, 1, scenario.power_levels))
            self.powers = np.concatenate([[0.0], levels])
        else:
            self.powers = np.empty(0)
        self.discrete = len(self.powers) > 0
        if self.discrete:
            self.space = spaces.Discrete(len(self.powers))
        else:
            self.space = spaces.Box(-1.0, 1.0, (2,), np.float32)

    def error(self, action: Any) -> ValueError:
        if not self.discrete:
            allows = "two finite numbers, the link and the power level"
        elif len(self.powers) == 2:
            allows = "0 (source) or 1 (relay)"
        else:
            allows = f"a whole number from 0 (source) to {len(self.powers) - 1} (peak power)"
        return ValueError(f"action must be {allows}, not {action!r}")

    def checked(self, actions: ArrayLike, count: int) -> NDArray[Any]:
        """`count` valid actions: int64 of shape (count,), or float64 of shape (count, 2)."""
        try:
            given = np.asarray(actions)
        except ValueError:
            raise self.error(actions) from None
        shape = (count,) if self.discrete else (count, 2)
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
            valid = (given >= 0) & (given < len(self.powers))
            if given.dtype.kind == "f":
                valid &= given == np.floor(given)
        else:
            valid = np.isfinite(given)
        if not valid.all():
            raise self.error(given[np.argwhere(~valid)[0, 0]].tolist())
        return np.ascontiguousarray(given, np.int64 if self.discrete else np.float64)

    def decode(self, actions: ArrayLike, count: int) -> tuple[Flags, Floats]:
        """For each action, whether the relay sends, and with what power."""
        valid = self.checked(actions, count)
        if self.discrete:
            return valid > 0, self.powers[valid]
        return valid[:, 0] > 0, relay_power(self._link, np.clip(valid[:, 1], -1.0, 1.0))

    def encode(self, relay: Flags, power: Floats) -> NDArray[Any]:
        """The inverse of `decode`; a power between two levels takes the nearer one."""
        if self.discrete:
            halfway = (self.powers[1:-1] + self.powers[2:]) / 2
            return np.where(relay, 1 + np.searchsorted(halfway, power), 0)
        share = np.minimum(power / self._link.peak_power, 1.0)
        level = 2 * share ** (1 / self._link.power_exponent) - 1
        return np.stack([np.where(relay, 1.0, -1.0), level], axis=-1).astype(np.float32)


def action_masks(scenario: Any, observations: ArrayLike) -> Flags:
    """Which discrete actions are worth taking, for one observation or a batch.

    An action is masked only if it wastes the slot and another is at least as good. Under a delay
    or power limit, or with an unlimited buffer, the optimum may refuse a packet on purpose, so
    there a way to stay silent is left open.
    """
    scenario = as_scenario(scenario)
    if scenario.mode == "power" and scenario.power_levels is None:
        raise ValueError("action_masks needs a discrete action space: set power_levels")
    seen = np.asarray(observations, np.float64)
    source_up, relay_up, backlog = seen[..., 0] > 0, seen[..., 1] > 0, seen[..., 3] > 0
    size = scenario.buffer_size or np.inf
    can_receive = source_up & seen_to_fit(seen[..., 3], scenario.source_rate, size)
    can_send = backlog & (relay_up | (scenario.mode != "fixed"))
    source = can_receive | ~can_send

    if scenario.power_levels is not None:
        silence = np.ones_like(source)
        return np.stack([source, silence, *[can_send] * (scenario.power_levels - 1)], axis=-1)
    may_refuse = scenario.max_delay is not None or scenario.buffer_size is None
    can_discard = backlog & (not scenario.retransmit)
    return np.stack([source, can_send | can_discard | ~can_receive | may_refuse], axis=-1)
