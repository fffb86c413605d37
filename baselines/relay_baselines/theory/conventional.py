"""Sections II-F, II-G and V-D: the conventional schemes, whose schedule ignores the channel."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory.links import (
    TINY,
    LinkStates,
    Numbers,
    common_rate,
    rates_of,
    ratio,
    require_positive,
    rising_root,
    snr_threshold,
    tails,
)
from relay_gym import SlotLaw


class Conventional(NamedTuple):
    """τ, F_out (None at mixed rates), and the source's share ξ of the slots.

    With power allocation there are also λ_c and the mean power spent.
    """

    throughput: Numbers
    outage: Any
    source_share: Numbers
    cutoff: Any = None
    power: Any = None


def _take_turns(inflow: Numbers, outflow: Numbers) -> Conventional:
    """The best ξ and its τ, from the mean bits of a source's slot and of a relay's slot."""
    share = ratio(outflow, inflow + outflow, otherwise=0.5)
    return Conventional(throughput=share * inflow, outage=None, source_share=share)


def conventional_1(
    states: LinkStates, source_rate: ArrayLike | None = None, relay_rate: ArrayLike | None = None
) -> Conventional:
    """Conventional Relaying 1 at fixed rates: the source fills the buffer, the relay empties it.

    Args:
        states: The `LinkStates`.
        source_rate, relay_rate: S_0 and R_0.
    """
    source_rate, relay_rate = rates_of(states, source_rate, relay_rate)
    inflow = np.multiply(states.source_success, source_rate)
    outflow = np.multiply(states.relay_success, relay_rate)
    best = _take_turns(inflow, outflow)
    relay_share = ratio(inflow, inflow + outflow, otherwise=0.5)
    outage = best.source_share * states.source_outage + relay_share * states.relay_outage
    return best._replace(outage=outage)


def conventional_2(states: LinkStates, rate: ArrayLike | None = None) -> Conventional:
    """Conventional Relaying 2 at S_0 = R_0: a packet is forwarded in the next slot, or lost.

    Args:
        states: The `LinkStates`.
        rate: S_0 = R_0.
    """
    rate = common_rate(states, rate)
    return Conventional(
        throughput=np.multiply(states.source_success * states.relay_success, rate) / 2,
        outage=states.source_outage + states.source_success * states.relay_outage,
        source_share=0.5,
    )


def conventional_high_snr_outage(
    scheme: int, source_snr: ArrayLike, relay_snr: ArrayLike, rate: ArrayLike = 2.0
) -> Numbers:
    """The asymptote of F_out of Conventional Relaying 1 or 2 in Rayleigh fading: diversity one.

    Args:
        scheme: 1 or 2.
        source_snr, relay_snr: Ω_S and Ω_R, the mean received SNRs.
        rate: S_0 = R_0.
    """
    if scheme not in (1, 2):
        raise ValueError(f"scheme must be 1 or 2, not {scheme!r}")
    require_positive(source_snr=source_snr, relay_snr=relay_snr, rate=rate)
    either = snr_threshold(rate) * (np.divide(1, source_snr) + np.divide(1, relay_snr))
    return either / 2 if scheme == 1 else either


def mean_capacity(law: SlotLaw) -> float:
    """E{log2(1 + r)}, for any distribution.

    Args:
        law: The `SlotLaw`.
    """
    down, up = tails(law)
    return law.source_outage * down.capacity(0.0) + law.source_success * up.capacity(0.0)


def conventional_1_mixed(
    source_success: ArrayLike, capacity: ArrayLike, source_rate: ArrayLike = 2.0
) -> Conventional:
    """Conventional Relaying 1 at mixed rates, from 1 − P_S and E{log2(1 + r)}.

    Args:
        source_success: 1 − P_S.
        capacity: E{log2(1 + r)}.
        source_rate: S_0.
    """
    return _take_turns(np.multiply(source_success, source_rate), np.asarray(capacity))


def conventional_1_power(
    law: SlotLaw,
    source_rate: float,
    source_power: float,
    relay_power: float,
    power_budget: float,
    *,
    peak_power: float = math.inf,
    as_printed: bool = False,
) -> Conventional:
    """Conventional Relaying 1 with water-filling.

    The water level 1/λ_c rises until it spends the budget or reaches `peak_power`. The printed
    constraint assumes ξ = 1/2, and so misses the budget; `as_printed` gives that curve.

    Args:
        law: The `SlotLaw`.
        source_rate: S_0.
        source_power: γ_S.
        relay_power: The γ_R at which the law gives r = γ_R h_R.
        power_budget: Γ.
        peak_power: The relay's highest power.
        as_printed: Whether to keep the paper's constraint.
    """
    require_positive(source_power=source_power, relay_power=relay_power, power_budget=power_budget)
    branches = list(zip((law.source_outage, law.source_success), tails(law), strict=True))

    def spent(cutoff: float, share: Numbers) -> Numbers:
        relay = sum(weight * tail.filled_power(cutoff, cutoff) for weight, tail in branches)
        return share * source_power * law.source_success + (1 - share) * relay_power * relay

    def schedule(cutoff: float) -> Conventional:
        rate = sum(weight * tail.filled_rate(cutoff, cutoff) for weight, tail in branches)
        best = _take_turns(source_rate * law.source_success, rate)
        return best._replace(cutoff=cutoff / relay_power, power=spent(cutoff, best.source_share))

    def unspent(cutoff: float) -> float:
        share = 0.5 if as_printed else schedule(cutoff).source_share
        return power_budget - float(spent(cutoff, share))

    guess = min(relay_power / power_budget, law.relay_given_up.span(0.01)[1])
    return schedule(rising_root(unspent, guess, least=max(relay_power / peak_power, TINY)))


def conventional_delay_throughput(
    source_success: ArrayLike,
    capacity: ArrayLike,
    source_slots: ArrayLike,
    relay_slots: ArrayLike,
    source_rate: ArrayLike = 2.0,
) -> Numbers:
    """Proposition 3: τ of k source slots and n relay slots, from 1 − P_S and E{log2(1 + r)}.

    Where the queue is absorbing, which the paper excludes, it is what the relay can send.

    Args:
        source_success: 1 − P_S.
        capacity: E{log2(1 + r)}.
        source_slots, relay_slots: k and n.
        source_rate: S_0.
    """
    inflow = np.multiply(source_slots, source_success) * source_rate
    outflow = np.multiply(relay_slots, capacity)
    return np.minimum(inflow, outflow) / np.add(source_slots, relay_slots)


def delay_limited_multiplexing_gain(delay: ArrayLike) -> Numbers:
    """Theorem 9: r = 1 − 1/(2 E{T}) at mixed rates.

    Args:
        delay: E{T}, in slots.
    """
    return 1 - 1 / np.multiply(2, delay)


def delay_limited_high_snr_throughput(delay: ArrayLike, source_rate: ArrayLike = 2.0) -> Numbers:
    """Theorem 9: the limit S_0 (1 − 1/(2 E{T})) of the throughput at mixed rates.

    Args:
        delay: E{T}, in slots.
        source_rate: S_0.
    """
    return np.multiply(delay_limited_multiplexing_gain(delay), source_rate)
