"""Solve large linear equations by iteration."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab
from threadpoolctl import ThreadpoolController

from relay_gym.support import Floats

_MOST_STEPS = 1000


def one_thread() -> Any:
    """A context. Over small products, threads only wait for each other on a busy machine."""
    return _libraries().limit(limits=1, user_api="blas")


_libraries = functools.cache(ThreadpoolController)


def iterated(
    apply: Callable[[Floats], Floats], right: Floats, tolerance: float, size: float | None = None
) -> Floats:
    """The x of apply(x) = right, to `tolerance` times `size`, by default the norm of `right`."""
    operator = LinearOperator((len(right), len(right)), apply, dtype=np.float64)
    found = np.zeros(len(right))
    with np.errstate(all="ignore"), one_thread():
        aim = tolerance * (size or np.linalg.norm(right))
        for _ in range(4):  # the method can break down, or lose track of its residual
            rest = right - apply(found) if found.any() else right
            if (left := np.linalg.norm(rest)) <= 3 * aim:
                break
            step = bicgstab(operator, rest / left, rtol=aim / left, maxiter=_MOST_STEPS)[0]
            found = found + left * np.nan_to_num(step, posinf=0, neginf=0)
    return found
