"""Section III: fixed rates without a delay limit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory.links import (
    LinkStates,
    Numbers,
    floats,
    rates_of,
    ratio,
    require_positive,
    snr_threshold,
)


class FixedRateOptimum(NamedTuple):
    """Theorem 2's case (1, 2 or 3), P_C and τ, and Lemma 2's F_out."""

    case: Numbers
    coin: Numbers
    throughput: Numbers
    outage: Numbers


def fixed_rate_optimum(
    states: LinkStates, source_rate: ArrayLike | None = None, relay_rate: ArrayLike | None = None
) -> FixedRateOptimum:
    """Theorem 2 and Lemma 2: the best link selection at the rates S_0 and R_0.

    The coin balances the bits into and out of the buffer. It is flipped when both links are up
    (case 1), or when only the stronger link is: the source's (case 2) or the relay's (case 3).

    Args:
        states: The `LinkStates`.
        source_rate, relay_rate: S_0 and R_0.
    """
    source_rate, relay_rate = rates_of(states, source_rate, relay_rate)
    neither, relay_only, source_only, both, source_rate, relay_rate = floats(
        *states, source_rate, relay_rate
    )
    most_in, most_out = source_rate * (source_only + both), relay_rate * (relay_only + both)
    # At low SNR `both` is far below the other terms, so they must cancel first.
    lead = source_rate * source_only - relay_rate * relay_only
    spare_in, spare_out = lead - relay_rate * both, -lead - source_rate * both

    def by_case(first: Numbers, second: Numbers, third: Numbers) -> Numbers:
        return np.select([spare_in > 0, spare_out > 0], [second, third], first)[()]

    coin = by_case(
        ratio(-spare_out, both * (source_rate + relay_rate), otherwise=0.5),
        ratio(spare_in, source_rate * source_only),
        ratio(most_in, relay_rate * relay_only),
    )
    busy = relay_only + source_only + both
    return FixedRateOptimum(
        case=by_case(1, 2, 3),
        coin=np.clip(coin, 0, 1),
        throughput=by_case(high_snr_throughput(source_rate, relay_rate) * busy, most_out, most_in),
        outage=neither + by_case(0.0, spare_in / source_rate, spare_out / relay_rate),
    )


def high_snr_throughput(source_rate: ArrayLike = 2.0, relay_rate: ArrayLike = 2.0) -> Numbers:
    """Lemma 3: τ_0 = S_0 R_0 / (S_0 + R_0), the throughput in the absence of outages.

    Args:
        source_rate, relay_rate: S_0 and R_0.
    """
    return np.multiply(source_rate, relay_rate) / np.add(source_rate, relay_rate)


def high_snr_outage(
    source_snr: ArrayLike,
    relay_snr: ArrayLike,
    source_rate: ArrayLike = 2.0,
    relay_rate: ArrayLike = 2.0,
) -> Numbers:
    """Lemmas 3 and 4: the asymptote of F_out = P_S P_R in Rayleigh fading, of diversity two.

    Args:
        source_snr, relay_snr: Ω_S and Ω_R, the mean received SNRs.
        source_rate, relay_rate: S_0 and R_0.
    """
    require_positive(source_snr=source_snr, relay_snr=relay_snr)
    return snr_threshold(source_rate) / source_snr * snr_threshold(relay_rate) / relay_snr


def diversity_gain(multiplexing_gain: ArrayLike) -> Numbers:
    """Lemma 4: the diversity–multiplexing trade-off DM(r) = 2(1 − 2r), which ends at r = 1/2.

    Args:
        multiplexing_gain: r.
    """
    return np.maximum(0.0, 2 * (1 - 2 * np.asarray(multiplexing_gain)))


def best_rates(throughput: ArrayLike) -> tuple[Numbers, Numbers]:
    """Lemma 5: the S_0 and R_0 with the least high-SNR outage among those with this τ_0.

    Args:
        throughput: τ_0.
    """
    return np.multiply(2.0, throughput), np.multiply(2.0, throughput)
