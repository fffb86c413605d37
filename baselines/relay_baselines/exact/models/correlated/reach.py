"""Which scenarios the grid covers, and which delay limits can be kept in them."""

import math

import numpy as np

from relay_baselines.exact.engine.errors import (
    GRID_ACCURACY,
    LEAST_SAMPLED,
    NotExact,
    delay_out_of_reach,
    has_markov_snrs,
    slots_text,
    without_exact_results,
)
from relay_baselines.exact.models.correlated.links import Link, links_of
from relay_baselines.exact.models.correlated.moves import FINENESS, finenesses, moves_of
from relay_gym import Scenario
from relay_gym.metrics import ROUNDING
from relay_gym.support import Floats

_RESOLVED = 0.01  # of the slots in which a link is up: the grid is too coarse for rarer SNRs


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
    if limit is None:
        return
    least, shortest = float(_lone_delays(scenario)[1].min()), _unsent(scenario).sum()
    if scenario.correlation:
        if not scenario.retransmit:  # waiting with a packet's last bits may gain a part of this
            least /= shortest
        # A strong enough link makes a wait as rare as one likes, but no score is that exact.
        if limit < max(least, shortest * (1 + LEAST_SAMPLED)):
            raise too_tight(scenario)
    elif least > limit * (1 + ROUNDING / 10):
        raise delay_out_of_reach(limit, least)


def too_tight(scenario: Scenario) -> NotExact:
    """It names a delay limit that the grid resolves, with room for the error of a score."""
    link, delays = _lone_delays(scenario)
    stronger = link.weights[::-1].cumsum()[::-1]
    seen = stronger >= _RESOLVED * link.weights[link.is_up].sum()
    advised = delays[seen].min() * (1 + 2 * GRID_ACCURACY)
    return NotExact.because(
        f"max_delay={scenario.max_delay:.12g} is too tight to solve, since a policy would take "
        f"packets only at rare SNRs of the relay's link: give at least {slots_text(advised)}"
    )


def _unsent(scenario: Scenario) -> Floats:
    """The share of a packet that is left before each of the sends that it takes."""
    sends = scenario.source_rate / scenario.relay_rate
    return 1 - np.arange(math.ceil(sends - 1e-7)) / sends


def _lone_delays(scenario: Scenario) -> tuple[Link, Floats]:
    """The relay's link, and the delay of a lone packet by the node that is seen as it is taken."""
    link, unsent = links_of(scenario, FINENESS[0])[1].prepare(), _unsent(scenario)[::-1]
    waits, delivered = np.zeros((2, link.count))
    staying = np.eye(link.count) - link.kernel * ~link.is_up
    for left, piece in zip(unsent, np.diff(unsent, prepend=0), strict=True):
        if scenario.retransmit:
            waits = np.linalg.solve(staying, left + link.kernel @ (link.is_up * waits))
            delivered += piece
        else:  # each piece is sent once, and the wait of a lost one counts against the limit
            waits += left
            delivered = link.kernel @ (piece * link.is_up + delivered)
    if scenario.outdated_csi:
        waits, delivered = link.kernel @ waits, link.kernel @ delivered
    return link, waits / np.maximum(delivered, 1e-300)
