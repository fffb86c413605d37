"""A normal distribution over a box of actions, as choices of the link and the power."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, roots_legendre

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.reading.choices import Choices
from relay_gym.policies.answers import Drawn, as_array
from relay_gym.support import Floats

_DEVIATIONS = 4.5
_SATURATED = 6.0  # where tanh is as good as 1


class Gaussian(NamedTuple):
    """Independent normal components, with a row for each observation."""

    mean: Floats
    deviation: Floats
    #: The least and the greatest action, if tanh squashes a draw between them.
    squashed: Any = None
    #: Whether the policy itself clips a draw to its space.
    clipped: bool = False


class BoxMeaning(NamedTuple):
    """The first component picks the link, and the last one the power."""

    threshold: float
    relay_above: bool
    low: float  # the power is constant outside these two
    high: float
    power: Callable[[Floats], Floats]


def gaussian_of(drawn: Drawn) -> Gaussian:
    parts = list(map(_gaussian_of, drawn.laws))
    means, deviations = (np.vstack([part[field] for part in parts]) for field in (0, 1))
    return Gaussian(means, deviations, parts[0].squashed)


def _gaussian_of(law: Any) -> Gaussian:
    """From a distribution of PyTorch."""
    kinds, squashed = sys.modules["torch"].distributions, None
    while isinstance(law, kinds.Independent | kinds.TransformedDistribution):
        transforms = [type(each) for each in getattr(law, "transforms", [])]
        if transforms and (squashed or transforms != [kinds.TanhTransform]):
            break
        law, squashed = law.base_dist, (-1.0, 1.0) if transforms else squashed
    if isinstance(law, kinds.MultivariateNormal) and not law.scale_tril.tril(-1).any():
        law = kinds.Normal(law.mean, law.stddev)
    if not isinstance(law, kinds.Normal):
        raise NotExact.because(
            f"a draw from {type(law).__name__} cannot be read: use deterministic"
        )
    return Gaussian(as_array(law.mean), as_array(law.stddev), squashed)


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
