"""Lemmas 9 and 10: Theorems 7 and 8 in Rayleigh fading, over arrays."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory import mixed_rate
from relay_baselines.theory.arrays import floats, require_positive
from relay_baselines.theory.mixed_rate import MixedRateOptimum, PowerControlOptimum
from relay_gym import SlotLaw
from relay_gym.channels.laws import Exponential

Result = TypeVar("Result", MixedRateOptimum, PowerControlOptimum)


def rayleigh_law(source_snr: float, relay_snr: float, source_rate: float = 2.0) -> SlotLaw:
    """Independent Rayleigh links with the linear mean received SNRs Ω_S and Ω_R."""
    require_positive(source_snr=source_snr, relay_snr=relay_snr, source_rate=source_rate)
    return SlotLaw.independent(Exponential(source_snr), Exponential(relay_snr), source_rate)


def rayleigh_mixed_rate(
    source_snr: ArrayLike, relay_snr: ArrayLike, source_rate: ArrayLike = 2.0
) -> MixedRateOptimum:
    """Lemma 9: Theorem 7 in Rayleigh fading, over arrays of the linear Ω_S and Ω_R, and of S_0."""

    def solve(source: float, relay: float, rate: float) -> MixedRateOptimum:
        return mixed_rate.mixed_rate_optimum(rayleigh_law(source, relay, rate), rate)

    return _sweep(MixedRateOptimum, solve, source_snr, relay_snr, source_rate)


def rayleigh_power_control(
    source_power: ArrayLike,
    power_budget: ArrayLike,
    source_gain: ArrayLike = 1.0,
    relay_gain: ArrayLike = 1.0,
    source_rate: ArrayLike = 2.0,
) -> PowerControlOptimum:
    """Lemma 10, corrected: Theorem 8 in Rayleigh fading, over arrays of γ_S, Γ, gains and S_0."""
    require_positive(source_power=source_power, source_gain=source_gain, relay_gain=relay_gain)

    def solve(
        power: float, budget: float, source: float, relay: float, rate: float
    ) -> PowerControlOptimum:
        law = rayleigh_law(power * source, relay, rate)
        return mixed_rate.power_control_optimum(law, rate, power, 1.0, budget)

    arguments = (source_power, power_budget, source_gain, relay_gain, source_rate)
    return _sweep(PowerControlOptimum, solve, *arguments)


def _sweep(result: type[Result], solve: Callable[..., Result], *arguments: ArrayLike) -> Result:
    """`solve` at each point of the arguments, as one result whose fields are arrays."""
    arrays = floats(*arguments)
    points = zip(*(array.ravel().tolist() for array in arrays), strict=True)
    table = np.array([solve(*point) for point in points])
    case, *others = np.moveaxis(table.reshape(*arrays[0].shape, len(result._fields)), -1, 0)
    return result(case.astype(int), *others)
