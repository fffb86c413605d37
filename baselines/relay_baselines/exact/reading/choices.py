"""What a policy's actions do with one relay: the distribution of the link and the power."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.special import ndtr, roots_legendre

from relay_baselines.exact.engine.model import NotExact
from relay_baselines.exact.reading.answers import Gaussian, Sight, WrappedSight
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.slot import relay_power, slot_parameters
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.support import Flags, Floats, Observations

_LEVELS = 2049
_DEVIATIONS = 4.5
_SATURATED = 6.0  # where tanh is as good as 1


class Choices(NamedTuple):
    """For each observation: the probability of the relay, and the distribution of its power."""

    relay: Floats
    powers: Floats  # (observations, alternatives)
    shares: Floats  # the same shape; each row sums to 1


Reader = Callable[[Observations], Choices]


def certain_power(relay: Floats, power: Floats) -> Choices:
    return Choices(relay, power[:, None], np.ones((len(relay), 1)))


def mixed_choices(sending: Floats, total: Floats, powers: Floats) -> Choices:
    """From the weight of each way in which the relay may send, out of a `total`, and its power."""
    relay = sending.sum(axis=1)
    return Choices(relay / total, powers, sending / np.maximum(relay, 1e-300)[:, None])


class BoxMeaning(NamedTuple):
    """The first component picks the link, and the last one the power."""

    threshold: float
    relay_above: bool
    low: float  # the power is constant outside these two
    high: float
    power: Callable[[Floats], Floats]


def gaussian_choices(law: Gaussian, meaning: BoxMeaning, nodes: int) -> Choices:
    """The power is read at so many `nodes`, and at its two ends."""
    threshold, ends = meaning.threshold, (meaning.low, meaning.high)
    if law.squashed:  # the integrand is flat at both ends, where the midpoint rule is quickest
        points, weights = (2 * np.arange(nodes) + 1) / nodes - 1, np.ones(nodes)
        least, most = (np.broadcast_to(end, law.mean.shape[1]) for end in law.squashed)
        middle, half = (least + most) / 2, (most - least) / 2
        with np.errstate(divide="ignore"):
            threshold = np.arctanh(np.clip((threshold - middle[0]) / half[0], -1, 1))
        ends = -_SATURATED, _SATURATED
    else:
        points, weights = roots_legendre(nodes)
    centre, spread = law.mean[:, -1:], law.deviation[:, -1:]
    low, high = (np.clip((end - centre) / spread, -_DEVIATIONS, _DEVIATIONS) for end in ends)
    inside = (low + high) / 2 + (high - low) / 2 * points
    below, above = ndtr(low), ndtr(-high)
    density = weights * np.exp(-(inside**2) / 2)
    density *= np.maximum(1 - below - above, 0) / density.sum(axis=1, keepdims=True)
    level = centre + spread * np.hstack([low, inside, high])
    level = middle[-1] + half[-1] * np.tanh(level) if law.squashed else level
    margin = (law.mean[:, 0] - threshold) / law.deviation[:, 0]
    return Choices(
        ndtr(margin if meaning.relay_above else -margin),
        meaning.power(np.clip(level, meaning.low, meaning.high)),
        np.hstack([below, density, above]),
    )


class View:
    """A `Sight` of one relay, where an action is a link and a power."""

    def __init__(self, scenario: Scenario, sight: Sight) -> None:
        self._scenario, self._actions = scenario, RelayActions(scenario)
        self._params, self._sight = slot_parameters(scenario), sight
        self.space, self.see = sight.space, sight.see

    def decode(self, raw: Observations, actions: object) -> tuple[Flags, Floats]:
        """Whether each action makes the relay send, and with what power."""
        return self._actions.decode(self._sight.reaching(raw, actions), len(raw))

    def choices(self, raw: Observations, probabilities: Floats) -> Choices:
        """For the probabilities of the discrete actions."""
        powers = np.tile(self._actions.powers[1:], (len(probabilities), 1))
        return mixed_choices(probabilities[:, 1:], probabilities.sum(axis=1), powers)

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

    def choices(self, raw: Observations, probabilities: Floats) -> Choices:
        each = (np.full(len(raw), self.space.start + at) for at in range(self.space.n))
        relay, powers = map(np.column_stack, zip(*(self.decode(raw, x) for x in each), strict=True))
        found = mixed_choices(probabilities * relay, probabilities.sum(axis=1), powers * relay)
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
