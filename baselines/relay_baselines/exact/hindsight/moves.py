"""The states of one relay at fixed rate, and where the env's own dynamics lead from each."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from relay_gym import Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.support import Floats

_DIGITS = 8  # states that agree this far are one


class Moves(NamedTuple):
    """Each array is indexed by symbol, link and state."""

    after: Any
    delivered: Floats
    queue: Floats


@functools.lru_cache(maxsize=16)
def moves_of(scenario: Scenario, most: int) -> Moves | None:
    """Among the states that a run can reach. None if there are more than `most`."""
    dynamics = dynamics_of(scenario)
    snrs = [np.full(dynamics.links, snr).tolist() for snr in (0.0, math.inf)]
    fadings = [(snrs[symbol & 1], snrs[symbol >> 1], snrs[0]) for symbol in range(4)]
    unit = min(scenario.source_rate, scenario.relay_rate)
    states: list[list[float]] = []
    numbers: dict[tuple[float, ...], int] = {}

    def number(state: list[float]) -> int:
        key = (round(state[0] / unit, _DIGITS), *state[1:])
        if numbers.setdefault(key, len(states)) == len(states):
            states.append(state)
        return numbers[key]

    # A uniform start holds whole packets, which a run from empty reaches too.
    for start in (0, 0 if scenario.initial_queue == "uniform" else scenario.initial_queue):
        first = dynamics_of(scenario.replace(initial_queue=start)).start(
            np.random.default_rng(0), 1
        )
        number(first[0].tolist())
    rows = []
    for state in states:  # which grows meanwhile
        for fading, link in itertools.product(fadings, (0.0, 1.0)):
            after = state.copy()
            outcome = dynamics.step(dynamics.params, after, fading, (link, 0.0))
            rows.append((number(after), outcome[0], outcome[4]))
        if len(states) > most:
            return None
    table = np.ascontiguousarray(np.reshape(rows, (-1, 4, 2, 3)).transpose(3, 1, 2, 0))
    return Moves(table[0].astype(np.uint32), table[1], table[2])


def longest_queue(scenario: Scenario, price: float) -> float:
    """No queue above this many bits is of use at this price.

    On its way up to a higher one and back, the queue would stay above one packet of each link for
    longer than a bit's reward pays for. Refusing the packet that began that stay would earn more.
    """
    if not price:
        return math.inf
    source, relay = scenario.source_rate, scenario.relay_rate
    slots = 1 / price + (scenario.max_delay or 0.0)
    return 2 * source + relay + slots * source * relay / (source + relay)
