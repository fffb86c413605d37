"""The optimum: found on one grid, fitted to the real fading, and bounded on a finer grid."""

from typing import NamedTuple

from relay_baselines.exact.correlated.advantage import Advantage, advantage_of
from relay_baselines.exact.correlated.fitting import fitted
from relay_baselines.exact.correlated.links import grid_of
from relay_baselines.exact.correlated.moves import FINENESS, finenesses, moves_of
from relay_baselines.exact.correlated.policy import Plans
from relay_baselines.exact.correlated.reach import require_solvable
from relay_baselines.exact.correlated.search import Search
from relay_baselines.exact.finite.errors import GRID_ACCURACY, NotExact
from relay_baselines.exact.finite.krylov import one_thread
from relay_gym import Metrics, Scenario
from relay_gym.channels.identity import per_scenario
from relay_gym.support import progress

#: The share of its bound that an optimum reaches, or else `solve` warns.
PROMISED = 1 - 2 * GRID_ACCURACY
_SMALL = 300_000  # states of the finest grid, up to which it is worth its time
_LEAST_ERROR = 1e-4  # of the bound, on the scale of the problem


class Optimum(NamedTuple):
    plans: Plans
    metrics: Metrics
    price: float
    advantage: Advantage  # at that price
    most_throughput: float


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    """For a scenario that shows both SNRs. If a grid falls short, a finer one is tried."""
    require_solvable(scenario)
    moves, found = moves_of(scenario), None
    usable = finenesses(scenario, moves)[:4] + finenesses(scenario, moves, _SMALL)[4:]
    pairs = [pair for pair in (FINENESS[:2], FINENESS[2:4], FINENESS[3:]) if pair[1] in usable]
    with progress.work("Solving"), one_thread():
        for pair in pairs:
            if not (found and _is_near(found)):
                found = _on_grids(scenario, *pair, last=pair == pairs[-1]) or found
    if found is None:
        raise NotExact.because(
            "no policy was found that keeps max_delay and delivers anything: give a greater one"
        )
    return found


def _is_near(found: Optimum) -> bool:
    return found.metrics.throughput >= PROMISED * found.most_throughput


def _on_grids(scenario: Scenario, rough: float, fine: float, last: bool) -> Optimum | None:
    search = Search(scenario, rough)
    price = search.price()
    problem, first = search.problem, search.values_at(price)
    finer = problem._replace(grid=grid_of(scenario, fine))
    nodes = (link.nodes for link in finer.grid[:2])
    values = finer.best_values(price, problem.ahead_at(first, *nodes))
    margin = 2 * abs(values.most - first.most) + _LEAST_ERROR * problem.scale
    most = min(values.most + margin * (scenario.correlation > 0), search.ceiling)
    if (values.most < PROMISED * most and not last) or (fit := fitted(search, price)) is None:
        return None
    return Optimum(*fit, price, advantage_of(finer, values), max(most, fit[1].throughput))
