"""Distributions of SNRs, in the form that the theory and the solver need."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relay_gym.support import Floats

_NEGLIGIBLE = 1e-17


def outage_threshold(rate: float) -> float:
    """The least SNR that carries `rate`: 2^rate − 1."""
    return 2.0**rate - 1 if rate >= 1 else math.expm1(rate * math.log(2))


class Distribution(ABC):
    """The distribution of a non-negative SNR or gain X. Both tails keep their digits."""

    @abstractmethod
    def below(self, x: ArrayLike) -> Floats:
        """Pr{X < x}."""

    @abstractmethod
    def above(self, x: ArrayLike) -> Floats:
        """Pr{X ≥ x}."""

    @abstractmethod
    def span(self, tail: float) -> tuple[float, float]:
        """The range that leaves out a probability of at most `tail` on each side."""

    @abstractmethod
    def quadrature(self, low: float = 0.0) -> tuple[Floats, Floats]:
        """The points and the weights of `expect`."""

    def expect(self, function: Callable[[Floats], Floats], low: float = 0.0) -> float:
        """E{function(X); X ≥ low}, for a smooth function of an array."""
        points, weights = self.quadrature(low)
        return float(np.sum(function(points) * weights)) if len(points) else 0.0


class Continuous(Distribution):
    """A frozen continuous distribution of scipy.stats."""

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen

    @functools.cached_property
    def _start(self) -> float:
        return float(self._frozen.ppf(_NEGLIGIBLE))

    def below(self, x: ArrayLike) -> Floats:
        return self._frozen.cdf(x)

    def above(self, x: ArrayLike) -> Floats:
        # Left of the start the answer rounds to 1, and scipy's Rician overflows there at large K.
        return self._frozen.sf(np.maximum(x, self._start))

    def density(self, x: ArrayLike) -> Floats:
        return self._frozen.pdf(x)

    def between(self, low: Floats, high: Floats) -> Floats:
        """Pr{low ≤ X < high} for each pair, with its own digits however small it is."""
        below = self.below(high)
        mass = np.where(below < 0.5, below - self.below(low), self.above(low) - self.above(high))
        # Across a narrow band either difference cancels, and Simpson's rule is exact to rounding.
        if (narrow := high < low * (1 + 1e-5)).any():
            a, b = low[narrow], high[narrow]
            mass[narrow] = (b - a) * ([1, 4, 1] @ self.density([a, (a + b) / 2, b])) / 6
        return mass

    def exceeded(self, exponents: Floats) -> Floats:
        """The values that are exceeded with probability exp(−`exponents`)."""
        low, high = self._frozen.ppf(-np.expm1(-exponents)), self._frozen.isf(np.exp(-exponents))
        return np.where(exponents < 1, low, high)

    def span(self, tail: float) -> tuple[float, float]:
        return float(self._frozen.ppf(tail)), float(self._frozen.isf(tail))

    def quadrature(self, low: float = 0.0) -> tuple[Floats, Floats]:
        """Gauss–Legendre, in the logarithm."""
        tail = float(self.above(low)) * _NEGLIGIBLE
        if tail < 1e-200:
            return np.empty(0), np.empty(0)
        high = float(self._frozen.isf(tail))
        low = max(low, self._start, high * 1e-60)
        (nodes, weights), half = _legendre(), math.log(high / low) / 2
        points = low * np.exp(half * (nodes + 1))
        return points, half * weights * points * self._frozen.pdf(points)


@functools.cache
def _legendre() -> tuple[Floats, Floats]:
    from scipy.special import roots_legendre

    return roots_legendre(400)


class Exponential(Continuous):
    """The SNR under Rayleigh fading, for which the theory has closed forms."""

    def __init__(self, mean: float) -> None:
        self.mean = mean

    @functools.cached_property
    def _frozen(self) -> Any:
        """Made on demand, since scipy.stats takes a second to import."""
        from scipy.stats import expon

        return expon(scale=self.mean)

    def below(self, x: ArrayLike) -> Floats:
        return -np.expm1(-np.divide(x, self.mean))

    def above(self, x: ArrayLike) -> Floats:
        return np.exp(-np.divide(x, self.mean))

    def density(self, x: ArrayLike) -> Floats:
        return self.above(x) / self.mean


class NoncentralChi2(Continuous):
    """The SNR under Rician fading. At a large K, scipy rounds its far tails to 0."""

    def __init__(self, mean: float, k: float) -> None:
        from scipy.stats import ncx2

        self._scale, self._a = mean / (2 * k + 2), math.sqrt(2 * k)
        super().__init__(ncx2(2, 2 * k, scale=self._scale))

    def below(self, x: ArrayLike) -> Floats:
        return self._tail(x, super().below(x), upper=False)

    def above(self, x: ArrayLike) -> Floats:
        return self._tail(x, super().above(x), upper=True)

    def _tail(self, x: ArrayLike, rough: Floats, upper: bool) -> Floats:
        """`rough`, with its far tail summed from the Bessel series of Marcum's Q_1(a, b)."""
        from scipy.special import ive

        result = np.array(rough)
        a, b = self._a, np.sqrt(np.maximum(x, 0) / self._scale)
        if (far := (result < 1e-30) & (b > 0) & (abs(a - b) < 39) & ((b > a) == upper)).any():
            b = b[far]
            ratio = a / b if upper else b / a
            orders = np.arange(0 if upper else 1, 2 - 40 / math.log(ratio.max()))[:, None]
            series = np.sum(ratio**orders * ive(orders, a * b), axis=0)
            result[far] = np.exp(-((a - b) ** 2) / 2) * series
        return result[()]

    def density(self, x: ArrayLike) -> Floats:
        from scipy.special import i0e

        a, b = self._a, np.sqrt(np.divide(x, self._scale))
        return np.exp(-((a - b) ** 2) / 2) * i0e(a * b) / (2 * self._scale)


