"""The best long-run throughput of a scenario, and a policy that reaches it."""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.engine.estimated_law import law_error, with_law_error
from relay_baselines.exact.engine.model import Bound, Solution
from relay_baselines.exact.evaluation import evaluate
from relay_baselines.exact.hindsight import bound as hindsight
from relay_baselines.exact.models import model_of
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.scenario import as_scenario
from relay_gym.scenario.limits import PRICES


def solve(scenario: Any) -> Solution:
    """The best long-run throughput under the scenario's buffer, delay and power limits.

    Under correlated fading it is that of an agent that sees both SNRs: see `Solution.sees_more`.

    Raises:
        ValueError: No policy can meet `max_delay`. The message names the smallest that one can.
        NotExact: The channel has a memory that no grid follows, or the problem is too large.
    """
    model = model_of(scenario)
    solution, bound = model.solution(), upper_bound(model.scenario)
    if (shortfall := model.shortfall()) is not None:
        warnings.warn(shortfall, stacklevel=2)
    return dataclasses.replace(
        solution,
        policy=copy.deepcopy(solution.policy),  # so that one caller's coins do not move another's
        metrics=_achieved(model.scenario),
        upper_bound=bound.value,
        proved=bound.proved,
    )


@per_scenario
def _achieved(scenario: Scenario) -> Metrics:
    solution = model_of(scenario).solution()
    if math.isnan(solution.metrics.delay):  # the theorems do not tell what a stable queue does
        with contextlib.suppress(NotExact):
            metrics = evaluate(solution.policy, scenario, fallback=False)
            return dataclasses.replace(metrics, throughput=solution.metrics.throughput)
    return with_law_error(solution.metrics, scenario)


def solvable(scenario: Any) -> bool:
    """Whether `solve` has an answer, found without solving."""
    model = model_of(scenario)
    try:
        model.check()
    except ValueError:
        return False
    return True


def upper_bound(scenario: Any) -> Bound:
    """The bound of `solve`. Where that has no answer, the paper's optimum without limits.

    The latter depends only on the joint distribution of one slot, so it holds for any
    correlated fading and for outdated knowledge. A trace at fixed rate has a tighter one: the
    optimum, within the limits, of an agent that knows all its rows ahead.
    """
    model = model_of(scenario)
    if hindsight.applies(model.scenario):
        return hindsight.hindsight(model.scenario)
    try:
        solution = model.solution()
        value, proved, method = solution.upper_bound, solution.proved, solution.method
    except NotExact:
        value, proved, method = model.loose_bound()
    error = law_error(model.scenario)
    return Bound(value * (1 + error), proved and not error, method)


def reprice(scenario: Any) -> Scenario:
    """The scenario with its own optimal `delay_price` and `power_price`."""
    best = model_of(scenario).solution()
    return as_scenario(scenario).replace(**{name: getattr(best, name) for name in PRICES})


def delay_tradeoff(scenario: Any, delays: Iterable[float]) -> list[Solution | None]:
    """The optimum for each limit on the delay, or None where no policy meets it."""
    model_of(scenario).check_channel()
    scenario = as_scenario(scenario)
    limited = [scenario.replace(max_delay=delay) if delay >= 1 else None for delay in delays]
    return [solve(each) if each is not None and solvable(each) else None for each in limited]
