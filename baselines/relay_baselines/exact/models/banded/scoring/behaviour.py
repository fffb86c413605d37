"""What a policy does in a finite buffer, and where that leads."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.errors import GRID_ACCURACY, LEAST_ERROR, RULE_ACCURACY
from relay_baselines.exact.engine.markov import Equations, LongRun, long_run
from relay_baselines.exact.models.banded.chain.accuracy import Errors, Rewards, errors_of, worst
from relay_baselines.exact.models.banded.chain.decisions import Decisions, decide, halved, joined
from relay_baselines.exact.models.banded.chain.grid import MAX_BAND, cells_around
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.chain.moves import Chain, chain_of
from relay_baselines.exact.reading.choices import Reader
from relay_gym import Metrics
from relay_gym.metrics import Means, metrics_of
from relay_gym.support import Floats

_FIRST_TOLERANCE = 2e-5
_MAX_ROUNDS = 60
_FEW_CELLS = 8
_MAX_WORK = 20_000_000
_COMFORTABLE_WORK = 3_000_000  # past this, `GRID_ACCURACY` will do for a rule too


class Behaviour(NamedTuple):
    model: QueueModel
    decisions: Decisions
    chain: Chain
    run: LongRun
    metrics: Metrics
    #: On a grid, the errors of throughput, delay and power. `metrics.error` is the largest.
    errors: Floats = np.zeros(3)
    #: What refining it took.
    work: int = 0

    def less_sure(self, error: float) -> "Behaviour":
        metrics = dataclasses.replace(self.metrics, error=self.metrics.error + error)
        return self._replace(metrics=metrics, errors=self.errors + error)


#: Takes what `refined` takes, and does as it does.
Refiner = Callable[[Reader, Behaviour, float | str, float], Behaviour]


class Sensitivity(NamedTuple):
    """Three rewards, whose errors are the relative ones of throughput, delay and power."""

    visits: Floats
    rewards: Rewards
    values: Floats


def follow(
    read: Reader, model: QueueModel, initial_queue: float | str, tolerance: float = _FIRST_TOLERANCE
) -> Behaviour:
    """The behaviour on the model as it is. On a grid, its error is not known until `refined`."""
    return _behaviour(model, decide(read, model, tolerance), initial_queue)


def refined(
    read: Reader, behaviour: Behaviour, initial_queue: float | str, aim: float, spent: float = 0.0
) -> Behaviour:
    """The behaviour on a grid that is refined until its error is below `aim`, if that can be.

    `spent` is an error from elsewhere, for which to leave room.
    """
    if behaviour.model.on_lattice:
        return behaviour
    tolerance, work, previous, packets = _FIRST_TOLERANCE, 0, math.inf, 1
    for rounds in range(_MAX_ROUNDS + 1):
        behaviour, errors = _assessed(behaviour, initial_queue)
        model, decisions, error = behaviour.model, behaviour.decisions, behaviour.metrics.error
        work += _work(model, decisions)
        enough = GRID_ACCURACY if aim == RULE_ACCURACY and work > _COMFORTABLE_WORK else aim
        enough -= min(spent, enough / 2)
        if error <= enough or rounds == _MAX_ROUNDS or work > _MAX_WORK:
            break
        # Rough panels make the values jitter, which finer cells cannot mend. So those wait.
        rough = errors.panels.sum(axis=0).max()
        panels = worst(errors.panels, enough / 2)
        allowed = 1.5 * rough if panels.any() else enough / 2
        middles = model.grid.levels[worst(errors.cells, allowed)]
        # Arrivals carry an error on to the first coarser cell, so it may only move up by a packet.
        creeps = error > 0.97 * previous and 0 < len(middles) < _FEW_CELLS
        packets, previous = 2 * packets if creeps else 1, error
        shifts = model.params.source_rate * np.arange(min(packets, _FEW_CELLS**2))
        cells = cells_around(model.grid, np.add.outer(shifts, middles).ravel())
        if panels.any():
            tolerance = max(tolerance / 2, _FIRST_TOLERANCE / 16)
        finer = model.split(cells)
        too_large = _work(finer, decisions) > _MAX_WORK / 2 or finer.moves > 2 * MAX_BAND
        if too_large or not (cells.any() or panels.any()):
            break
        parts = [decisions.rows(~panels)]
        if panels.any():
            parts.append(halved(read, model, decisions.rows(panels)))
        if cells.any():
            new = np.setdiff1d(finer.grid.levels, model.grid.levels)
            parts.append(decide(read, model, tolerance, new))
        behaviour = _behaviour(finer, joined(parts), initial_queue)
    return behaviour._replace(work=work)


def _work(model: QueueModel, decisions: Decisions) -> int:
    """What a round takes, in units of one choice in one panel: to ask, to sweep, and to solve."""
    down, up = model.reach
    choices = 1 + decisions.powers.shape[2]
    return (len(decisions.queue) + model.moves // 40) * choices + model.states * down * up // 10**4


def error_within_reach(behaviour: Behaviour) -> float:
    """About where `refined` would end for `RULE_ACCURACY`, if twice the work halves the error."""
    affordable = behaviour.metrics.error * behaviour.work / _COMFORTABLE_WORK
    return max(RULE_ACCURACY, min(affordable, GRID_ACCURACY))


def _behaviour(model: QueueModel, decisions: Decisions, initial_queue: float | str) -> Behaviour:
    chain = chain_of(model, decisions)
    run = long_run(chain.moves, model.start(initial_queue))
    metrics = metrics_of(model.scenario, chain.means.under(run.occupancy))

    params = model.params
    full = model.grid.levels + params.source_rate > params.buffer_size + params.tolerance
    dead = [states for states in run.classes if not chain.means.delivered[states].any()]
    stuck = sum(run.occupancy[states].sum() for states in dead if full[states].all())
    if stuck > 0:
        metrics = dataclasses.replace(metrics, stuck=float(stuck), delay=math.inf)
    if not model.on_lattice:
        metrics = dataclasses.replace(metrics, error=math.inf)
    return Behaviour(model, decisions, chain, run, metrics)


def sensitivities(behaviour: Behaviour, initial_queue: float | str) -> Sensitivity:
    model, _, chain, run, metrics, *_ = behaviour

    def share(amounts: Floats, mean: float) -> Floats:
        return amounts / mean if mean > 1e-250 else 0.0 * amounts

    def rewards(means: Means) -> Floats:
        delivered = share(means.delivered, metrics.throughput)
        waiting = share(means.queue, metrics.mean_queue) - delivered
        finite = metrics.delay < math.inf
        return np.stack([delivered, waiting * finite, share(means.power, metrics.power)], axis=1)

    discount = model.discount(metrics.throughput)
    equations = Equations(chain.moves, discount, int(run.occupancy.argmax()))
    values = np.stack([equations.solve(each)[1] for each in rewards(chain.means).T], axis=1)
    visits = run.occupancy
    if len(run.classes) > 1:  # then the way there counts too
        visits = np.maximum(visits, discount * equations.visits(model.start(initial_queue)))
    return Sensitivity(visits, rewards, values)


def _assessed(behaviour: Behaviour, initial_queue: float | str) -> tuple[Behaviour, Errors]:
    sensitivity = sensitivities(behaviour, initial_queue)
    errors = errors_of(behaviour.model, behaviour.decisions, *sensitivity)
    total = np.nan_to_num(errors.total, nan=np.inf) + LEAST_ERROR
    metrics = dataclasses.replace(behaviour.metrics, error=float(total.max()))
    return behaviour._replace(metrics=metrics, errors=total), errors
