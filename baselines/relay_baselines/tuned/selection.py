"""The selection rules that have a parameter, tuned to a delay limit."""

import functools
import math
from collections.abc import Callable, Iterator

from scipy.optimize import brentq, minimize_scalar

from relay_baselines.exact.models.network.transitions import count_states, shape_of
from relay_baselines.protocols import selection as rules
from relay_baselines.protocols.selection import Selector
from relay_baselines.tuned.trials import Search, Trial, measure, pilot_delay, require_reach
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.dynamics.network.slot import network_parameters
from relay_gym.scenario import without_prices

LEAST_WEIGHT = 1e-12
_WEIGHTS = [*(2 ** (-halves / 2) for halves in range(20)), *(10.0**-x for x in range(3, 13))]
_FEW_STATES = 20_000  # of the queues, up to which a trial of each weight is cheap
_FEW_LEVELS = 64  # whole and half ones


@per_scenario
def _trial(scenario: Scenario, rule: Callable[..., Selector], setting: float) -> Trial:
    return Trial.of(measure(rule(scenario, setting), scenario))


def _trials(scenario: Scenario, rule: Callable[..., Selector]) -> Callable[[float], Trial]:
    return functools.partial(_trial, without_prices(scenario).replace(max_delay=None), rule)


def _scan(scenario: Scenario) -> Iterator[tuple[float, float]]:
    """Weights from 1 down, each with a greater one that was tried before it.

    With unequal relays the delay can rise, fall and rise again, so each of its dips is looked into.
    """
    trial = _trials(scenario, rules.max_link)
    weights = _WEIGHTS if scenario.relays > 1 else [1.0, LEAST_WEIGHT]

    def delay(weight: float) -> float:
        return min(trial(weight).delay.high, 1e300)

    for at, weight in enumerate(weights):
        above, before = weights[max(at - 2, 0)], weights[max(at - 1, 0)]
        if at and delay(above) >= delay(before) < delay(weight) * (1 - 1e-6):
            options = {"xatol": weight * (0.1 if trial(weight).sampled else 1e-3)}
            dip = float(minimize_scalar(delay, bounds=(weight, above), options=options).x)
            yield dip, before if dip < before else above
        yield weight, before


def _quick_weights(scenario: Scenario) -> Iterator[float]:
    """Those that may give the least delay. Where trials are costly, pilot runs pick one."""
    yield from (LEAST_WEIGHT, 1.0)
    sampled = _trials(scenario, rules.max_link)(1.0).sampled
    if scenario.relays > 1 and (sampled or count_states(shape_of(scenario)) > _FEW_STATES):
        yield min(_WEIGHTS, key=lambda x: pilot_delay(rules.max_link(scenario, x), scenario))
    else:
        yield from (weight for weight, _ in _scan(scenario))


def check_max_link(scenario: Scenario) -> None:
    if scenario.max_delay is not None:
        trial = _trials(scenario, rules.max_link)
        require_reach("Max-link", scenario.max_delay, map(trial, _quick_weights(scenario)))


def max_link(scenario: Scenario, weight: float | None = None) -> Selector:
    """The weight is the greatest, up to 1, that keeps the limit."""
    limit, trial = scenario.max_delay, _trials(scenario, rules.max_link)
    if weight is not None or limit is None or trial(1.0).keeps(limit):
        return rules.max_link(scenario, weight or 1.0)
    check_max_link(scenario)
    low, high = next(pair for pair in _scan(scenario) if trial(pair[0]).keeps(limit))
    search, ends = Search(trial, limit), {math.log(x): x for x in (low, high)}

    def excess(logarithm: float) -> float:
        weight = ends.get(logarithm) or math.exp(logarithm)
        over = abs(math.atan(search[weight].delay.high / limit - 1)) + 1e-300
        return -over if search.keeps(weight) else over

    brentq(excess, *ends, xtol=1e-3 if trial(1.0).error else 1e-9)
    return rules.max_link(scenario, max(search.kept()))


def _top_level(scenario: Scenario) -> float:
    """What a relay can hold, or without any end to that, more than the delay limit can allow."""
    if (most := min(network_parameters(scenario).room, scenario.deadline or math.inf)) < math.inf:
        return float(most)
    if scenario.max_delay is None:
        raise ValueError("max_weight needs a finite buffer_size, a max_delay, or level set by hand")
    return 4.0 * math.ceil(scenario.max_delay)


def check_max_weight(scenario: Scenario) -> None:
    _top_level(scenario)
    if scenario.max_delay is not None:
        trial = _trials(scenario, rules.max_weight)
        require_reach("Max-weight", scenario.max_delay, [trial(0.5)])


def max_weight(scenario: Scenario, level: float | None = None) -> Selector:
    """Under a limit, V is the best that keeps it. Only whole and half numbers act differently, and
    from twice the buffer's size on, receiving always comes first."""
    limit = scenario.max_delay
    if level is not None or limit is None:
        return rules.max_weight(scenario, level or _top_level(scenario))
    check_max_weight(scenario)
    trial, top = _trials(scenario, rules.max_weight), int(4 * _top_level(scenario))

    def loss(halves: int) -> float:
        return trial(halves / 2).loss if trial(halves / 2).keeps(limit) else math.inf

    low, high = (top, top + 1) if top <= _FEW_LEVELS else (1, top + 1)
    while high - low > 1:  # from below, since long queues are slow to score
        middle = min(2 * low, (low + high) // 2)
        low, high = (middle, high) if loss(middle) < math.inf else (low, middle)
    first, last = 1, low
    while (step := 1 + (last - first) // _FEW_LEVELS) > 1:
        best = min([*range(first, last, step), last], key=loss)
        first, last = max(first, best - step), min(last, best + step)
    return rules.max_weight(scenario, min(range(first, last + 1), key=loss) / 2)
