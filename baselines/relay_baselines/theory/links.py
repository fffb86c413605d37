"""The statistics of the two links, from which every result starts.

At fixed rates these are the outage states of Section II-D. At mixed rates they are the integrals of
Theorems 7 and 8 over a `Tail`: by quadrature for any distribution, in closed form for Rayleigh
fading (Lemmas 9 and 10), and by running sums for measured SNRs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_gym.channels.feed import make_channel
from relay_gym.channels.laws import Distribution, Empirical, Exponential, SlotLaw
from relay_gym.scenario import as_scenario
from relay_gym.support import LN2, Floats

TINY, HUGE = 1e-150, 1e150

#: A result: one number, or an array with an entry for each point of the arguments.
Numbers = float | Floats


class _Probabilities(NamedTuple):
    neither: Numbers
    relay_only: Numbers
    source_only: Numbers
    both: Numbers


class LinkStates(_Probabilities):
    """The probabilities that neither link, one of them, or both are up. Each may be an array.

    They stand in for the paper's P_S and P_R, because 1 − P_S has no digits left at low SNR, and
    because measured links need not be independent. Those from `rayleigh` and `of` remember their
    rates, which the formulas then use unless they are given others.
    """

    _rates: tuple[ArrayLike, ArrayLike] = (2.0, 2.0)

    @classmethod
    def independent(cls, source_outage: ArrayLike, relay_outage: ArrayLike) -> "LinkStates":
        """Independent links with outage probabilities P_S and P_R.

        Args:
            source_outage, relay_outage: P_S and P_R.
        """
        source, relay = floats(source_outage, relay_outage)
        for name, outage in (("source_outage", source), ("relay_outage", relay)):
            if not np.all((outage >= 0) & (outage <= 1)):
                raise ValueError(f"{name} must be a probability from 0 to 1, not {outage}")
        return cls._product((source, 1 - source), (relay, 1 - relay))

    @classmethod
    def rayleigh(
        cls,
        source_snr: ArrayLike,
        relay_snr: ArrayLike,
        source_rate: ArrayLike = 2.0,
        relay_rate: ArrayLike = 2.0,
    ) -> "LinkStates":
        """Rayleigh fading with the linear mean received SNRs Ω_S and Ω_R, at rates S_0 and R_0.

        Args:
            source_snr, relay_snr: Ω_S and Ω_R, the mean received SNRs.
            source_rate, relay_rate: S_0 and R_0.
        """
        require_positive(source_snr=source_snr, source_rate=source_rate)
        require_positive(relay_snr=relay_snr, relay_rate=relay_rate)
        depths = snr_threshold(source_rate) / source_snr, snr_threshold(relay_rate) / relay_snr
        states = cls._product(*((-np.expm1(-depth), np.exp(-depth)) for depth in depths))
        states._rates = source_rate, relay_rate
        return states

    @classmethod
    def of(cls, scenario: object) -> "LinkStates":
        """The states of a scenario's channel, whatever its fading.

        Args:
            scenario: A `Scenario`, or the ID, file or env of one.
        """
        scenario = as_scenario(scenario)
        states = cls(*make_channel(scenario).law().outage_states(scenario.relay_rate).ravel())
        states._rates = scenario.source_rate, scenario.relay_rate
        return states

    @classmethod
    def _product(
        cls, source: tuple[Numbers, Numbers], relay: tuple[Numbers, Numbers]
    ) -> "LinkStates":
        return cls(*(first * second for first in source for second in relay))

    @property
    def source_outage(self) -> Numbers:
        """P_S."""
        return self.neither + self.relay_only

    @property
    def relay_outage(self) -> Numbers:
        """P_R."""
        return self.neither + self.source_only

    @property
    def source_success(self) -> Numbers:
        """1 − P_S."""
        return self.source_only + self.both

    @property
    def relay_success(self) -> Numbers:
        """1 − P_R."""
        return self.relay_only + self.both


def rates_of(
    states: LinkStates, source_rate: ArrayLike | None, relay_rate: ArrayLike | None
) -> tuple[ArrayLike, ArrayLike]:
    """S_0 and R_0: those given, else those that the states were made for."""
    if not isinstance(states, LinkStates):
        raise TypeError(
            f"states must be LinkStates, such as LinkStates.independent(P_S, P_R), not {states!r}"
        )
    source_rate = states._rates[0] if source_rate is None else source_rate
    relay_rate = states._rates[1] if relay_rate is None else relay_rate
    require_positive(source_rate=source_rate, relay_rate=relay_rate)
    return source_rate, relay_rate


def common_rate(states: LinkStates, rate: ArrayLike | None) -> Numbers:
    """S_0 = R_0, for a result that needs them equal."""
    if rate is not None:
        require_positive(rate=rate)
    source_rate, relay_rate = rates_of(states, rate, rate)
    if np.any(np.not_equal(source_rate, relay_rate)):
        raise ValueError(f"this result needs S_0 = R_0, not {source_rate!s} and {relay_rate!s}")
    return np.asarray(source_rate, np.float64)[()]


def scaled_exp1(x: ArrayLike) -> Numbers:
    """e^x E_1(x), by its asymptotic series where the factors would overflow."""
    from scipy.special import exp1

    near, far = np.minimum(x, 600.0), 1 / np.maximum(x, 600.0)
    series = far * np.polyval([720, -120, 24, -6, 2, -1, 1], far)
    return np.where(np.less(x, 600.0), np.exp(near) * exp1(near), series)[()]


def rayleigh_capacity(relay_snr: ArrayLike) -> Numbers:
    """E{log2(1 + r)} in Rayleigh fading with the linear mean received SNR Ω_R.

    Args:
        relay_snr: Ω_R, the mean received SNR.
    """
    require_positive(relay_snr=relay_snr)
    return scaled_exp1(np.divide(1.0, relay_snr)) / LN2


class Tail:
    """What the relay's link carries and costs when it is used only in the slots with r ≥ `low`."""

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
        self._sums: dict[np.ufunc, Floats] = {}

    def capacity(self, low: float) -> float:
        return self._mean(np.log1p, low) / LN2

    def filled_rate(self, cutoff: float, low: float) -> float:
        return self._mean(np.log2, low) - math.log2(cutoff) * float(self.snr.above(low))

    def filled_power(self, cutoff: float, low: float) -> float:
        return float(self.snr.above(low)) / cutoff - self._mean(np.reciprocal, low)

    def _mean(self, function: np.ufunc, low: float) -> float:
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


def floats(*arguments: ArrayLike) -> tuple[Floats, ...]:
    """The arguments as float arrays of one shape."""
    return tuple(np.broadcast_arrays(*(np.asarray(each, np.float64) for each in arguments)))


def require_positive(**arguments: ArrayLike) -> None:
    """Refuse a rate, SNR, gain or power that is not above 0, as one in dB may not be."""
    for name, value in arguments.items():
        if not np.all(np.greater(value, 0) & np.isfinite(value)):
            unit = "" if name.endswith("rate") else " (linear, not dB)"
            raise ValueError(f"{name}{unit} must be finite and above 0, not {value!s}")


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Numbers:
    """top / bottom, or `otherwise` where bottom is 0."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(bottom, 0), otherwise, np.divide(top, bottom))[()]


def snr_threshold(rate: ArrayLike) -> Any:
    """2^rate − 1, the least SNR that carries each rate."""
    return np.expm1(np.multiply(rate, LN2))
