"""Section IV: the three protocols of Proposition 1, at equal rates in independent slots.

The queue, counted in packets, is a birth–death chain. From its second packet on (its first, for
protocols 2 and 3) it falls with the paper's p and rises with 1 − p − q, so that part of it is
geometric. The printed formulas are 0/0 at 2p + q = 1 and underflow for a long buffer. The same
sums are taken here in logarithms.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.theory.links import LinkStates, Numbers, common_rate, floats, ratio
from relay_gym.support import Floats, checks

PROTOCOL = checks.whole(1, 3)
_PACKETS = checks.whole(1)
_ENDLESS = 1e100  # packets: a buffer so long that it is the limit L → ∞ to the last digit


class DelayLimited(NamedTuple):
    """τ, F_out, E{T}, E{Q} in bits, Pr{Q = 0}, Pr{Q = L R_0}, and the bits dropped in a slot."""

    throughput: Numbers
    outage: Numbers
    delay: Numbers
    mean_queue: Numbers
    empty: Numbers
    full: Numbers
    dropped: Numbers


class _Chain:
    """The stationary queue: `head[k]` = Pr{k packets}, and above them the geometric `tail`."""

    def __init__(self, states: LinkStates, protocol: int, coin: ArrayLike, packets: float) -> None:
        from scipy.special import softmax

        neither, relay_only, source_only, both, coin = floats(*states, coin)
        if not np.all((coin >= 0) & (coin <= 1)):
            raise ValueError(f"coin must be a probability from 0 to 1, not {coin}")
        protocol = PROTOCOL("protocol", protocol)
        if protocol == 1 and packets == 1:  # the coin is never reached
            protocol, coin = 2, 0 * coin
        if protocol == 3:
            self.fall, self.rise = relay_only + both, source_only * (1 - coin)
            self.idle = neither + source_only * coin
        else:
            self.fall, self.rise = relay_only + both * coin, source_only + both * (1 - coin)
            self.idle = neither

        # The floors rank the impossible moves, so that a chain that cannot move stays where a
        # start from an empty buffer leaves it.
        fall, rise = _log(self.fall, -2e3), _log(self.rise, -4e3)
        fill = _log(source_only + both, -8e3)
        if protocol == 1:
            *head, first = _log(relay_only, -2e3) + fall, fill + fall, 2 * fill
        else:
            *head, first = fall, fill

        self.decay = np.where(source_only + both > 0, fall - rise, 1.0)  # ln(p / (1 − p − q))
        self.length = packets - len(head) + 1
        steep = np.abs(self.decay)
        self._sum = ratio(np.expm1(-self.length * steep), np.expm1(-steep), self.length)
        tail = first + np.maximum(-self.decay, 0) * (self.length - 1) + np.log(self._sum)
        *self.head, self.tail = softmax(np.stack([*head, tail]), axis=0)

    def in_tail(self, step: Numbers) -> Numbers:
        """The probability of the state `step` packets into the tail."""
        from_peak = np.where(self.decay < 0, self.length - 1 - step, step)
        return self.tail * np.exp(-np.abs(self.decay) * from_peak) / self._sum

    def mean(self) -> Numbers:
        """E{Q} in packets."""
        steps = _smooth_part(self.decay) - self.length * _smooth_part(self.length * self.decay)
        return sum(self.head[1:]) + self.tail * (len(self.head) + steps)


def _log(probability: Numbers, floor: float) -> Numbers:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(probability), floor)


def _smooth_part(x: Numbers) -> Numbers:
    """1/(e^x − 1) − 1/x, by its series where the two poles cancel."""
    with np.errstate(all="ignore"):
        series = -1 / 2 + x / 12 - x**3 / 720 + x**5 / 30240
        return np.where(np.abs(x) < 0.03, series, 1 / np.expm1(x) - 1 / x)


def queue_distribution(states: LinkStates, protocol: int, coin: ArrayLike, packets: int) -> Floats:
    """Theorem 3: Pr{Q = k R_0} for k = 0 to L = `packets`, along the last axis.

    Args:
        states: The `LinkStates`.
        protocol: The case of Proposition 1, from 1 to 3.
        coin: P_C.
        packets: L, the packets that the buffer holds.
    """
    chain = _Chain(states, protocol, coin, _PACKETS("packets", packets))
    steps = np.arange(chain.length).reshape(-1, *[1] * np.ndim(chain.tail))
    return np.moveaxis(np.concatenate([chain.head, chain.in_tail(steps)]), 0, -1)


def delay_limited(
    states: LinkStates,
    protocol: int,
    coin: ArrayLike,
    packets: int | None = None,
    rate: float | None = None,
) -> DelayLimited:
    """Theorems 3 and 4 for a buffer of L = `packets`, and Lemmas 6 and 8 for None (L → ∞).

    The throughput and the outage are the corrected ones: the outage counts every slot that moves
    no packet, and equals 1 − τ/τ_0. With L → ∞ and 2p + q ≤ 1 the delay is infinite.

    Args:
        states: The `LinkStates`.
        protocol: The case of Proposition 1, from 1 to 3.
        coin: P_C.
        packets: L, the packets that the buffer holds.
        rate: S_0 = R_0.
    """
    r_0 = common_rate(states, rate)
    size = _ENDLESS if packets is None else _PACKETS("packets", packets)
    chain = _Chain(states, protocol, coin, size)
    empty, one_packet = chain.head[0], sum(chain.head[1:])
    full = chain.in_tail(chain.length - 1)

    sent = one_packet * states.relay_only + chain.tail * chain.fall
    refused = full * chain.rise
    silent = empty * states.source_outage + one_packet * states.neither + chain.tail * chain.idle
    queue = chain.mean()
    kept = 1.0
    if packets is None:  # what a finite buffer would refuse piles up instead
        queue, kept = np.where(chain.decay > 0, queue, np.inf)[()], 0.0
    return DelayLimited(
        throughput=r_0 * sent,
        outage=silent + refused,
        delay=ratio(queue, sent, otherwise=np.where(queue > 0, np.inf, 0.0)),
        mean_queue=r_0 * queue,
        empty=empty,
        full=kept * full,
        dropped=kept * r_0 * refused,
    )


def delay_range(states: LinkStates, protocol: int) -> tuple[Numbers, Numbers]:
    """Lemma 7: T_min and T_max of a protocol as L → ∞, reached at P_C = 1 and P_C = 0.

    T_max is infinite where any longer delay can be had, and both are where the queue is unstable.

    Args:
        states: The `LinkStates`.
        protocol: The case of Proposition 1, from 1 to 3.
    """
    return delay_limited(states, protocol, 1.0).delay, delay_limited(states, protocol, 0.0).delay


def delay_limited_high_snr_outage(states: LinkStates, delay: ArrayLike) -> Numbers:
    """Theorem 5: the asymptote of F_out at E{T} = `delay`, of diversity two only above 3 slots.

    Args:
        states: The `LinkStates`.
        delay: E{T}, in slots.
    """
    source, delay = states.source_outage, np.asarray(delay)
    two = ratio(source**2, delay - 1) + states.neither
    return np.where(delay > 3, two, source / (delay + 1))[()]
