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
    usable, found = finenesses(scenario, moves_of(scenario)), None
    with progress.work("Solving"), one_thread():
        for rough, fine in (FINENESS[:2], FINENESS[2:4]):
            if fine in usable and not (found and _is_near(found)):
                found = _on_grids(scenario, rough, fine) or found
    if found is None:
        raise NotExact.because(
            "no policy was found that keeps max_delay and delivers anything: give a greater one"
        )
    return found


def _is_near(found: Optimum) -> bool:
    return found.metrics.throughput >= PROMISED * found.most_throughput


def _on_grids(scenario: Scenario, rough: float, fine: float) -> Optimum | None:
    search = Search(scenario, rough)
    price = search.price()
    if (fit := fitted(search, price)) is None:
        return None
    progress.stage(1.0)
    problem, first = search.problem, search.values_at(price)
    finer = problem._replace(grid=grid_of(scenario, fine))
    nodes = (link.nodes for link in finer.grid[:2])
    values = finer.best_values(price, problem.ahead_at(first, *nodes))
    margin = 2 * abs(values.most - first.most) + _LEAST_ERROR * problem.scale
    most = min(values.most + margin * (scenario.correlation > 0), search.ceiling)
    return Optimum(*fit, price, advantage_of(finer, values), max(most, fit[1].throughput))
