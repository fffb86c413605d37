"""Sections V-A and V-B: the relay adapts its rate, and with power control its power too."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory.links import TINY, Tail, floats, require_positive, rising_root, tails
from relay_gym import SlotLaw
from relay_gym.channels.laws import Exponential
from relay_gym.problem import Amount
from relay_gym.support import LN2, Floats

# SNRs within this share of a threshold count as a tie. It covers a float32 observation's error.
_TIE = 1e-5
_Bits = Callable[[Tail, float], float]  # what the relay sends above an SNR


class MixedRateOptimum(NamedTuple, Generic[Amount]):
    """Theorem 7's solution.

    Attributes:
        case: 1, or 2 where the source's link is the bottleneck.
        throughput: τ.
        rate_ratio: ρ. While the source's link is up, the relay sends if log2(1 + r) ≥ ρ S_0.
            It is infinite in case 2.
        coin: The probability of the relay at a tie, which matters for measured, rounded SNRs.
    """

    case: Amount
    throughput: Amount
    rate_ratio: Amount
    coin: Amount


class PowerControlOptimum(NamedTuple, Generic[Amount]):
    """Theorem 8's solution.

    Attributes:
        case: 1, 2 where the source's link is the bottleneck, or 3 for the tight budget that the
            paper lacks: G = λ, and the source stays silent in a share `coin` of its slots.
        throughput: τ.
        cutoff: λ. The relay's power is max(0, 1/λ − 1/h_R), so it needs a peak of 1/λ.
        threshold: G. While the source's link is up, the relay sends if h_R ≥ G. It is infinite in
            case 2.
        rate_ratio: ρ, from which the paper finds G. It is infinite in case 2.
        coin: The probability of the relay at h_R = G, or in case 3 below it.
        power_price: The throughput that more budget would buy, Γ dτ/dΓ.
    """

    case: Amount
    throughput: Amount
    cutoff: Amount
    threshold: Amount
    rate_ratio: Amount
    coin: Amount
    power_price: Amount


def tie_band(threshold: float, floor: float) -> tuple[float, float]:
    """The SNRs at which the coin decides. At or below `floor` the relay can send nothing."""
    if threshold <= floor:
        return 0.0, floor
    return threshold * (1 - _TIE), threshold * (1 + _TIE)


class _Split(NamedTuple):
    """Who gets the slots in which the source's link is up."""

    threshold: float
    floor: float
    coin: float = 0.0
    other_side: float = 1.0  # 1 − coin, with its own digits

    def mean(self, above: Callable[[float], float]) -> float:
        """The mean of something that depends on the SNR above which the relay is chosen."""
        low, high = tie_band(self.threshold, self.floor)
        return self.coin * above(low) + self.other_side * above(high)

    def source_share(self, law: SlotLaw) -> float:
        """The share of all slots in which the source sends."""
        if self.threshold == math.inf:
            return law.source_success
        return law.source_success * self.mean(lambda snr: float(law.relay_given_up.below(snr)))


def _balance(
    law: SlotLaw, source_rate: float, links: tuple[Tail, Tail], bits: _Bits, floor: float
) -> _Split:
    """Theorem 6: the split at which as many bits enter the buffer as the relay can send."""
    down, up = links
    unopposed = law.source_outage * bits(down, floor)
    if unopposed >= source_rate * law.source_success:
        return _Split(math.inf, floor)

    def surplus(snr: float) -> float:
        contested = source_rate * float(up.snr.below(snr)) - bits(up, max(snr, floor))
        return law.source_success * contested - unopposed

    threshold = floor
    if surplus(floor) < 0:
        threshold = rising_root(surplus, up.snr.span(0.25)[1], floor)
    low, high = map(surplus, tie_band(threshold, floor))
    low, high = min(low, 0.0), max(high, 0.0)
    if low == high:
        return _Split(threshold, floor)
    return _Split(threshold, floor, high / (high - low), -low / (high - low))


def mixed_rate_optimum(law: SlotLaw, source_rate: float) -> MixedRateOptimum[float]:
    """Theorem 7, for any joint distribution of the links. `source_rate` is the law's S_0.

    Args:
        law: The `SlotLaw`.
        source_rate: S_0.
    """
    require_positive(source_rate=source_rate)
    split = _balance(law, source_rate, tails(law), lambda tail, low: tail.capacity(low), TINY)
    return MixedRateOptimum(
        case=2 if split.threshold == math.inf else 1,
        throughput=source_rate * split.source_share(law),
        rate_ratio=math.log1p(split.threshold) / LN2 / source_rate if split.threshold > TINY else 0,
        coin=split.coin,
    )


