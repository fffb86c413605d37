"""The hindsight optimum of a scenario on a trace."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import Bound
from relay_baselines.exact.hindsight import fluid, laps
from relay_baselines.exact.hindsight.moves import longest_queue, moves_of
from relay_baselines.exact.hindsight.prices import Gain, least
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.channels.trace import TraceChannel
from relay_gym.support import progress

METHOD = "the best that the trace allows within the limits, with all its rows known ahead"
_SPLIT = "and with slots that the links may split, since the queue has too many levels"
_ON_AVERAGE = "and with the deadline kept only on average, since it has too many states"
_EARLY = "from a search that ran out of work, and so may have ended above it"

_WORK = 26 * 10**8  # rows times states in a lap
_SEARCH = 18 * 10**9  # the same, in a whole search
_FEWEST_STATES, _MOST_STATES = 128, 2**13
_LEAST_ROWS = 2**11  # shorter traces are repeated, so that a few laps outlast the queue's memory
_STRETCHES, _STRETCH = 64, 2**12  # of a long trace, on which its price is first estimated
_OPEN = 1e-3  # the share by which a search may be left open without a word
_FINE, _COARSE = 1e-10, 2e-7  # the tolerance on short and on long traces, in packets


def applies(scenario: Scenario) -> bool:
    return scenario.trace is not None and scenario.mode == "fixed"


@per_scenario
def hindsight(scenario: Scenario) -> Bound:
    source_up, relay_up = TraceChannel(scenario).up().view(np.uint8)
    symbols = source_up + 2 * relay_up
    symbols = np.tile(symbols, -(-_LEAST_ROWS // len(symbols)))
    with progress.work("Looking over the whole trace"):
        value, method = _bound(scenario.replace(outdated_csi=False), symbols)
    return Bound(max(0.0, value), True, method)


def _bound(scenario: Scenario, symbols: Any) -> tuple[float, str]:
    unlimited = unlimited_optimum(scenario)[0].throughput
    if not unlimited or not (scenario.buffer_size or scenario.max_delay or scenario.deadline):
        return unlimited, METHOD
    states = int(np.clip(_WORK // len(symbols), _FEWEST_STATES, _MOST_STATES))
    if scenario.deadline and moves_of(scenario, states) is None:
        value, method = _bound(_without_deadline(scenario), _in_time(symbols, scenario.deadline))
        return value, f"{method}, {_ON_AVERAGE}"
    found, is_least = _by_states(scenario, symbols, states)
    if not is_least:
        found = min(found, _by_fluid(scenario, symbols))
    value = min(found.high, unlimited)
    is_open = bool(value - max(found.low, 0.0) > _OPEN * max(value, _OPEN * unlimited))
    return value, ", ".join([METHOD, *[_SPLIT] * (not is_least), *[_EARLY] * is_open])


def _without_deadline(scenario: Scenario) -> Scenario:
    """With hindsight no packet need expire, so none waits longer, and no more than that wait."""
    slots = scenario.deadline or math.inf
    size = min(scenario.buffer_size or math.inf, slots * scenario.source_rate)
    limit = min(scenario.max_delay or slots, slots)
    return scenario.replace(deadline=None, buffer_size=size, max_delay=limit, initial_queue=0)


def _in_time(symbols: Any, deadline: int) -> Any:
    """Take a link for down where the other is never up within the deadline."""
    partners = np.zeros_like(symbols)
    for wait in range(1, deadline + 1):
        partners |= np.roll(symbols, -wait) >> 1 | (np.roll(symbols, wait) & 1) << 1
    return symbols & partners


def _by_states(scenario: Scenario, symbols: Any, states: int) -> tuple[Gain, bool]:
    """The least gain at the prices that need no more `states`, and whether no other gives less."""
    limit = scenario.max_delay or 1.0

    def gain(rows: Any, scaled: float, tolerance: float) -> Gain:
        moves = moves_of(_trimmed(scenario, scaled / limit), states)
        assert moves is not None
        return laps.gain(rows, moves, 1 + scaled, scaled / limit, tolerance / 4)

    prices = [0.0, *np.geomspace(1e-7, 100, 50).tolist()] if scenario.max_delay else [0.0]
    lowest = next((each for each in prices if _fits(scenario, each / limit, states)), None)
    if lowest is None:
        return Gain(math.inf, 0.0, 0), False
    found, price = _searched(gain, scenario, symbols, lowest, _SEARCH)
    return found, not lowest or price > lowest


def _fits(scenario: Scenario, price: float, states: int) -> bool:
    trimmed = _trimmed(scenario, price)
    few = trimmed.deadline or (trimmed.buffer_size or math.inf) < states * trimmed.source_rate
    return bool(few) and moves_of(trimmed, states) is not None


def _trimmed(scenario: Scenario, price: float) -> Scenario:
    """The scenario without the part of its buffer that is of no use at this price."""
    # A relay that cannot stay silent without discarding may have a use for being full.
    if not scenario.retransmit and scenario.buffer_size is not None:
        return scenario
    size = longest_queue(scenario, price)
    if size > _MOST_STATES * scenario.source_rate:
        size = math.inf
    else:  # rounded up, so that near prices share their moves
        size = scenario.source_rate * math.ceil(
            1.2 ** math.ceil(math.log(size / scenario.source_rate, 1.2))
        )
    size = min(size, scenario.buffer_size or math.inf)
    return scenario.replace(buffer_size=size if size < math.inf else None, initial_queue=0)


def _by_fluid(scenario: Scenario, symbols: Any) -> Gain:
    limit, rates = scenario.max_delay or 1.0, np.array([scenario.source_rate, scenario.relay_rate])

    def gain(rows: Any, scaled: float, tolerance: float) -> Gain:
        size = min(scenario.buffer_size or math.inf, len(rows) * rates[0])
        return fluid.gain(rows, rates, size, 1 + scaled, scaled / limit, tolerance / 4)

    return _searched(gain, scenario, symbols, 0.0, _SEARCH / 2)[0]


def _searched(
    gain: Callable[[Any, float, float], Gain],
    scenario: Scenario,
    symbols: Any,
    lowest: float,
    work: float,
) -> tuple[Gain, float]:
    """On a long trace, each lap counts. So the search starts from the price of a sample."""

    def search(rows: Any, start: float, share: float, work: float) -> tuple[Gain, float]:
        tolerance = share * min(scenario.source_rate, scenario.relay_rate)
        if scenario.max_delay is None:
            return gain(rows, 0.0, tolerance), 0.0
        return least(lambda scaled: gain(rows, scaled, tolerance), start, lowest, tolerance, work)

    if len(symbols) < 2 * _STRETCHES * _STRETCH:
        return search(symbols, 0.3, _FINE, work)
    sample = np.concatenate([part[:_STRETCH] for part in np.array_split(symbols, _STRETCHES)])
    progress.stage(0.1)
    start = search(sample, 0.3, _COARSE, work / 6)[1]
    progress.stage(0.9)
    return search(symbols, start, _COARSE, work)
