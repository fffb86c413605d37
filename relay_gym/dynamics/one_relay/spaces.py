"""Observations and actions in batches, and what they mean."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from relay_gym.dynamics.base import Actions
from relay_gym.dynamics.one_relay.slot import SlotParameters, relay_power, slot_parameters
from relay_gym.dynamics.outcome import Choice
from relay_gym.scenario import Scenario
from relay_gym.support import Flags, Floats, Observations


def observations_of(
    scenario: Scenario,
    source_up: ArrayLike,
    relay_up: ArrayLike,
    capacity: ArrayLike,
    queue: ArrayLike,
) -> Observations:
    """A batch of the paper's four observations, from arrays or scalars that broadcast."""
    observations = np.empty((*np.broadcast(source_up, capacity, queue).shape, 4), np.float32)
    observations[..., 0] = source_up
    observations[..., 1] = relay_up
    observations[..., 2] = capacity if scenario.observe_snr else 0.0
    observations[..., 3] = queue
    return observations


def _by_level(params: SlotParameters, powers: Floats, action: int) -> Choice:
    return 1.0 * (action > 0), powers[action]


def _by_box(params: SlotParameters, powers: None, action: Floats) -> Choice:
    level = action[1]
    level = -1.0 if level < -1.0 else 1.0 if level > 1.0 else level
    return (1.0, relay_power(params, level)) if action[0] > 0.0 else (0.0, 0.0)


class RelayActions(Actions):
    """The way between actions and (link, power). `powers` has the power of each discrete action."""

    def __init__(self, scenario: Scenario) -> None:
        self._params, levels = slot_parameters(scenario), scenario.power_levels
        if scenario.mode != "power":
            self.powers = np.array([0.0, scenario.relay_snr])
            super().__init__(spaces.Discrete(2), "0 (source) or 1 (relay)", table=self.powers)
        elif levels is not None:
            self.powers = np.append(0.0, relay_power(self._params, np.linspace(-1, 1, levels)))
            allows = f"a whole number from 0 (source) to {levels} (peak power)"
            super().__init__(spaces.Discrete(levels + 1), allows, _by_level, self.powers)
        else:
            self.powers, allows = np.empty(0), "two finite numbers, the link and the power level"
            super().__init__(spaces.Box(-1.0, 1.0, (2,), np.float32), allows, _by_box, self.powers)

    def decode(self, actions: ArrayLike, count: int) -> tuple[Flags, Floats]:
        """For each action, whether the relay sends, and with what power."""
        valid = self.checked(actions, count)
        if self.discrete:
            return valid > 0, self.powers[valid]
        return valid[:, 0] > 0, relay_power(self._params, np.clip(valid[:, 1], -1.0, 1.0))

    def encode(self, relay: Flags, power: Floats) -> NDArray[Any]:
        """The inverse of `decode`; a power between two levels takes the nearer one."""
        if self.discrete:
            halfway = (self.powers[1:-1] + self.powers[2:]) / 2
            return np.where(relay, 1 + np.searchsorted(halfway, power), 0)
        share = np.minimum(power / self._params.peak_power, 1.0)
        level = 2 * share ** (1 / self._params.power_exponent) - 1
        return np.stack([np.where(relay, 1.0, -1.0), level], axis=-1).astype(np.float32)
