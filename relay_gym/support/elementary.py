"""A logarithm and a power that a compiled loop can vectorise, as it cannot the C library's.

Plain Python keeps the library's. The two agree to about 1e-15, and powers near 0 to 1e-13.
"""

import math

import numpy as np

from relay_gym.support import LN2, Amount
from relay_gym.support.compiler import compiled_as

_ONE, _ROOT_OF_A_HALF = np.array([1.0, 0.5**0.5]).view(np.uint64)
_MANTISSA_BITS, _BIAS = np.uint64(52), 1023
# Taylor's coefficients, the highest first.
_ATANH = tuple(2 / LN2 / odd for odd in range(19, 0, -2))
_EXP2 = tuple(LN2**order / math.factorial(order) for order in range(13, -1, -1))


def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Odd and even terms apart, so that the processor need not wait for each product."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for index in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[index], even * square + coefficients[index + 1]
    return odd * x + even


def _log2(x: float, less_one: float) -> float:
    """With x = 2^k·m and m near 1, ln m = 2·atanh((m − 1)/(m + 1))."""
    bits = np.float64(x).view(np.uint64)
    biased = (bits + (_ONE - _ROOT_OF_A_HALF)) >> _MANTISSA_BITS
    m = np.uint64(bits + _ONE - (biased << _MANTISSA_BITS)).view(np.float64)
    k = np.float64(np.int32(biased)) - _BIAS
    above = less_one if k == 0.0 else m - 1.0
    ratio = above / (2.0 + above)
    return k + ratio * _polynomial(_ATANH, ratio * ratio)


def _capacity(snr: float) -> float:
    return _log2(1.0 + snr, snr)


def _raised(share: float, exponent: float) -> float:
    log = exponent * _log2(share, share - 1.0)
    whole = np.rint(log if log > -_BIAS else -_BIAS)
    scale = np.uint64(np.uint64(np.int32(whole + _BIAS)) << _MANTISSA_BITS).view(np.float64)
    return scale * _polynomial(_EXP2, log - whole) if (share > 0.0) & (scale > 0.0) else 0.0


@compiled_as(_capacity)
def capacity_of(snr: float) -> float:
    """log2(1 + snr), for a finite SNR of at least 0."""
    return math.log1p(snr) / LN2


@compiled_as(_capacity)
def capacities_of(snr: Amount) -> Amount:
    """The same, which in plain Python also takes an array."""
    return np.log1p(snr) / LN2


@compiled_as(_raised)
def raised(share: Amount, exponent: float) -> Amount:
    """A share from 0 to 1, to a positive power."""
    return share**exponent