class Empirical(Distribution):
    """Equal weight on each of some measured values."""

    def __init__(self, samples: ArrayLike) -> None:
        self.samples = np.sort(np.asarray(samples, np.float64), axis=None)

    def below(self, x: ArrayLike) -> Floats:
        return np.searchsorted(self.samples, np.asarray(x)) / len(self.samples)

    def above(self, x: ArrayLike) -> Floats:
        count = len(self.samples)
        return (count - np.searchsorted(self.samples, np.asarray(x))) / count

    def span(self, tail: float) -> tuple[float, float]:
        skipped = int(tail * len(self.samples))
        return float(self.samples[skipped]), float(self.samples[-1 - skipped])

    def quadrature(self, low: float = 0.0) -> tuple[Floats, Floats]:
        kept = self.samples[np.searchsorted(self.samples, low) :]
        return kept, np.full(len(kept), 1 / len(self.samples))


def as_distribution(law: object) -> Distribution:
    """`law` itself, or the `Distribution` of a frozen scipy.stats distribution."""
    return law if isinstance(law, Distribution) else Continuous(law)


@dataclass(frozen=True)
class SlotLaw:
    """The joint distribution of O_S(i) and the relay's received SNR r(i) in one slot.

    Build one with `independent` or `from_samples`.
    """

    source_outage: float
    source_success: float  # 1 − P_S, with its own digits
    relay_given_down: Distribution
    relay_given_up: Distribution

    @classmethod
    def independent(cls, source_snr: object, relay_snr: object, source_rate: float) -> "SlotLaw":
        """The law of two independent links.

        Args:
            source_snr, relay_snr: Frozen `scipy.stats` distributions of the linear received SNRs.
            source_rate: S_0, in bits per symbol.
        """
        source, relay = as_distribution(source_snr), as_distribution(relay_snr)
        threshold = outage_threshold(source_rate)
        return cls(float(source.below(threshold)), float(source.above(threshold)), relay, relay)

    @classmethod
    def from_samples(
        cls, source_snr: ArrayLike, relay_snr: ArrayLike, source_rate: float
    ) -> "SlotLaw":
        """The joint distribution of paired samples.

        Args:
            source_snr, relay_snr: Arrays of the linear received SNRs, with an entry for each slot.
            source_rate: S_0, in bits per symbol.
        """
        up = np.asarray(source_snr) >= outage_threshold(source_rate)
        relay = np.asarray(relay_snr)
        given = [Empirical(relay[state] if state.any() else relay) for state in (~up, up)]
        return cls(float(np.mean(~up)), float(np.mean(up)), *given)

    @property
    def independent_links(self) -> bool:
        return self.relay_given_down is self.relay_given_up

    def branches(self) -> list[tuple[float, Distribution]]:
        """For O_S = 0 and then 1: its probability, and the distribution of r(i) given it."""
        return [
            (self.source_outage, self.relay_given_down),
            (self.source_success, self.relay_given_up),
        ]

    def outage_states(self, relay_rate: float) -> Floats:
        """The probabilities of the four outage states, indexed [O_S, O_R].

        Args:
            relay_rate: R_0, in bits per symbol.
        """
        threshold = outage_threshold(relay_rate)
        rows = [(p * r.below(threshold), p * r.above(threshold)) for p, r in self.branches()]
        return np.array(rows)
