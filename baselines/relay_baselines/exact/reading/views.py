"""What a policy's actions do with one relay: bare, or behind wrappers."""

import functools
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.reading.choices import Choices, certain_power, mixed_choices
from relay_baselines.exact.reading.gaussian import BoxMeaning
from relay_baselines.exact.reading.sight import Sight, WrappedSight
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import relay_power, slot_parameters
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.support import Flags, Floats, Observations

_LEVELS = 2049


class View:
    """A `Sight` of one relay, where an action is a link and a power."""

    def __init__(self, scenario: Scenario, sight: Sight) -> None:
        self._scenario, self._actions = scenario, RelayActions(scenario)
        self._params, self._sight = slot_parameters(scenario), sight
        self.space, self.see = sight.space, sight.see

    def decode(self, raw: Observations, actions: Any) -> tuple[Flags, Floats]:
        """Whether each action makes the relay send, and with what power."""
        return self._actions.decode(self._sight.reaching(raw, actions), len(raw))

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
    def __init__(self, scenario: Scenario, sight: WrappedSight) -> None:
        super().__init__(scenario, sight)
        self._stack, self._rng = sight.stack, np.random.default_rng(0)
        self._meaning: BoxMeaning | None = None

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
