"""Look between the points of the grid for what a policy does there.

An estimate of the error sees only the points that were asked. It is blind to a choice that switches
and switches back between two of them, and to an outcome that hangs on rounding now and then.
"""

import numpy as np

from relay_baselines.exact.engine.errors import GRID_ACCURACY
from relay_baselines.exact.models.banded.chain.decisions import CLOSE_LOOK, Decisions, decide
from relay_baselines.exact.models.banded.chain.grid import cells_around
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.chain.moves import outcomes_of
from relay_baselines.exact.models.banded.scoring.behaviour import (
    Behaviour,
    follow,
    refined,
    sensitivities,
)
from relay_baselines.exact.reading.choices import Reader
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.support import Floats, Indices

_CHANNELS, _QUEUES = 10, 8192  # of the scan along the queue
_STATES, _PANELS = 16, 1021  # of the second quadrature, whose points are new
_DENSE_PANELS = 96, 256
_UNNOTICED = GRID_ACCURACY / 10
_JUMP = 0.25
_PACKETS = 64


def scrutinised(read: Reader, first: Behaviour, start: float | str, aim: float) -> Behaviour:
    """Like `refined`, with an error that covers what a closer look at queue and channel finds."""
    if first.model.on_lattice:
        return first
    if (model := _with_windows(read, first.model)) is not first.model:
        first = follow(read, model, start)
    first, overlooked = _with_enough_panels(read, first, start)
    behaviour = refined(read, first, start, aim, overlooked + _UNNOTICED)
    return behaviour.less_sure(_overlooked(read, behaviour, start))


def scrutinised_in_channel(
    read: Reader, first: Behaviour, start: float | str, aim: float
) -> Behaviour:
    """For a plan, whose power may rise for a narrow range of r(i) so that a packet fits again."""
    first, overlooked = _with_enough_panels(read, first, start)
    return refined(read, first, start, aim, overlooked).less_sure(overlooked)


def _with_enough_panels(
    read: Reader, behaviour: Behaviour, start: float | str
) -> tuple[Behaviour, float]:
    overlooked = _overlooked(read, behaviour, start)
    for count in _DENSE_PANELS:
        if overlooked > 3 * _UNNOTICED:
            behaviour = follow(read, behaviour.model.with_panels(count), start)
            overlooked = _overlooked(read, behaviour, start)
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


def _overlooked(read: Reader, behaviour: Behaviour, start: float | str) -> float:
    """How far a much finer quadrature in some typical states lies outside the estimated error."""
    model, rows = behaviour.model, behaviour.decisions
    visits, rewards, values = sensitivities(behaviour, start)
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
