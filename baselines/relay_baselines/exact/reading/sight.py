"""What a policy sees of a state, and which action reaches the env: bare, or behind wrappers."""

from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_gym import Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.policies.actor import checked_actions
from relay_gym.support import Observations
from relay_gym.wrapping.entry import stack_of
from relay_gym.wrapping.maps import Through
from relay_gym.wrapping.memory import memory_in
from relay_gym.wrapping.puppet import Script
from relay_gym.wrapping.stack import Stack


class Sight:
    """Each method takes a batch of the env's own observations."""

    def __init__(self, scenario: Scenario, masked: bool) -> None:
        self._dynamics, self._masked = dynamics_of(scenario), masked
        self.actions = self._dynamics.actions
        self.space = self.actions.space

    def see(self, raw: Observations) -> tuple[Any, Any]:
        """The policy's observations, and its masks if it takes any."""
        return raw.copy(), self._dynamics.masks(raw.astype(np.float64)) if self._masked else None

    def reaching(self, raw: Observations, actions: Any) -> Any:
        """The valid actions that reach the env."""
        return self.actions.checked(actions, len(raw))


class WrappedSight(Sight):
    def __init__(self, scenario: Scenario, masked: bool, stack: Stack) -> None:
        super().__init__(scenario, masked)
        if (reason := memory_in(stack, masked)) is not None:
            raise NotExact.because(reason)
        self.space, self.stack, self._through = stack.space, stack, Through(stack, masked)

    def see(self, raw: Observations) -> tuple[Any, Any]:
        return self._through.see(self._script(raw))

    def reaching(self, raw: Observations, actions: Any) -> Any:
        actions = checked_actions(actions, self.space, len(raw))
        reached = self._through.act(self._script(raw), actions)
        if reached is None:
            raise NotExact.because(f"a step of {', '.join(self.stack.names)} is not one slot")
        return super().reaching(raw, reached)

    def _script(self, raw: Observations) -> Script:
        states, fading = self._dynamics.slots_showing(raw.astype(np.float64))
        return Script(states, fading, raw, self._dynamics.queues(states))


def sight_of(policy: Any, scenario: Scenario, masked: bool) -> Sight:
    stack = stack_of(policy)
    return Sight(scenario, masked) if stack is None else WrappedSight(scenario, masked, stack)
