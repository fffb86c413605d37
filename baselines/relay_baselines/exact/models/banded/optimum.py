"""The optimum: by a theorem, on the lattice of fixed mode, or on a grid of the queue.

A grid is refined where the optimum goes. A smaller buffer stands in for a large or unlimited one.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relay_baselines.baseline import Baseline
from relay_baselines.exact.engine.model import Bound, Solution
from relay_baselines.exact.models.banded.calibration import lookahead_baseline, within_limits
from relay_baselines.exact.models.banded.evaluation import (
    NEGLIGIBLE,
    behaviour_of,
    unbounded_metrics,
)
from relay_baselines.exact.models.banded.grid import (
    QueueModel,
    queue_model,
    splittable,
    stand_in_size,
)
from relay_baselines.exact.models.banded.iteration import (
    GreedyPolicy,
    QueueMdp,
    QueueMixture,
    best_policy,
    constrained_optimum,
    delay_room,
    means_of,
    require_reachable_delay,
    saturated_dual,
    saturated_optimum,
    solved_again,
)
from relay_baselines.exact.models.banded.lookahead import table_rule
from relay_baselines.exact.models.banded.refinement import Errors, errors_of, follow, worst
from relay_baselines.exact.reading.readers import reader_of
from relay_baselines.exact.relay_model import (
    ON_EXACT_CHAIN,
    THEOREM,
    exact_baseline,
    require_independent_slots,
)
from relay_baselines.protocols import one_relay, unlimited_optimum
from relay_gym import Scenario
from relay_gym.channels.identity import law_of, per_scenario
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.policies.rules import RulePolicy

_MANY_STATES, _MANY_MOVES = 1500, 200_000  # then a part of the buffer is tried first
_SATURATED_MARGIN = 1e-4  # below the power budget, which covers the error of the quadrature

_ON_GRID = "Lagrange duality on a grid of the queue, plus an estimate of the grid's error"

# All are shares of the throughput.
_ROUGH, _FINE = 1e-4, 1e-5  # the tolerances of the first grid and of the last
_AIM = 2e-4  # for the grid's error
_HOLDING = 1e-4  # what holding a full buffer costs

_LEAST_ROOM = 1e-4  # the share by which the delay limit of a grid exceeds its least delay
_CLOSE_PANELS = 96
_MAX_GRIDS = 8
_MAX_MOVES = 1_500_000


class Optimum(NamedTuple):
    """A solution, with what `regret` and a larger buffer need to know of how it was found."""

    solution: Solution
    #: What was solved, and the best policy at the optimal prices; None for the theorems.
    mdp: QueueMdp | None = None
    greedy: GreedyPolicy | None = None
    at_top: float = 0.0  # the share of time in the buffer's top quarter


def require_solvable(scenario: Scenario) -> None:
    if not _is_the_papers_problem(scenario):
        require_independent_slots(scenario)
        require_reachable_delay(mdp_of(scenario, scenario.buffer_size))


def mdp_of(scenario: Scenario, size: float | None) -> QueueMdp:
    """The problem in a buffer of `size` bits, in mixed and power modes on its first grid."""
    model = queue_model(scenario, size or stand_in_size(scenario), blind=True, rough=True)
    mdp = QueueMdp(model, max(unlimited_optimum(scenario)[0].throughput, 1e-280))
    return mdp if model.on_lattice else dataclasses.replace(mdp, tolerance=_ROUGH)


def _is_the_papers_problem(scenario: Scenario) -> bool:
    return scenario.buffer_size is None and scenario.max_delay is None


@per_scenario
def optimum_of(scenario: Scenario) -> Optimum:
    if _is_the_papers_problem(scenario):
        return _by_theorem(scenario)
    require_independent_slots(scenario)
    mdp = mdp_of(scenario, scenario.buffer_size)
    require_reachable_delay(mdp)
    if mdp.model.on_lattice and scenario.buffer_size is not None:
        return _on_lattice(mdp)
    ceiling = Bound(mdp.scale, True, THEOREM)
    costly = mdp.model.states > _MANY_STATES or mdp.model.moves > _MANY_MOVES
    if scenario.buffer_size is None or costly:
        if scenario.mode == "power":
            free = optimum_of(scenario.replace(max_delay=None, buffer_size=None, initial_queue=0.0))
            ceiling = Bound(free.solution.upper_bound, free.solution.proved, free.solution.method)
        if result := _in_stand_in_buffer(scenario, ceiling):
            return result
    result = _on_grid(mdp, _grid_optimum(mdp))
    return _bounded(result, ceiling) if result.solution.upper_bound > ceiling.value else result


def _in_stand_in_buffer(scenario: Scenario, ceiling: Bound) -> Optimum | None:
    """Double a smaller buffer until it is no constraint. The policy never fills it any further."""
    on_lattice = scenario.mode == "fixed"
    size = stand_in_size(scenario)
    if not on_lattice:
        size = min(stand_in_size(scenario, 8), 64 * scenario.source_rate)
    rare, near = (NEGLIGIBLE, 1e-9) if on_lattice else (1e-6, 1e-3)
    while size < (scenario.buffer_size or math.inf) / 1.5:
        mdp = mdp_of(scenario, size)
        size *= 2
        if on_lattice:
            result = _on_lattice(mdp)
        else:
            rough = _grid_optimum(mdp)
            fits = rough.occupancy[mdp.model.top_quarter].sum() < rare / 10
            if not fits and means_of(rough).delivered < ceiling.value * (1 - near / 2):
                continue
            result = _on_grid(mdp, rough)
        best = result.solution
        if result.at_top < rare and best.upper_bound < ceiling.value * (1 - 1e-9):
            method = f"{best.method}, cut off at {size / 2:g} bits"
            return _bounded(result, Bound(best.upper_bound, False, method))
        if best.upper_bound >= ceiling.value * (1 - near):
            return _bounded(result, ceiling)
    return None


def _bounded(result: Optimum, bound: Bound) -> Optimum:
    value = max(bound.value, result.solution.metrics.throughput) * (1 + 1e-13)
    solution = dataclasses.replace(
        result.solution, upper_bound=value, proved=bound.proved, method=bound.method
    )
    return result._replace(solution=solution)


def _by_theorem(scenario: Scenario) -> Optimum:
    """Theorems 2, 7 and 8, or their linear program where the peak or the levels rule 8 out."""
    metrics, price = unlimited_optimum(scenario)
    try:
        paper = one_relay.BY_MODE[scenario.mode](scenario)
    except ValueError:
        pass
    else:
        if paper.theory() is None and not scenario.retransmit:
            # Theorem 2 silences the source by choosing the relay, which here discards a packet.
            paper = one_relay.optimal_fixed(scenario, coin=0.0)
            metrics = behaviour_of(paper, scenario).metrics
        policy = exact_baseline(paper)
        return Optimum(Solution(policy, metrics, metrics.throughput, 0.0, price, True, THEOREM))

    mdp = mdp_of(scenario, None)
    mixture = saturated_optimum(mdp, _SATURATED_MARGIN)
    offered = scenario.source_rate * law_of(scenario).source_success
    keeps_up = means_of(mixture).delivered > offered * (1 - 1e-6) > 0  # so a short queue will do
    if keeps_up and (result := _in_stand_in_buffer(scenario, Bound(offered, True, THEOREM))):
        return result
    ceiling = mdp.model.grid.levels[mdp.model.saturated]
    policy = lookahead_baseline(scenario, mdp.mixed_rule(mixture, ceiling))
    errors = mixture.mean(lambda greedy: greedy.errors)
    achieved = unbounded_metrics(scenario, means_of(mixture), errors)
    bound = min(greedy.bound for greedy in mixture.tried) * (1 + achieved.error)
    method = "Lagrange duality for a queue that never runs dry"
    return Optimum(Solution(policy, achieved, bound, 0.0, float(mixture.prices[1]), False, method))


def optimal_values(model: QueueModel, optimum: Optimum) -> tuple[QueueMdp, GreedyPolicy]:
    """A problem with the buffer of `model`, and a policy with its optimal values."""
    if optimum.mdp is None or optimum.greedy is None:
        mdp = QueueMdp(model, max(optimum.solution.metrics.throughput, 1e-280))
        return mdp, saturated_dual(mdp)
    if optimum.mdp.model.params.buffer_size == model.params.buffer_size:
        return optimum.mdp, optimum.greedy
    mdp = dataclasses.replace(optimum.mdp, model=model, holding_price=0.0)
    return mdp, best_policy(mdp, optimum.greedy.prices)


def _on_lattice(mdp: QueueMdp) -> Optimum:
    model, scenario = mdp.model, mdp.model.scenario
    start = 0.0 if scenario.buffer_size is None else scenario.initial_queue
    margins = np.zeros(2)
    starts: list[GreedyPolicy] = []
    for attempt in range(8):
        mixture = constrained_optimum(mdp, margins, starts)
        policy = _tabulated(mdp, mixture)
        behaviour = follow(reader_of(policy, scenario), model, start)
        if (metrics := behaviour.metrics).keeps_limits(scenario):
            break
        # The linear program's own tolerance can put the mixture a hair past the limit.
        margins[0] += (1.1 + attempt / 2) * metrics.excess(scenario)["delay"]
        starts = mixture.responses

    greedy = mixture.tried[-1]
    bound = min(greedy.bound, mdp.scale) * (1 + 1e-13)
    delay_price, power_price = mixture.prices.tolist()
    solution = Solution(policy, metrics, bound, delay_price, power_price, True, ON_EXACT_CHAIN)
    return Optimum(solution, mdp, greedy, behaviour.run.occupancy[model.top_quarter].sum())


def _tabulated(mdp: QueueMdp, mixture: QueueMixture) -> Baseline:
    """The mixture as a table, which is quicker to simulate."""
    scenario, grid, flags = mdp.model.scenario, mdp.model.grid, np.array([False, True])
    queue, source_up, relay_up = np.meshgrid(grid.levels, flags, flags, indexing="ij")
    seen = observations_of(scenario, source_up, relay_up, 0.0, queue).reshape(-1, 4)
    table = mdp.mixed_rule(mixture).choices(seen).relay
    return exact_baseline(RulePolicy(scenario, table_rule, (grid, table.reshape(queue.shape))))


def _grid_optimum(mdp: QueueMdp, starts: Sequence[GreedyPolicy] = ()) -> QueueMixture:
    """The optimum of one grid, under a delay limit that leaves the grid some room.

    A grid's least delay may lie above a limit that can be met. And at the least delay the price has
    no end, nor has the error that it multiplies. The bound of any price holds for the true limit.
    """
    margin = min(delay_room(mdp) - _LEAST_ROOM, 0.0)
    return constrained_optimum(mdp, np.array([margin, 0.0]), starts)


def _on_grid(mdp: QueueMdp, mixture: QueueMixture) -> Optimum:
    """Start from the `_grid_optimum`."""
    mdp, mixture, error = _on_fine_grid(mdp, mixture)
    # The error grows with the price of delay, so it does not cover the bound of a far higher one.
    covered = (greedy for greedy in mixture.tried if greedy.prices[0] <= 1.1 * mixture.prices[0])
    dual = min(covered, key=lambda greedy: greedy.bound)
    close = mdp
    if mdp.model.scenario.power_levels:  # a level may be best in a narrow range of r(i) only
        close = dataclasses.replace(mdp, model=mdp.model.with_panels(_CLOSE_PANELS))
        dual = best_policy(close, dual.prices, dual.values)
    greedy = best_policy(dataclasses.replace(close, holding_price=0.0), dual.prices, dual.values)
    bound = min(greedy.bound, dual.bound) + (error + 3 * _FINE) * mdp.scale
    delay_price, power_price = mixture.prices.tolist()
    mixture, policy, metrics, own_error, _ = within_limits(mdp, mixture)
    if metrics.throughput * (1 - own_error) <= bound:  # any more, and `solve` tells of it
        bound = max(bound, metrics.throughput * (1 + own_error))
    solution = Solution(policy, metrics, float(bound), delay_price, power_price, False, _ON_GRID)
    at_top = mixture.occupancy[mdp.model.top_quarter].sum()
    return Optimum(solution, mdp, greedy, at_top)


def _on_fine_grid(mdp: QueueMdp, mixture: QueueMixture) -> tuple[QueueMdp, QueueMixture, float]:
    """The problem on a grid that is fine enough, its optimum, and the relative error of that."""
    size = mdp.model.params.buffer_size
    errors = _errors(mdp, mixture)
    for _ in range(_MAX_GRIDS):
        model, error = mdp.model, float(errors.cells.sum())
        finer = model
        if error > _AIM and model.moves < _MAX_MOVES:
            finer = model.split(worst(errors.cells, _AIM) & splittable(model.grid))
        last = finer is model or error < 3 * _AIM
        if finer is model and mdp.tolerance == _FINE:
            break
        scale = max(means_of(mixture).delivered, 1e-280)
        tolerance = _FINE if last else min(mdp.tolerance, _ROUGH)
        mdp = QueueMdp(finer, scale, tolerance, _HOLDING * scale / size)
        mixture = _grid_optimum(mdp, solved_again(mdp, mixture, model))
        errors = _errors(mdp, mixture)
    return mdp, mixture, float(errors.total[0])


def _errors(mdp: QueueMdp, mixture: QueueMixture) -> Errors:
    """The relative errors of the mixture's reward. Those of the panels are summed."""
    cells, panels = np.zeros((mdp.model.states, 1)), np.zeros((1, 1))
    for greedy, weight in zip(mixture.policies, mixture.weights, strict=True):
        if greedy.is_response:
            decisions = mdp.decisions(greedy.prices, greedy.values)
            visits = greedy.occupancy * weight / max(means_of(mixture).delivered, 1e-280)
            reward = functools.partial(mdp.reward, prices=greedy.prices)
            found = errors_of(mdp.model, decisions, visits, reward, greedy.values[:, None])
            cells, panels = cells + found.cells, panels + found.panels.sum()
    return Errors(cells, panels)
