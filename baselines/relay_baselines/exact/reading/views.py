"""What a policy sees of a state, and what its actions do there: bare, or behind wrappers."""

import functools
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_baselines.exact.finite.errors import NotExact
from relay_baselines.exact.reading.choices import Choices, certain_power, mixed_choices
from relay_baselines.exact.reading.gaussian import BoxMeaning
from relay_gym import Scenario
from relay_gym.support import LN2, Flags, Floats, Observations
from relay_gym.systems import system_of
from relay_gym.systems.one_relay.slot import relay_power, slot_parameters
from relay_gym.systems.one_relay.spaces import RelayActions
from relay_gym.wrapping.maps import Through
from relay_gym.wrapping.memory import memory_in
from relay_gym.wrapping.puppet import Script
from relay_gym.wrapping.stack import Stack

_LEVELS = 2049


class View:
    """Each method takes a batch of the env's own observations."""

    def __init__(self, scenario: Scenario, masked: bool) -> None:
        self._scenario, self._actions = scenario, RelayActions(scenario)
        self._masks = system_of(scenario).masks if masked else None
        self._params, self.space = slot_parameters(scenario), self._actions.space

    def see(self, raw: Observations) -> tuple[Any, Any]:
        """The policy's observations, and its masks if it takes any."""
        return raw.copy(), self._masks and self._masks(raw.astype(np.float64))

    def decode(self, raw: Observations, actions: Any) -> tuple[Flags, Floats]:
        """Whether each action makes the relay send, and with what power."""
        return self._actions.decode(actions, len(raw))

    def choices(self, raw: Observations, odds: Floats) -> Choices:
        """For the probabilities of the discrete actions."""
        powers = np.tile(self._actions.powers[1:], (len(odds), 1))
        return mixed_choices(odds[:, 1:], odds.sum(axis=1), powers)

    def box(self, raw: Observations, bounded: bool) -> BoxMeaning:
        """`bounded` tells whether the policy's actions stay within its space."""
        if not isinstance(self.space, spaces.Box):
            raise ValueError(f"the policy draws from a box, and the scenario needs {self.space}")
        return BoxMeaning(0.0, True, -1.0, 1.0, functools.partial(relay_power, self._params))


class WrappedView(View):
    def __init__(self, scenario: Scenario, masked: bool, stack: Stack) -> None:
        super().__init__(scenario, masked)
        if (reason := memory_in(stack, masked)) is not None:
            raise NotExact.because(reason)
        self.space, self._stack, self._through = stack.space, stack, Through(stack, masked)
        self._rng = np.random.default_rng(0)
        self._meaning: BoxMeaning | None = None

    def see(self, raw: Observations) -> tuple[Any, Any]:
        return self._through.see(self._script(raw))

    def decode(self, raw: Observations, actions: Any) -> tuple[Flags, Floats]:
        reached = self._through.act(self._script(raw), self._stack.checked(actions, len(raw)))
        if reached is None:
            raise NotExact.because(f"a step of {', '.join(self._stack.names)} is not one slot")
        return super().decode(raw, reached)

    def choices(self, raw: Observations, odds: Floats) -> Choices:
        each = (np.full(len(raw), self.space.start + at) for at in range(self.space.n))
        relay, powers = map(np.column_stack, zip(*(self.decode(raw, x) for x in each), strict=True))
        found = mixed_choices(odds * relay, odds.sum(axis=1), powers * relay)
        if self._scenario.mode == "power":
            return found
        return certain_power(found.relay, np.full(len(raw), self._scenario.relay_snr))

    def box(self, raw: Observations, bounded: bool) -> BoxMeaning:
        """It is measured in one state, and held to a random action in every other."""
        if not isinstance(self.space, spaces.Box) or self._scenario.power_levels:
            raise self._unreadable()
        self._meaning = meaning = self._meaning or self._measured(raw[:1].repeat(_LEVELS, axis=0))
        levels = self._levels(reach=1 if bounded else 3)
        tried = np.column_stack([self._rng.choice(column, len(raw)) for column in levels.T])
        relay, power = self.decode(raw, tried)
        expected = meaning.power(np.clip(tried[:, -1], meaning.low, meaning.high))
        agree = relay == ((tried[:, 0] > meaning.threshold) == meaning.relay_above)
        agree &= ~relay | np.isclose(power, expected, 1e-4, 1e-7 * self._scenario.peak_power)
        if not agree[~np.isclose(tried[:, 0], meaning.threshold, atol=1e-6)].all():
            raise self._unreadable()
        return meaning

    def _levels(self, reach: int = 1) -> Floats:
        """A column for each component, over `reach` times its range."""
        low, high = (
            np.nan_to_num(x.ravel(), neginf=-1, posinf=1) for x in (self.space.low, self.space.high)
        )
        return (low + high) / 2 + np.outer(np.linspace(-reach, reach, _LEVELS), high - low) / 2

    def _measured(self, raw: Observations) -> BoxMeaning:
        levels = self._levels()
        relay = self.decode(raw, levels)[0]
        above = bool(relay[-1])
        if np.count_nonzero(np.diff(relay)) != 1:
            raise self._unreadable()
        around = levels
        for _ in range(2):  # which finds the threshold to the digits of float32
            step = np.flatnonzero(np.diff(self.decode(raw, around)[0]))[0]
            around = np.linspace(around[step], around[step + 1], _LEVELS)
        sending = levels.copy()
        sending[:, 0] = levels[-1 if above else 0, 0]
        powers = self.decode(raw, sending)[1]
        if np.abs(np.diff(powers)).max() > 0.02 * powers.max():  # a jump, which no node would find
            raise self._unreadable()
        power: Any = functools.partial(np.interp, xp=levels[:, -1], fp=powers)
        return BoxMeaning(around[0, 0], above, levels[0, -1], levels[-1, -1], power)

    def _unreadable(self) -> NotExact:
        return NotExact.because(
            f"a draw from a box cannot be followed through {', '.join(self._stack.names)}, unless "
            "one component picks the link and another the power: use deterministic"
        )

    def _script(self, raw: Observations) -> Script:
        """Slots that look like these observations."""
        params, (source_up, relay_up, capacity, queue) = self._params, raw.astype(np.float64).T
        snr, edge = np.expm1(capacity * LN2), params.relay_threshold
        snr = np.where(relay_up, np.maximum(snr, edge), np.minimum(snr, np.nextafter(edge, 0)))
        fading = np.column_stack([source_up * params.source_threshold, snr, capacity])
        return Script(queue[:, None], fading, raw, queue)
