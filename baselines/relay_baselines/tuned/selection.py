"""The selection rules that have a parameter, tuned to a delay limit."""

import functools
import math
from collections.abc import Callable

from scipy.optimize import brentq

from relay_baselines.selection import rules
from relay_baselines.selection.selector import Selector
from relay_baselines.tuned.trials import Trial, measure, require_reach
from relay_gym import Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.scenario import without_prices
from relay_gym.systems.network.slot import network_parameters

LEAST_WEIGHT = 1e-12
_FEW_LEVELS = 16


@per_scenario
def _trial(scenario: Scenario, rule: Callable[..., Selector], setting: float) -> Trial:
    return Trial.of(measure(rule(scenario, setting), scenario))


def _trials(scenario: Scenario, rule: Callable[..., Selector]) -> Callable[[float], Trial]:
    return functools.partial(_trial, without_prices(scenario).replace(max_delay=None), rule)


def check_max_link(scenario: Scenario) -> None:
    if scenario.max_delay is not None:
        trial = _trials(scenario, rules.max_link)
        if not trial(1.0).keeps(scenario.max_delay):
            require_reach("Max-link", scenario.max_delay, [trial(LEAST_WEIGHT)])


def max_link(scenario: Scenario, weight: float | None = None) -> Selector:
    """The weight is the greatest, up to 1, that keeps the limit."""
    limit, trial = scenario.max_delay, _trials(scenario, rules.max_link)
    if weight is not None or limit is None or trial(1.0).keeps(limit):
        return rules.max_link(scenario, weight or 1.0)
    check_max_link(scenario)
    kept = [LEAST_WEIGHT]

    def excess(logarithm: float) -> float:
        weight = max(math.exp(logarithm), LEAST_WEIGHT)
        keeps = trial(weight).keeps(limit)
        kept.extend([weight] * keeps)
        over = abs(math.atan(trial(weight).delay.high / limit - 1)) + 1e-300
        return -over if keeps else over

    brentq(excess, math.log(LEAST_WEIGHT / 2), 0.0, xtol=1e-3 if trial(1.0).error else 1e-9)
    return rules.max_link(scenario, max(kept))


def _top_level(scenario: Scenario) -> float:
    """What a relay can hold, or without any end to that, more than the delay limit can allow."""
    if scenario.buffer_size is not None:
        return network_parameters(scenario).room
    if scenario.deadline is not None:
        return float(scenario.deadline)
    if scenario.max_delay is None:
        raise ValueError("max_weight needs a finite buffer_size, a max_delay, or level set by hand")
    return 4.0 * math.ceil(scenario.max_delay)


def check_max_weight(scenario: Scenario) -> None:
    _top_level(scenario)
    if scenario.max_delay is not None:
        trial = _trials(scenario, rules.max_weight)
        require_reach("Max-weight", scenario.max_delay, [trial(0.5)])


def max_weight(scenario: Scenario, level: float | None = None) -> Selector:
    """Under a limit, V is the best that keeps it. Only whole and half numbers act differently."""
    limit = scenario.max_delay
    if level is not None or limit is None:
        return rules.max_weight(scenario, level or _top_level(scenario))
    check_max_weight(scenario)
    trial, top = _trials(scenario, rules.max_weight), int(2 * _top_level(scenario))
    low, high = 1, top + 1
    while high - low > 1:  # from below, since long queues are slow to score
        middle = min(2 * low, (low + high) // 2)
        low, high = (middle, high) if trial(middle / 2).keeps(limit) else (low, middle)
    levels = [halves / 2 for halves in range(low, max(0, low - _FEW_LEVELS), -1)]
    best = min((x for x in levels if trial(x).keeps(limit)), key=lambda x: trial(x).loss)
    return rules.max_weight(scenario, best)
