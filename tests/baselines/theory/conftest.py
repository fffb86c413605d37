"""Routes to the paper's results that share no code with `relay_baselines.theory`."""

import itertools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog


def _relay_chance(protocol, coin, packets, source_up, relay_up):
    """Pr{d_i = 1}, in the words of Proposition 1."""
    if source_up and packets <= (1 if protocol == 1 else 0):
        return 0
    if not source_up:
        return 1
    if protocol == 3:
        return 1 if relay_up else coin
    return coin if relay_up else 0


def _chain(source_outage, relay_outage, protocol, coin, size, rate=2):
    ps, pr, coin = map(Fraction, (source_outage, relay_outage, coin))
    rise, fall = [Fraction(0)] * (size + 1), [Fraction(0)] * (size + 1)
    for k, source_up, relay_up in itertools.product(range(size + 1), (0, 1), (0, 1)):
        weight = (1 - ps if source_up else ps) * (1 - pr if relay_up else pr)
        relay = _relay_chance(protocol, coin, k, source_up, relay_up)
        rise[k] += weight * (1 - relay) * source_up
        fall[k] += weight * relay * relay_up * (k > 0)

    weights = [Fraction(1)]
    for k in range(size):
        if weights[k] * rise[k] == 0:  # never reached from an empty buffer
            weights.append(Fraction(0))
        elif fall[k + 1] == 0:  # no way back
            weights = [Fraction(0)] * (k + 1) + [Fraction(1)]
        else:
            weights.append(weights[k] * rise[k] / fall[k + 1])
    total = sum(weights)
    queue = [weight / total for weight in weights]
    sent = sum(share * down for share, down in zip(queue, fall, strict=True))
    mean = sum(k * share for k, share in enumerate(queue))
    return SimpleNamespace(
        queue=[float(share) for share in queue],
        throughput=float(rate * sent),
        outage=float(1 - 2 * sent),
        delay=float(mean / sent) if sent else np.inf if mean else 0.0,
        mean_queue=float(rate * mean),
        empty=float(queue[0]),
        full=float(queue[-1]),
        dropped=float(rate * queue[-1] * rise[-1]),
    )


@pytest.fixture
def chain():
    """The queue of a protocol of Proposition 1, solved in rational arithmetic."""
    return _chain


@pytest.fixture
def best_by_lp():
    """The most that can leave a buffer which is fed at least as fast, by a linear program.

    Each argument is indexed by the channel's state and the choice in it. A slot may stay idle.
    """

    def solve(weights, bits_in, bits_out, power=0.0, budget=1.0):
        from scipy import sparse

        bits_in, bits_out, power = np.broadcast_arrays(bits_in, bits_out, power)
        one_choice = sparse.kron(sparse.eye(len(weights)), np.ones((1, bits_in.shape[1])))
        limits = np.stack([(bits_out - bits_in).ravel(), power.ravel()])
        rows = sparse.vstack([one_choice, limits])
        return -linprog(-bits_out.ravel(), rows, [*weights, 0, budget], method="highs-ipm").fun

    return solve
