"""The laws of fading links: the rates that one carries, and regions of one or two SNRs."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relay_gym.channels.fading import FADING_MODELS
from relay_gym.channels.laws import Continuous, Distribution, Empirical, outage_threshold
from relay_gym.declared import regions
from relay_gym.declared.laws import Law, Outcomes
from relay_gym.scenario.rules import KINDS, shape_conflicts
from relay_gym.support import Floats, checks
from relay_gym.support.digest import digest_of

_RATE = KINDS["source_rate"]
_KINDS: dict[str, checks.Kind[Any]] = {
    "snr_db": KINDS["snr_db"],
    "rate": _RATE | checks.several("a rising list of such", _RATE),
    "gain": checks.number("0, or from 1e-15 to 1e15", lambda x: x == 0 or 1e-15 <= x <= 1e15),
    "fading": checks.choice(*FADING_MODELS),
    "fading_shape": KINDS["fading_shape"],
    "correlation": checks.between(0, 0.999999),
}


@dataclass(frozen=True)
class Snr:
    """The linear SNR of a fading link, of mean gain × 10^(snr_db / 10).

    Args:
        snr_db: The transmit SNR.
        gain: The mean squared channel gain. With 0, the SNR is always 0.
        fading: "rayleigh", "nakagami" or "rician".
        fading_shape: Nakagami's m, or the linear Rician K.
    """

    snr_db: float
    gain: float = 1
    fading: str = "rayleigh"
    fading_shape: float | None = None

    def __post_init__(self) -> None:
        _check(self)

    @property
    def mean(self) -> float:
        return self.gain * 10 ** (self.snr_db / 10)

    def below(self, x: ArrayLike) -> Floats:
        """Pr{SNR < x}, for a number or an array.

        Args:
            x: A linear SNR, or an array of them.
        """
        return _distribution(self).below(np.maximum(x, 0))

    def above(self, x: ArrayLike) -> Floats:
        """Pr{SNR ≥ x}, which keeps its digits where 1 − `below(x)` would not.

        Args:
            x: A linear SNR, or an array of them.
        """
        return _distribution(self).above(np.maximum(x, 0))

    def between(self, low: Floats, high: Floats) -> Floats:
        """Pr{low ≤ SNR < high}.

        Args:
            low, high: Two arrays of linear SNRs, of one length.
        """
        law = _distribution(self)
        return (
            law.between(low, high) if isinstance(law, Continuous) else np.where(low <= 0, 1.0, 0.0)
        )

    def quadrature(self) -> tuple[Floats, Floats]:
        """Points and weights, such that `weights @ f(points)` is the mean of a smooth f(SNR)."""
        return _distribution(self).quadrature()


@dataclass(frozen=True)
class Link(Law):
    """How many of the rates a fading link carries: those with log2(1 + SNR) ≥ rate.

    Args:
        snr_db, gain, fading, fading_shape: As in `Snr`.
        rate: A number or a rising list, in bits per symbol.
        correlation: That of the complex gain from one slot to the next. It makes the levels a
            Markov chain with the one-step probabilities of correlated Rayleigh fading. The env
            plays that chain, and the optimum is that chain's. True fading has a longer memory,
            which `Scenario(correlation=...)` keeps.
    """

    snr_db: float
    rate: Any
    gain: float = 1
    fading: str = "rayleigh"
    fading_shape: float | None = None
    correlation: float = 0

    def __post_init__(self) -> None:
        _check(self)

    @property
    def snr(self) -> Snr:
        return Snr(self.snr_db, self.gain, self.fading, self.fading_shape)

    @property
    def edges(self) -> Floats:
        """The SNRs at which its levels begin, and then infinity."""
        return np.array([0, *map(outage_threshold, np.ravel(self.rate).tolist()), math.inf])

    def outcomes(self) -> Outcomes:
        return _link_outcomes(self)


@dataclass(frozen=True, init=False)
class Region(Law):
    """What `function` returns for one or two independent `Snr`s, given as linear floats.

    That is a flag, a whole number or a tuple of those. A lone flag lists both 0 and 1; else only
    the values that occur are listed. Each probability above 1e-280 is integrated to about 1e-9
    of itself, or `outcomes` raises a ValueError.

    The function is only sampled, so it can hide a band or an island with the same value on all
    sides: a band narrower than about 0.1% of a lone SNR or 2% of a pair, or an island less than
    about a factor of 2 across. Under an SNR of 0.001 (or of 0.001 of the mean, if that is less) it
    can hide wider ones. What lies between two different values is found down to 1e-11 of its SNR.
    An SNR below 1e-40 of its mean counts as that much.

    Args:
        function: It takes one SNR for each of `snrs`.
        snrs: One or two. For a law over more, compute its `Levels`.
    """

    function: Callable[..., Any]
    snrs: tuple[Snr, ...]

    def __init__(self, function: Callable[..., Any], *snrs: Snr) -> None:
        if not callable(function):
            raise ValueError(f"function must be a function of the SNRs, not {function!r}")
        if len(snrs) not in (1, 2) or not all(isinstance(snr, Snr) for snr in snrs):
            raise ValueError(f"snrs must be one or two of Snr(snr_db, ...), not {snrs!r}")
        vars(self).update(function=function, snrs=snrs)

    def outcomes(self) -> Outcomes:
        return _region_outcomes(_Digested(digest_of(self.function), self.function), self.snrs)


def _check(law: Snr | Link) -> None:
    """Puts each field in its clean form. `step` makes the same few laws again and again."""
    fields = vars(law)
    if type(fields.get("rate")) is list:
        fields["rate"] = tuple(fields["rate"])
    try:
        fields.update(_checked(**fields))
    except TypeError:  # an array cannot be a cache's key
        fields.update(_checked.__wrapped__(**fields))


@functools.lru_cache(maxsize=4096, typed=True)
def _checked(**given: Any) -> dict[str, Any]:
    clean = {name: _KINDS[name](name, value) for name, value in given.items()}
    fading, shape, rate = clean["fading"], clean["fading_shape"], clean.get("rate")
    for conflict in shape_conflicts(fading, shape):
        raise ValueError(conflict)
    if fading == "rayleigh" and shape is not None:
        raise ValueError(f"fading_shape={shape:g} needs fading='nakagami' or 'rician'")
    if fading != "rayleigh" and clean.get("correlation"):
        raise ValueError(f"correlation needs fading='rayleigh', not {fading!r}")
    if isinstance(rate, tuple) and not (rate and all(a < b for a, b in itertools.pairwise(rate))):
        raise ValueError(f"rate must be a number or a rising list, not {list(rate)}")
    return clean


@functools.lru_cache(maxsize=256)
def _distribution(snr: Snr) -> Distribution:
    if snr.gain == 0:
        return Empirical([0.0])
    return FADING_MODELS[snr.fading].distribution(snr.mean, snr.fading_shape or 0.0)


@functools.lru_cache(maxsize=4096)
def _link_outcomes(link: Link) -> Outcomes:
    snr, edges = link.snr, link.edges
    levels, marginal = tuple(range(len(edges) - 1)), snr.between(edges[:-1], edges[1:])
    if not link.correlation:
        return Outcomes(levels, tuple(marginal.tolist()))
    rows = np.tile(marginal, (len(levels), 1))  # a level that never occurs keeps this row
    if link.gain:
        joint = _joint_levels(edges[1:-1] / snr.mean, link.correlation)
        totals = joint.sum(axis=1, keepdims=True)
        np.divide(joint, totals, out=rows, where=totals > 0)
    return Outcomes(levels, tuple(marginal.tolist()), tuple(map(tuple, rows.tolist())))


def _joint_levels(thresholds: Floats, rho: float) -> Floats:
    """The joint law of the levels of two successive Rayleigh SNRs of mean 1, times 1e200.

    Given a count k of probability (1 − ρ²) ρ^2k, the two are independent Gamma(k + 1) of scale
    1 − ρ² (Kibble's mixture), so each is at least t if a Poisson(t / (1 − ρ²)) is at most k.
    No term is negative, so rare levels keep their digits; the factor saves them from underflow.
    """
    means = np.minimum(thresholds, 800) / ((1 - rho) * (1 + rho))  # exp(−800) is 0
    reach = 40 * np.sqrt(means) + 200
    windows = list(map(np.arange, np.maximum(means - reach, 0).astype(int), np.ceil(means + reach)))
    # Outside these windows no Poisson tail changes, so a count stands for all up to the next one.
    counts = np.unique(np.concatenate([[0], *windows]))
    decay = 2 * math.log(rho)
    roots = np.sqrt(-np.expm1(decay * np.diff(counts, append=math.inf)))
    roots *= np.exp(decay * counts / 2 + math.log(1e100))
    below, above = np.zeros((2, len(means) + 2, len(counts)))
    below[-1] = above[0] = 1
    for edge, (mean, window) in enumerate(zip(means, windows, strict=True), start=1):
        logs = np.cumsum(np.log(mean / np.maximum(window, 1)))
        poisson = np.exp(logs - logs.max())
        poisson /= poisson.sum()
        passed = np.searchsorted(window, counts, side="right")
        above[edge] = np.append(0, np.cumsum(poisson))[passed]
        below[edge] = np.append(np.cumsum(poisson[::-1])[::-1], 0)[passed]
    given_count = np.where(below[1:] < 0.5, below[1:] - below[:-1], above[:-1] - above[1:])
    factor = np.maximum(given_count, 0) * roots
    return factor @ factor.T


@dataclass(frozen=True)
class _Digested:
    """A function that equals each other one with the same code and the same values in reach."""

    digest: str
    function: Callable[..., Any] = field(compare=False)


@functools.lru_cache(maxsize=4096)
def _region_outcomes(digested: _Digested, snrs: tuple[Snr, ...]) -> Outcomes:
    laws = [(_distribution(snr), snr.mean) for snr in snrs]
    axes = [regions.Axis(law, mean) if isinstance(law, Continuous) else None for law, mean in laws]
    masses = regions.integrate(digested.function, *axes)
    found = {value: mass for value, mass in masses.items() if mass > regions.UNDERFLOW}
    if len({np.shape(value) for value in found}) > 1:
        raise ValueError(f"a Region's function must return values of one length, not {list(found)}")
    values = (0, 1) if found.keys() <= {0, 1} else tuple(sorted(found))
    total = math.fsum(found.values())
    return Outcomes(values, tuple(found.get(value, 0.0) / total for value in values))
