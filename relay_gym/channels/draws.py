"""Compiled draws of the fading for many lanes. Each gives just the numbers that NumPy gives.

So a seed keeps its trajectory. NumPy's own normal numbers take three times as long.
"""

import math

import numpy as np
from numpy.random import Generator

from relay_gym.support import Floats
from relay_gym.support.compiler import lazily_compiled


@lazily_compiled
def exponentials(rng: Generator, count: int) -> Floats:
    drawn = np.empty(count)
    for at in range(count):
        drawn[at] = rng.standard_exponential()
    return drawn


@lazily_compiled
def normals(rng: Generator, count: int) -> Floats:
    drawn = np.empty(count)
    for at in range(count):
        drawn[at] = rng.standard_normal()
    return drawn


@lazily_compiled
def gammas(rng: Generator, count: int, shape: float) -> Floats:
    """Of mean 1, for a shape above 1, by the rejection method of Marsaglia and Tsang (2000)."""
    drawn, at, d = np.empty(count), 0, shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while at < count:
        x = rng.standard_normal()
        v = 1 + c * x
        if v > 0:
            v, u = v * v * v, rng.random()
            surely = u < 1 - 0.0331 * (x * x) * (x * x)
            if surely or math.log(u) < 0.5 * x * x + d * (1 - v + math.log(v)):
                drawn[at], at = 1 / shape * (d * v), at + 1
    return drawn


@lazily_compiled
def correlate(noise: Floats, state: Floats, rho: float) -> None:
    """In place, along the middle axis: w(i) = ρ·w(i−1) + √(1 − ρ²)·noise. `state` is ρ·w(i−1)."""
    fresh = math.sqrt(1 - rho**2)
    for part in range(noise.shape[0]):
        kept = state[part]
        for slot in range(noise.shape[1]):
            row = noise[part, slot]
            for lane in range(len(row)):
                row[lane] = kept[lane] + fresh * row[lane]
                kept[lane] = rho * row[lane]


@lazily_compiled
def squared_gains(real: Floats, imaginary: Floats, k: float) -> Floats:
    """Of a fixed path with `k` times the power of the scattered ones."""
    return ((real + math.sqrt(2 * k)) ** 2 + imaginary**2) / (2 * k + 2)
