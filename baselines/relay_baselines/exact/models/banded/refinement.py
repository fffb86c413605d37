"""Follow a policy in a finite buffer, on a grid that is refined where its error arises.

If V solves the true chain's equations for some reward, the grid's error in that reward's mean is
exactly the mean, over the grid's slots, of what interpolation and quadrature get wrong in V. The
grid's own V stands in for the true one. Each cell and each panel is compared with itself without
its middle, which overstates a smooth error several times and covers a jump. No errors cancel.

That estimate sees only the points that were asked. It is blind to a choice that switches and
switches back between two of them, and to an outcome that hangs on rounding now and then. So a
*refinement check* looks between the points.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.chains import LongRun, long_run
from relay_baselines.exact.engine.linear import Equations
from relay_baselines.exact.engine.model import GRID_ACCURACY
from relay_baselines.exact.models.banded.grid import MAX_BAND, QueueModel, cells_around
from relay_baselines.exact.models.banded.transitions import (
    CLOSE_LOOK,
    Chain,
    Decisions,
    chain_of,
    decide,
    halved,
    joined,
    outcomes_of,
)
from relay_baselines.exact.reading.choices import Reader
from relay_baselines.exact.relay_model import LEAST_ERROR, RULE_ACCURACY
from relay_gym import Metrics
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.metrics import Means, metrics_of
from relay_gym.support import Flags, Floats, Indices

Rewards = Callable[[Means], Floats]

_NEGLIGIBLE_VISITS = 1e-9  # of the most visited state but the empty buffer
_LEFT_FOR_LATER = 0.1  # of the error, in one round of refinement

_FIRST_TOLERANCE = 2e-5
_MAX_ROUNDS = 60
_FEW_CELLS = 8
_MAX_WORK = 20_000_000
_COMFORTABLE_WORK = 3_000_000  # past this, `GRID_ACCURACY` will do for a rule too

_CHANNELS, _QUEUES = 10, 8192  # of the scan along the queue
_STATES, _PANELS = 16, 1021  # of the second quadrature, whose points are new
_DENSE_PANELS = 96, 256
_UNNOTICED = GRID_ACCURACY / 10
_JUMP = 0.25
_PACKETS = 64


class Errors(NamedTuple):
    """A column for each reward."""

    cells: Floats  # a row for each state, of which the middles of the cells count
    panels: Floats  # a row for each row of the decisions

    @property
    def total(self) -> Floats:
        return np.asarray(self.cells.sum(axis=0) + self.panels.sum(axis=0))


def errors_of(
    model: QueueModel, decisions: Decisions, visits: Floats, rewards: Rewards, values: Floats
) -> Errors:
    """The errors in the means of some `rewards`, each a column with a column of `values`."""
    weights = visits[np.searchsorted(model.grid.levels, decisions.queue)]
    counted = weights > _NEGLIGIBLE_VISITS * visits[1:].max()
    rows, weights = decisions.rows(counted), weights[counted]
    fine = outcomes_of(model, rows, values, weights)
    coarse = outcomes_of(model, rows, values, coarse=True)
    panels = np.zeros((len(counted), values.shape[1]))
    difference = np.reshape(rewards(fine.means) - rewards(coarse.means), fine.change.shape)
    difference += fine.change - coarse.change
    panels[counted] = weights[:, None] * np.abs(difference)

    cells, middle = np.zeros_like(values), np.flatnonzero(model.grid.middles)
    bend = values[middle] - (values[middle - 1] + values[middle + 1]) / 2
    cells[middle] = np.abs(bend) * (fine.between[middle - 1] + fine.between[middle])[:, None]
    return Errors(cells, panels)


def worst(errors: Floats, allowed: float) -> Flags:
    """The rows of `errors` to halve, on the way to a sum of `allowed` in each column."""
    total = errors.sum(axis=0).max()
    marked = np.zeros(len(errors), bool)
    if total > allowed:
        order = np.argsort(errors.max(axis=1))
        spared = max(allowed / 2, _LEFT_FOR_LATER * total)
        marked[order] = (errors[order].cumsum(axis=0) > spared).any(axis=1)
    return marked


class Behaviour(NamedTuple):
    model: QueueModel
    start: float | str  # a value of `initial_queue`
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
Refiner = Callable[[Reader, Behaviour, float], Behaviour]


def follow(
    read: Reader, model: QueueModel, start: float | str, tolerance: float = _FIRST_TOLERANCE
) -> Behaviour:
    """The behaviour on the model as it is. On a grid, its error is not known until `refined`."""
    return _behaviour(model, decide(read, model, tolerance), start)


def refined(read: Reader, behaviour: Behaviour, aim: float, spent: float = 0.0) -> Behaviour:
    """The behaviour on a grid that is refined until its error is below `aim`, if that can be.

    `spent` is an error from elsewhere, for which to leave room.
    """
    if behaviour.model.on_lattice:
        return behaviour
    tolerance, work, previous, packets = _FIRST_TOLERANCE, 0, math.inf, 1
    for rounds in range(_MAX_ROUNDS + 1):
        behaviour, errors = _assessed(behaviour)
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
        behaviour = _behaviour(finer, joined(parts), behaviour.start)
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


def _behaviour(model: QueueModel, decisions: Decisions, start: float | str) -> Behaviour:
    chain = chain_of(model, decisions)
    run = long_run(chain.moves, model.start(start), "the queue")
    metrics = metrics_of(model.scenario, chain.means.under(run.occupancy))

    params = model.params
    full = model.grid.levels + params.source_rate > params.buffer_size + params.tolerance
    dead = [states for states in run.classes if not chain.means.delivered[states].any()]
    stuck = sum(run.occupancy[states].sum() for states in dead if full[states].all())
    if stuck > 0:
        metrics = dataclasses.replace(metrics, stuck=float(stuck), delay=math.inf)
    if not model.on_lattice:
        metrics = dataclasses.replace(metrics, error=math.inf)
    return Behaviour(model, start, decisions, chain, run, metrics)


def _sensitivities(behaviour: Behaviour) -> tuple[Floats, Rewards, Floats]:
    """What `errors_of` needs to tell the relative errors of throughput, delay and power."""
    model, start, _, chain, run, metrics, *_ = behaviour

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
        visits = np.maximum(visits, discount * equations.visits(model.start(start)))
    return visits, rewards, values


def _assessed(behaviour: Behaviour) -> tuple[Behaviour, Errors]:
    errors = errors_of(behaviour.model, behaviour.decisions, *_sensitivities(behaviour))
    total = np.nan_to_num(errors.total, nan=np.inf) + LEAST_ERROR
    metrics = dataclasses.replace(behaviour.metrics, error=float(total.max()))
    return behaviour._replace(metrics=metrics, errors=total), errors


def checked_throughout(read: Reader, first: Behaviour, aim: float) -> Behaviour:
    """Like `refined`, with an error that covers what a closer look at queue and channel finds."""
    if first.model.on_lattice:
        return first
    if (model := _with_windows(read, first.model)) is not first.model:
        first = follow(read, model, first.start)
    first, overlooked = _with_enough_panels(read, first)
    behaviour = refined(read, first, aim, overlooked + _UNNOTICED)
    return behaviour.less_sure(_overlooked(read, behaviour))


def checked_in_channel(read: Reader, first: Behaviour, aim: float) -> Behaviour:
    """For a `Lookahead`, whose power may rise in a narrow range of r(i) so that a packet fits."""
    first, overlooked = _with_enough_panels(read, first)
    return refined(read, first, aim, overlooked).less_sure(overlooked)


def _with_enough_panels(read: Reader, behaviour: Behaviour) -> tuple[Behaviour, float]:
    overlooked = _overlooked(read, behaviour)
    for count in _DENSE_PANELS:
        if overlooked > 3 * _UNNOTICED:
            behaviour = follow(read, behaviour.model.with_panels(count), behaviour.start)
            overlooked = _overlooked(read, behaviour)
    return behaviour, overlooked


def _with_windows(read: Reader, model: QueueModel) -> QueueModel:
    """The model with a state in each range of queue lengths that has a choice of its own."""
    panels, step = model.panels, model.params.buffer_size / _QUEUES
    queues = step * (np.arange(_QUEUES) + 1 / np.e)
    rows = np.unique(_spread(panels.mass.sum(axis=1), _CHANNELS))[:, None]
    channels = panels.source_up[rows], panels.relay_up[rows], panels.capacity[rows, 1]
    relay, powers, shares = read(observations_of(model.scenario, *channels, queues).reshape(-1, 4))
    choices = relay * (1 + (powers * shares).sum(axis=1) / model.scenario.power_budget)
    channel, before = np.nonzero(np.abs(np.diff(choices.reshape(len(rows), -1))) > _JUMP)
    paired = channel[1:] == channel[:-1]
    low, high = queues[before[:-1][paired] + 1], queues[before[1:][paired]] + step / 8
    # Arrivals lead into such a range from each range that lies whole packets below it.
    shifts = np.arange(0.0, model.params.buffer_size, model.params.source_rate)[:_PACKETS]
    low, high = (np.subtract.outer(ends, shifts).ravel() for ends in (low, high))
    while True:
        levels = model.grid.levels
        missed = (levels[np.searchsorted(levels, low)] > high) & (low > 0)
        cells = cells_around(model.grid, low[missed])
        if not cells.any() or model.states > _QUEUES / 2:
            return model
        model = model.split(cells)


def _overlooked(read: Reader, behaviour: Behaviour) -> float:
    """How far a much finer quadrature in some typical states lies outside the estimated error."""
    model, rows = behaviour.model, behaviour.decisions
    visits, rewards, values = _sensitivities(behaviour)
    # The empty buffer may take nearly all the time, and has the least to decide.
    drawn = _spread(np.append(min(visits[0], visits[1:].sum() / _STATES), visits[1:]), _STATES)
    states, counts = np.unique(drawn, return_counts=True)
    weights = np.where(states > 0, counts * visits[1:].sum() / _STATES, visits[0])
    levels = model.grid.levels[states]

    def worth(decisions: Decisions, coarse: bool = False) -> Floats:
        means, change, _ = outcomes_of(model, decisions, values, coarse=coarse)
        return np.asarray(rewards(means) + change)

    def by_state(decisions: Decisions, amounts: Floats) -> Floats:
        return np.asarray(np.equal.outer(levels, decisions.queue) @ amounts)

    rows = rows.rows(np.isin(rows.queue, levels))
    closer = decide(read, model.with_panels(_PANELS), CLOSE_LOOK, levels)
    scored = worth(rows)
    found = np.abs(by_state(closer, worth(closer)) - by_state(rows, scored))
    estimated = by_state(rows, np.abs(scored - worth(rows, coarse=True)))
    return 2 * float((weights @ np.maximum(found - estimated, 0.0)).max())


def _spread(weights: Floats, count: int) -> Indices:
    """So many indices, each about as often as its weight."""
    return np.searchsorted(weights.cumsum(), weights.sum() * (np.arange(count) + 0.5) / count)
