"""The most that a trace allows at fixed rate, to an agent that knows all of its rows ahead.

At a *price* λ a slot earns what the env pays at that `delay_price`, and the best mean of that, the
*gain*, bounds every policy that keeps the limit. The least gain over all prices is the bound.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from relay_baselines.exact.engine.model import Bound
from relay_baselines.exact.trace_gain import Gain, Symbols, exact_gain, fluid_gain, transition_table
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
_HIGHEST, _FIRST_STEP, _STRIDE = 1e5, 0.1, 4.0
_MOST_TRIES = 60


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


def _bound(scenario: Scenario, symbols: Symbols) -> tuple[float, str]:
    unlimited = unlimited_optimum(scenario)[0].throughput
    if not unlimited or not (scenario.buffer_size or scenario.max_delay or scenario.deadline):
        return unlimited, METHOD
    states = int(np.clip(_WORK // len(symbols), _FEWEST_STATES, _MOST_STATES))
    if scenario.deadline and transition_table(scenario, states) is None:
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


def _in_time(symbols: Symbols, deadline: int) -> Symbols:
    """Take a link for down where the other is never up within the deadline."""
    partners = np.zeros_like(symbols)
    for wait in range(1, deadline + 1):
        partners |= np.roll(symbols, -wait) >> 1 | (np.roll(symbols, wait) & 1) << 1
    return symbols & partners


def _by_states(scenario: Scenario, symbols: Symbols, states: int) -> tuple[Gain, bool]:
    """The least gain at the prices that need no more `states`, and whether no other gives less."""
    limit = scenario.max_delay or 1.0

    def gain(rows: Symbols, scaled: float, tolerance: float) -> Gain:
        table = transition_table(_trimmed(scenario, scaled / limit), states)
        assert table is not None
        return exact_gain(rows, table, 1 + scaled, scaled / limit, tolerance / 4)

    prices = [0.0, *np.geomspace(1e-7, 100, 50).tolist()] if scenario.max_delay else [0.0]
    lowest = next((each for each in prices if _fits(scenario, each / limit, states)), None)
    if lowest is None:
        return Gain(math.inf, 0.0, 0), False
    found, price = _searched(gain, scenario, symbols, lowest, _SEARCH)
    return found, not lowest or price > lowest


def _fits(scenario: Scenario, price: float, states: int) -> bool:
    trimmed = _trimmed(scenario, price)
    few = trimmed.deadline or (trimmed.buffer_size or math.inf) < states * trimmed.source_rate
    return bool(few) and transition_table(trimmed, states) is not None


def _trimmed(scenario: Scenario, price: float) -> Scenario:
    """The scenario without the part of its buffer that is of no use at this price."""
    # A relay that cannot stay silent without discarding may have a use for being full.
    if not scenario.retransmit and scenario.buffer_size is not None:
        return scenario
    size = _longest_queue(scenario, price)
    if size > _MOST_STATES * scenario.source_rate:
        size = math.inf
    else:  # rounded up, so that near prices share their tables
        size = scenario.source_rate * math.ceil(
            1.2 ** math.ceil(math.log(size / scenario.source_rate, 1.2))
        )
    size = min(size, scenario.buffer_size or math.inf)
    return scenario.replace(buffer_size=size if size < math.inf else None, initial_queue=0)


def _longest_queue(scenario: Scenario, price: float) -> float:
    """No queue above this many bits is of use at this price.

    On its way up to a higher one and back, the queue would stay above one packet of each link for
    longer than a bit's reward pays for. Refusing the packet that began that stay would earn more.
    """
    if not price:
        return math.inf
    source, relay = scenario.source_rate, scenario.relay_rate
    slots = 1 / price + (scenario.max_delay or 0.0)
    return 2 * source + relay + slots * source * relay / (source + relay)


def _by_fluid(scenario: Scenario, symbols: Symbols) -> Gain:
    limit, rates = scenario.max_delay or 1.0, np.array([scenario.source_rate, scenario.relay_rate])

    def gain(rows: Symbols, scaled: float, tolerance: float) -> Gain:
        size = min(scenario.buffer_size or math.inf, len(rows) * rates[0])
        return fluid_gain(rows, rates, size, 1 + scaled, scaled / limit, tolerance / 4)

    return _searched(gain, scenario, symbols, 0.0, _SEARCH / 2)[0]


def _searched(
    gain: Callable[[Symbols, float, float], Gain],
    scenario: Scenario,
    symbols: Symbols,
    lowest: float,
    work: float,
) -> tuple[Gain, float]:
    """On a long trace, each lap counts. So the search starts from the price of a sample."""

    def search(rows: Symbols, start: float, share: float, work: float) -> tuple[Gain, float]:
        tolerance = share * min(scenario.source_rate, scenario.relay_rate)
        if scenario.max_delay is None:
            return gain(rows, 0.0, tolerance), 0.0
        return _least(lambda scaled: gain(rows, scaled, tolerance), start, lowest, tolerance, work)

    if len(symbols) < 2 * _STRETCHES * _STRETCH:
        return search(symbols, 0.3, _FINE, work)
    sample = np.concatenate([part[:_STRETCH] for part in np.array_split(symbols, _STRETCHES)])
    progress.stage(0.1)
    start = search(sample, 0.3, _COARSE, work / 6)[1]
    progress.stage(0.9)
    return search(symbols, start, _COARSE, work)


def _least(
    gain: Callable[[float], Gain], start: float, lowest: float, tolerance: float, work: float
) -> tuple[Gain, float]:
    """The least gain from the price `lowest` on, within `tolerance` if `work` allows, and where.

    Here a price is scaled by `max_delay`. The gain is convex and piecewise linear in it, so the
    line through two neighbouring prices lies below the gain at all others. The next try is where
    those lines leave the most room. Any price gives a bound, so a search that ends early costs only
    tightness.
    """
    found: dict[float, Gain] = {}
    price, spent, floor = max(start, lowest), 0, 0.0
    while price not in found and len(found) < _MOST_TRIES and spent < work:
        found[price] = gain(price)
        progress.pulse((spent := spent + found[price].work) / work)
        if len(found) == 1:
            price += max(_FIRST_STEP * price, 1e-4)
            continue
        floor, price = min(_rooms({at: each.high for at, each in found.items()}, lowest))
        if max(floor, 0.0) >= min(found.values()).high - tolerance:
            break
    best, price = min((each, at) for at, each in found.items())
    return Gain(best.high, min(best.low, floor), spent), price


def _rooms(found: dict[float, float], lowest: float) -> Iterator[tuple[float, float]]:
    """For each stretch between the prices so far: how low the gain may be, and where to look."""
    prices = sorted(found)
    gains = [found[price] for price in prices]
    slopes = np.diff(gains) / np.diff(prices)
    # Further down, the queue's useful part grows and laps take longer, so the steps stay short.
    below = prices[0] / _STRIDE if prices[0] > max(_STRIDE * lowest, 1e-3) else lowest
    yield gains[0] - max(slopes[0], 0.0) * (prices[0] - lowest), below
    above = min(_STRIDE * prices[-1], _HIGHEST)
    yield gains[-1] + min(slopes[-1], 0.0) * (above - prices[-1]) * _STRIDE, above
    for at, (left, right) in enumerate(itertools.pairwise(prices)):
        span = right - left
        # How far the lines from either side lie below the chord, at the stretch's other end.
        from_left = max(slopes[at] - slopes[at - 1], 0.0) if at else np.inf
        from_right = max(slopes[at + 1] - slopes[at], 0.0) if at + 1 < len(slopes) else np.inf
        if np.isinf(from_left) or np.isinf(from_right):
            share, depth = float(np.isinf(from_right)), min(from_left, from_right)
            inside = 0.5
        else:
            share = from_right / (from_left + from_right or 1.0)
            depth, inside = from_left * share, min(max(share, 0.01), 0.99)
        yield gains[at] + span * (share * slopes[at] - depth), left + inside * span