def power_control_optimum(
    law: SlotLaw, source_rate: float, source_power: float, relay_power: float, power_budget: float
) -> PowerControlOptimum[float]:
    """Theorem 8, for any joint distribution of the links.

    The powers are linear: γ_S, the γ_R at which the law gives r = γ_R h_R, and Γ. Each λ has one
    G that balances the buffer, and the power spent falls as λ rises, so one search covers every
    case. In case 2, λ is the paper's λ_t: it offers the relay all that is left of the budget.

    Args:
        law: The `SlotLaw`.
        source_rate: S_0.
        source_power: γ_S.
        relay_power: The γ_R at which the law gives r = γ_R h_R.
        power_budget: Γ.
    """
    require_positive(source_rate=source_rate, source_power=source_power)
    require_positive(relay_power=relay_power, power_budget=power_budget)
    down, up = links = tails(law)

    def split_at(cutoff: float) -> _Split:
        return _balance(law, source_rate, links, lambda t, low: t.filled_rate(cutoff, low), cutoff)

    def unspent(cutoff: float) -> float:
        split = split_at(cutoff)
        relay = law.source_outage * down.filled_power(cutoff, cutoff)
        if split.threshold < math.inf:
            contested = split.mean(lambda snr: up.filled_power(cutoff, max(snr, cutoff)))
            relay += law.source_success * contested
        return power_budget - source_power * split.source_share(law) - relay_power * relay

    cutoff = rising_root(unspent, min(relay_power / power_budget, up.snr.span(0.01)[1]))
    split = split_at(cutoff)
    case = 2 if split.threshold == math.inf else 3 if split.threshold <= cutoff else 1
    gap, gain_cutoff = split.threshold / cutoff, cutoff / relay_power
    # The paper's ρ, from the indifference between the two links at h_R = G.
    rho = (math.log(gap) + 1 / gap - 1 + gain_cutoff * source_power) / source_rate
    return PowerControlOptimum(
        case=case,
        throughput=source_rate * split.source_share(law),
        cutoff=gain_cutoff,
        threshold=split.threshold / relay_power,
        rate_ratio=rho,
        coin=split.coin,
        power_price=power_budget * gain_cutoff / (rho + LN2),
    )


def least_peak_power(law: SlotLaw, source_rate: float, relay_power: float) -> float:
    """The least water level 1/λ at which the relay keeps up in Theorem 8's case 2."""
    down, _ = tails(law)
    arrivals = source_rate * law.source_success
    return relay_power / rising_root(
        lambda cutoff: arrivals - law.source_outage * down.filled_rate(cutoff, cutoff), 1.0
    )


Result = TypeVar("Result", MixedRateOptimum[Floats], PowerControlOptimum[Floats])


def rayleigh_law(source_snr: float, relay_snr: float, source_rate: float = 2.0) -> SlotLaw:
    """Independent Rayleigh links with the linear mean received SNRs Ω_S and Ω_R.

    Args:
        source_snr, relay_snr: Ω_S and Ω_R, the mean received SNRs.
        source_rate: S_0.
    """
    require_positive(source_snr=source_snr, relay_snr=relay_snr, source_rate=source_rate)
    return SlotLaw.independent(Exponential(source_snr), Exponential(relay_snr), source_rate)


def rayleigh_mixed_rate(
    source_snr: ArrayLike, relay_snr: ArrayLike, source_rate: ArrayLike = 2.0
) -> MixedRateOptimum[Floats]:
    """Lemma 9: Theorem 7 in Rayleigh fading, over arrays of the linear Ω_S and Ω_R, and of S_0.

    Args:
        source_snr, relay_snr: Ω_S and Ω_R, the mean received SNRs.
        source_rate: S_0.
    """

    def solve(source: float, relay: float, rate: float) -> MixedRateOptimum[float]:
        return mixed_rate_optimum(rayleigh_law(source, relay, rate), rate)

    return _sweep(MixedRateOptimum, solve, source_snr, relay_snr, source_rate)


def rayleigh_power_control(
    source_power: ArrayLike,
    power_budget: ArrayLike,
    source_gain: ArrayLike = 1.0,
    relay_gain: ArrayLike = 1.0,
    source_rate: ArrayLike = 2.0,
) -> PowerControlOptimum[Floats]:
    """Lemma 10, corrected: Theorem 8 in Rayleigh fading, over arrays of γ_S, Γ, gains and S_0.

    Args:
        source_power: γ_S.
        power_budget: Γ.
        source_gain, relay_gain: The means of h_S and h_R.
        source_rate: S_0.
    """
    require_positive(source_power=source_power, source_gain=source_gain, relay_gain=relay_gain)

    def solve(
        power: float, budget: float, source: float, relay: float, rate: float
    ) -> PowerControlOptimum[float]:
        law = rayleigh_law(power * source, relay, rate)
        return power_control_optimum(law, rate, power, 1.0, budget)

    arguments = (source_power, power_budget, source_gain, relay_gain, source_rate)
    return _sweep(PowerControlOptimum, solve, *arguments)


def _sweep(result: type[Result], solve: Callable[..., object], *arguments: ArrayLike) -> Result:
    """`solve` at each point of the arguments, as one result whose fields are arrays."""
    arrays = floats(*arguments)
    points = zip(*(array.ravel().tolist() for array in arrays), strict=True)
    table = np.array([solve(*point) for point in points])
    case, *others = np.moveaxis(table.reshape(*arrays[0].shape, len(result._fields)), -1, 0)
    return result(case.astype(int), *others)
