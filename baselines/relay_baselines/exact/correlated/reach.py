"""Which scenarios the grid covers, and which delay limits can be kept in them."""

import math
from typing import Any

import numpy as np

from relay_baselines.exact.correlated.links import links_of
from relay_baselines.exact.correlated.moves import FINENESS, finenesses, moves_of
from relay_baselines.exact.finite.errors import NotExact, has_markov_snrs, without_exact_results
from relay_gym import Scenario
from relay_gym.metrics import ROUNDING


def require_on_grid(scenario: Scenario) -> None:
    if not has_markov_snrs(scenario):
        raise without_exact_results(scenario)
    if scenario.buffer_size is None:
        raise NotExact.because(
            "on the grid of the SNRs an unlimited buffer has endless states: give a finite "
            "buffer_size; relay_baselines.upper_bound gives a bound"
        )
    finenesses(scenario, moves_of(scenario))


def require_solvable(scenario: Scenario) -> None:
    require_on_grid(scenario)
    limit = scenario.max_delay
    if limit is None or (least := _least_delay(scenario)) <= limit * (1 + ROUNDING / 10):
        return
    step = 10.0 ** (math.floor(math.log10(least)) - 5)
    shown = f"{math.ceil(least / step) * step:.6g} slots"
    if scenario.correlation:  # a strong enough link stays up, however rare it is
        raise NotExact.because(
            f"max_delay={limit:g} leaves next to no throughput: a delay below {shown} takes an "
            "SNR of the relay's link that is seen in fewer than 1e-4 of the slots"
        )
    raise ValueError(
        f"no policy can meet max_delay={limit:g} here: the smallest mean delay that one can meet "
        f"is {shown}"
    )


def _least_delay(scenario: Scenario) -> float:
    """That of a lone packet, taken at the best SNR of the relay's link."""
    link = links_of(scenario, FINENESS[0])[1].prepare()
    if not scenario.retransmit:  # giving a packet up may shorten the wait, but not below this
        return float(1 / (link.kernel @ link.is_up).max())
    waits: Any = np.zeros(link.count)
    sends = scenario.source_rate / scenario.relay_rate
    staying = np.eye(link.count) - link.kernel * ~link.is_up
    for sent in reversed(range(math.ceil(sends - 1e-7))):
        waits = np.linalg.solve(staying, 1 - sent / sends + link.kernel @ (link.is_up * waits))
    return float((link.kernel @ waits if scenario.outdated_csi else waits).min())
