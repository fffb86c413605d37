"""Rules such as max-link compare SNRs that no observation shows. This gives their choice's law."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from relay_gym.declared.links import Link
from relay_gym.support import Floats

Key = TypeVar("Key")
#: Pr{X ≥ x} for an array of x ≥ 0, or any multiple of that.
Tail = Callable[[Floats], Floats]

_NEGLIGIBLE, _ACCURACY, _UNDERFLOW = 1e-13, 1e-10, 1e-250
_LOGS = np.arange(-120.0, 121.0, 2.0)
_MOST_NODES = 2**14


def strongest(rivals: Mapping[Key, Link | Tail], level: int = 1) -> dict[Key, Any]:
    """The probability that each of some independent links has the greatest SNR.

    A rule can return this dict. In independent slots it then has the scores of one that sees the
    SNRs, since a slot's outcome depends only on the links' levels.

    Args:
        rivals: By action, links of equal rates. To compare anything else, give each one's function
            x → Pr{X ≥ x}, and all are taken to be at least 0. The first axis of its result goes
            with x. Any further axis stands for separate contests, and the probabilities have it.
        level: How many of the rates each link is known to carry.
    """
    links = tuple(each for each in rivals.values() if isinstance(each, Link))
    if len(links) == len(rivals):
        return dict(zip(rivals, _of_links(links, level), strict=True))
    tails = [each for each in rivals.values() if callable(each)]
    if len(tails) < len(rivals):
        raise ValueError(f"strongest takes links alone, or functions alone, not {rivals!r}")
    return dict(zip(rivals, _wins(tails), strict=True))


@functools.lru_cache(maxsize=4096)
def _of_links(links: tuple[Link, ...], level: int) -> Sequence[float]:
    if len({link.rate for link in links}) > 1:
        raise ValueError(f"strongest takes links of equal rates, not {links}")
    tails = [functools.partial(_within_level, link, level) for link in links]
    return _wins(tails).tolist() if links else []


def _within_level(link: Link, level: int, x: Floats) -> Floats:
    """The level's range of SNRs is stretched over all x ≥ 0, which keeps their order."""
    if not 0 <= level < len(link.edges) - 1:
        raise ValueError(f"level must be from 0 to {len(link.edges) - 2}, not {level}")
    low, high = link.edges[level : level + 2]
    return link.snr.between(low + x / (1 + x / (high - low)), np.full_like(x, high))


def _wins(tails: Sequence[Tail]) -> Floats:
    """Rival j wins with the integral of Π F_i over dF_j, for all its rivals i.

    Over log x the integrand is smooth and dies out at both ends, so the trapezoid rule converges
    exponentially. So does the derivative of F_j, which comes from a Fourier transform.
    """
    coarse = _below(tails, _LOGS).reshape(len(tails), len(_LOGS), -1)
    low = _LOGS[max(int(np.argmax((coarse > _NEGLIGIBLE).any(axis=(0, 2)))) - 1, 0)]
    high = _LOGS[np.argmax((coarse > 1 - _NEGLIGIBLE).all(axis=(0, 2)))]
    nodes, last = 128, math.inf
    while nodes <= _MOST_NODES:
        below = np.moveaxis(_below(tails, np.linspace(low, high, nodes + 1)), 1, -1)
        turns = np.fft.rfftfreq(nodes)
        from_steps = np.exp(-1j * np.pi * turns) / np.sinc(turns)
        masses = np.fft.irfft(np.fft.rfft(np.diff(below)) * from_steps, nodes)
        others = [np.delete(below[..., :-1], j, axis=0).prod(axis=0) for j in range(len(tails))]
        wins = (masses * others).sum(axis=-1)
        if max(np.abs(wins - last).max(), np.abs(wins.sum(axis=0) - 1).max()) < _ACCURACY:
            return np.asarray(wins.clip(min=0))
        nodes, last = 2 * nodes, wins
    raise ValueError("strongest cannot integrate these rivals: their laws must be smooth")


def _below(tails: Sequence[Tail], logs: Floats) -> Floats:
    """F of each rival, given X ≥ 0. One that never is so gets any smooth F, to no effect."""
    x = np.append(0.0, np.exp(logs))
    found = np.array(np.broadcast_arrays(*(np.transpose(tail(x)) for tail in tails)))
    found = np.where(found[..., :1] > _UNDERFLOW, found, np.exp(-x))
    return np.array([each.T for each in 1 - found[..., 1:] / found[..., :1]])
