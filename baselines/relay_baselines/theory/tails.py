"""What the relay's link carries and costs when it is used only above some SNR.

These are the integrals of Theorems 7 and 8: by quadrature for any distribution, in closed form
for Rayleigh fading (Lemmas 9 and 10), and by running sums for measured SNRs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory.arrays import require_positive
from relay_gym.channels.laws import Distribution, Empirical, Exponential, SlotLaw
from relay_gym.support import LN2

TINY, HUGE = 1e-150, 1e150


def scaled_exp1(x: ArrayLike) -> Any:
    """e^x E_1(x), by its asymptotic series where the factors would overflow."""
    from scipy.special import exp1

    near, far = np.minimum(x, 600.0), 1 / np.maximum(x, 600.0)
    series = far * np.polyval([720, -120, 24, -6, 2, -1, 1], far)
    return np.where(np.less(x, 600.0), np.exp(near) * exp1(near), series)[()]


def rayleigh_capacity(relay_snr: ArrayLike) -> Any:
    """E{log2(1 + r)} in Rayleigh fading with the linear mean received SNR Ω_R."""
    require_positive(relay_snr=relay_snr)
    return scaled_exp1(np.divide(1.0, relay_snr)) / LN2


class Tail:
    """Expectations over the slots with r ≥ `low`."""

    def __init__(self, snr: Distribution) -> None:
        self.snr = snr

    def capacity(self, low: float) -> float:
        """E{log2(1 + r); r ≥ low}."""
        return self.snr.expect(np.log1p, low) / LN2

    def filled_rate(self, cutoff: float, low: float) -> float:
        """E{log2(r / cutoff); r ≥ low}, the bits of water-filling."""
        return self.snr.expect(lambda r: np.log2(r / cutoff), low)

    def filled_power(self, cutoff: float, low: float) -> float:
        """E{1/cutoff − 1/r; r ≥ low}, its power in units of the power that r is measured at."""
        return self.snr.expect(lambda r: 1 / cutoff - 1 / r, low)


class _RayleighTail(Tail):
    snr: Exponential

    def capacity(self, low: float) -> float:
        excess = scaled_exp1((1 + low) / self.snr.mean)
        return float(self.snr.above(low) * (math.log1p(low) + excess) / LN2)

    def filled_rate(self, cutoff: float, low: float) -> float:
        return float((self._exp1(low) + self.snr.above(low) * math.log(low / cutoff)) / LN2)

    def filled_power(self, cutoff: float, low: float) -> float:
        return float(self.snr.above(low) / cutoff - self._exp1(low) / self.snr.mean)

    def _exp1(self, low: float) -> float:
        from scipy.special import exp1

        return float(exp1(low / self.snr.mean))


class _MeasuredTail(Tail):
    """A root search asks hundreds of times, so each sum over the samples is taken once."""

    snr: Empirical

    def __init__(self, snr: Empirical) -> None:
        super().__init__(snr)
        self._sums: dict[Any, Any] = {}

    def capacity(self, low: float) -> float:
        return self._mean(np.log1p, low) / LN2

    def filled_rate(self, cutoff: float, low: float) -> float:
        return self._mean(np.log2, low) - math.log2(cutoff) * float(self.snr.above(low))

    def filled_power(self, cutoff: float, low: float) -> float:
        return float(self.snr.above(low)) / cutoff - self._mean(np.reciprocal, low)

    def _mean(self, function: Callable[[Any], Any], low: float) -> float:
        samples = self.snr.samples
        if function not in self._sums:
            self._sums[function] = np.cumsum(function(np.maximum(samples[::-1], TINY)))
        count = len(samples) - np.searchsorted(samples, low)
        return float(self._sums[function][count - 1] / len(samples)) if count else 0.0


def tails(law: SlotLaw) -> tuple[Tail, Tail]:
    """The relay's link in the slots where the source's is down, and in those where it is up."""

    def tail(snr: Distribution) -> Tail:
        if isinstance(snr, Exponential):
            return _RayleighTail(snr)
        return _MeasuredTail(snr) if isinstance(snr, Empirical) else Tail(snr)

    return tail(law.relay_given_down), tail(law.relay_given_up)


def rising_root(function: Callable[[float], float], guess: float, least: float = TINY) -> float:
    """Where a rising function of a positive number passes 0, or the end of the range searched."""
    from scipy.optimize import brentq

    at = functools.cache(lambda log_x: function(math.exp(log_x)))
    bottom, top = math.log(least), math.log(HUGE)
    low = high = min(max(math.log(max(guess, least)), bottom), top)
    step = 0.5
    while at(low) > 0:
        if low == bottom:
            return least
        low, high, step = max(low - step, bottom), low, 2 * step
    while at(high) < 0:
        if high == top:
            return HUGE
        low, high, step = high, min(high + step, top), 2 * step
    return math.exp(low if low == high else brentq(at, low, high, xtol=1e-13, maxiter=500))
