"""Arithmetic and checks that the formulas share. Each takes numbers or arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relay_gym.support import LN2


def floats(*arguments: ArrayLike) -> tuple[Any, ...]:
    """The arguments as float arrays of one shape."""
    return tuple(np.broadcast_arrays(*(np.asarray(each, np.float64) for each in arguments)))


def require_positive(**arguments: ArrayLike) -> None:
    """Refuse a rate, SNR, gain or power that is not above 0, as one in dB may not be."""
    for name, value in arguments.items():
        if not np.all(np.greater(value, 0) & np.isfinite(value)):
            unit = "" if name.endswith("rate") else " (linear, not dB)"
            raise ValueError(f"{name}{unit} must be finite and above 0, not {value!s}")


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Any:
    """top / bottom, or `otherwise` where bottom is 0."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(bottom, 0), otherwise, np.divide(top, bottom))[()]


def snr_threshold(rate: ArrayLike) -> Any:
    """2^rate − 1, the least SNR that carries each rate."""
    return np.expm1(np.multiply(rate, LN2))
