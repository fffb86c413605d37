"""Ask a policy what it does in every state."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.errors import GRID_ACCURACY, NotExact
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.chain.roughness import Roughness
from relay_baselines.exact.reading.choices import Choices, Reader
from relay_gym.dynamics.one_relay.spaces import observations_of
from relay_gym.support import Flags, Floats, Indices

#: A `tolerance` whose error is negligible beside a grid's.
CLOSE_LOOK = GRID_ACCURACY / 1000
# A panel is halved while a choice bends within it, so many times at most.
_DEPTH = 21
_MOST_ON_LATTICE, _MOST_GROWTH = 5_000_000, 4  # new panels: in all, and for each first one


class Decisions(NamedTuple):
    """A row for each panel at each queue length: its `Panels`, and the `Choices` at its 3 points.

    The masses of one queue length sum to 1. A row that was split passes its `origin` on.
    """

    origin: Indices
    queue: Floats
    segment: Indices
    source_up: Flags
    relay_up: Flags
    capacity: Floats
    mass: Floats
    relay: Floats
    powers: Floats
    shares: Floats

    def rows(self, which: Flags) -> "Decisions":
        index = np.flatnonzero(which)
        return Decisions._make(column.take(index, axis=0) for column in self)


def joined(parts: Iterable[Decisions]) -> Decisions:
    return Decisions(*map(np.concatenate, zip(*parts, strict=True)))


def decide(
    read: Reader, model: QueueModel, tolerance: float, levels: Floats | None = None
) -> Decisions:
    """The policy's choices at the queue `levels`, by default the model's, for every channel.

    On a grid, a panel may misjudge what a queue length moves or spends by the share `tolerance`.
    """
    levels = model.grid.levels if levels is None else levels
    panels, count = model.panels, len(levels)
    # Neighbouring panels share an end, which is asked once.
    points = np.stack(np.broadcast_arrays(panels.segment[:, None], panels.capacity), axis=2)
    _, first, place = np.unique(points.reshape(-1, 2), True, True, axis=0)
    flags = panels.source_up[first // 3], panels.relay_up[first // 3]
    seen = observations_of(model.scenario, *flags, panels.capacity.ravel()[first], levels[:, None])
    asked = np.add.outer(len(first) * np.arange(count), place.ravel()).reshape(-1, 3)
    columns = [
        np.repeat(np.arange(count), len(panels.mass)),
        np.repeat(levels, len(panels.mass)),
        *(np.tile(column, (count, 1) if column.ndim > 1 else count) for column in panels),
        *(column[asked] for column in read(seen.reshape(-1, 4))),
    ]
    return _resolved(read, model, Decisions._make(columns), tolerance)


def decide_again(read: Reader, model: QueueModel, others: Decisions, tolerance: float) -> Decisions:
    """The policy's choices in the panels of `others`, whose row numbers are their `origin`."""
    choices = _ask(read, model, others, others.capacity)
    decisions = others._replace(origin=np.arange(len(others.queue)), **choices._asdict())
    return _resolved(read, model, decisions, tolerance)


def halved(read: Reader, model: QueueModel, decisions: Decisions) -> Decisions:
    """Each panel cut in two, with the policy asked at the new middles."""
    capacity = (decisions.capacity[:, :2] + decisions.capacity[:, 1:]) / 2
    middles = {"capacity": capacity, **_ask(read, model, decisions, capacity)._asdict()}
    columns = {}
    for name, column in decisions._asdict().items():
        if name in middles:
            points = np.stack([column[:, :2], middles[name], column[:, 1:]], axis=2)
            columns[name] = points.reshape(-1, *column.shape[1:])
        else:
            columns[name] = np.repeat(column, 2, axis=0)
    halves = Decisions(**columns)
    halves.mass[:] /= 2  # which is all that a panel of no width needs
    wide = np.repeat(decisions.capacity[:, 0] < decisions.capacity[:, 2], 2)
    for index, segment in enumerate(model.segments):
        if (own := wide & (halves.segment == index)).any():
            halves.mass[own] = segment.quarters(*halves.capacity[own, ::2].T)
    return halves


def _ask(read: Reader, model: QueueModel, rows: Decisions, capacity: Floats) -> Choices:
    flags = rows.source_up[:, None], rows.relay_up[:, None]
    seen = observations_of(model.scenario, *flags, capacity, rows.queue[:, None])
    answer = read(seen.reshape(-1, 4))
    return Choices(*(column.reshape(*capacity.shape, *column.shape[1:]) for column in answer))


def _resolved(read: Reader, model: QueueModel, decisions: Decisions, tolerance: float) -> Decisions:
    """Halve the panels in which the choice bends, which finds each threshold on r(i)."""
    done, is_rough = [], Roughness(model, decisions, tolerance)
    room = _MOST_ON_LATTICE if model.on_lattice else _MOST_GROWTH * len(decisions.queue) + 2000
    for _ in range(_DEPTH):
        rough = is_rough(decisions)
        room -= int(rough.sum())
        if room < 0 and model.on_lattice:
            raise NotExact.because("the policy's choice changes too often with r(i) to follow it")
        if room < 0 or not rough.any():  # on a grid, the estimate of the error sees what is left
            break
        done.append(decisions.rows(~rough))
        decisions = halved(read, model, decisions.rows(rough))
    return joined([*done, decisions])
