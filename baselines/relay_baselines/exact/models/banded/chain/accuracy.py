"""Estimate the error of a result on a grid, and refine the grid where that error arises.

If V solves the true chain's equations for some reward, the grid's error in that reward's mean is
exactly the mean, over the grid's slots, of what interpolation and quadrature get wrong in V. The
grid's own V stands in for the true one. Each cell and each panel is compared with itself without
its middle, which overstates a smooth error several times and covers a jump. No errors cancel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_baselines.exact.models.banded.chain.decisions import Decisions
from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_baselines.exact.models.banded.chain.moves import outcomes_of
from relay_gym.metrics import Means
from relay_gym.support import Flags, Floats

Rewards = Callable[[Means], Any]

_NEGLIGIBLE_VISITS = 1e-9  # of the most visited state but the empty buffer
_LEFT_FOR_LATER = 0.1  # of the error, in one round of refinement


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
