"""The optimum: found on one grid, fitted to the real fading, and bounded on a finer grid."""

from typing import NamedTuple

from relay_baselines.exact.engine.krylov import one_thread
from relay_baselines.exact.models.correlated.advantage import Advantage, advantage_of
from relay_baselines.exact.models.correlated.fitting import NEAR_ENOUGH, PROMISED, fitted, gap_of
from relay_baselines.exact.models.correlated.iteration import Problem, Values
from relay_baselines.exact.models.correlated.links import grid_of
from relay_baselines.exact.models.correlated.moves import (
    FINENESS,
    count_states,
    finenesses,
    moves_of,
)
from relay_baselines.exact.models.correlated.policy import Plans
from relay_baselines.exact.models.correlated.reach import require_solvable, too_tight
from relay_baselines.exact.models.correlated.search import Search
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.support import progress

_SMALL = 300_000  # states of the finest grid, up to which it is worth its time
_LEAST_ERROR = 1e-4  # of the bound, on the scale of the problem


class Optimum(NamedTuple):
    plans: Plans
    metrics: Metrics
    price: float
    advantage: Advantage  # at that price
    bound: float


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    """For a scenario that shows both SNRs. If a grid falls short, a finer one is tried."""
    require_solvable(scenario)
    moves, found = moves_of(scenario), None
    usable = finenesses(scenario, moves)
    pairs = [pair for pair in (FINENESS[:2], FINENESS[2:4]) if pair[1] in usable]
    if count_states(scenario, moves, FINENESS[-1]) <= _SMALL:
        pairs.append(FINENESS[3:])
    with progress.work("Solving"), one_thread():
        for pair in pairs:
            if found is None or gap_of(scenario, found.metrics.throughput, found.bound) > 1:
                found = _on_grids(scenario, *pair, last=pair == pairs[-1]) or found
    if found is None:
        raise too_tight(scenario)
    return found


def _on_grids(scenario: Scenario, rough: float, fine: float, last: bool) -> Optimum | None:
    search = Search(scenario, rough)
    price, finer = search.price(), search.problem._replace(grid=grid_of(scenario, fine))
    values, bound = _bounded(search, finer, price)
    if (values.most < PROMISED * bound and not last) or (fit := fitted(search, price)) is None:
        return None
    # The price that keeps the limit in the real fading may not be the first grid's.
    if gap_of(scenario, fit.metrics.throughput, bound) > NEAR_ENOUGH and price not in fit.prices:
        other, lower = _bounded(search, finer, fit.prices[fit.plans.share > 0.5])
        values, bound = min(values, other, key=lambda each: each.most), min(bound, lower)
    bound = max(bound, fit.metrics.throughput)
    return Optimum(fit.plans, fit.metrics, values.price, advantage_of(finer, values), bound)


def _bounded(search: Search, finer: Problem, price: float) -> tuple[Values, float]:
    problem, first = search.problem, search.values_at(price)
    nodes = (link.nodes for link in finer.grid[:2])
    values = finer.best_values(price, problem.ahead_at(first, *nodes))
    margin = 2 * abs(values.most - first.most) + _LEAST_ERROR * problem.scale
    return values, min(values.most + margin * (finer.grid.correlation > 0), search.ceiling)
