"""A potential of the state after a slot, learned from sampled slots by least squares.

It is the value of the queues once a choice is made, before the next fading is drawn. A reward plus
the change of that value judges a choice without the luck of any later slot.
"""

from typing import NamedTuple

import numpy as np

from relay_agents.extras import train_extra
from relay_agents.training.scales import Scales
from relay_agents.training.tables import Cells, Tables
from relay_gym import Scenario
from relay_gym.support import Floats, Indices
from relay_gym.support.compiler import lazily_compiled

with train_extra():
    import torch

#: What is learned: a potential for each, so that new prices need no new fit.
COLUMNS = ("delivered", "queue", "power")

# In batches.
_MEMORY = 16
# In slots. Without a delay limit the queue wanders over the whole buffer.
_HORIZON, _HORIZON_UNDER_A_DELAY_LIMIT = 5000, 1000


class Batch(NamedTuple):
    """Slots that led from one state to the next. `paid` has a row of the `COLUMNS` for each."""

    before: Cells
    after: Cells
    paid: Floats


class Potential:
    """Least-squares temporal differences, which forget old policies.

    Attributes:
        values: A row of the `COLUMNS` for each cell of `tables`.
    """

    def __init__(self, scenario: Scenario, scales: Scales) -> None:
        self.tables = Tables(scenario, scales)
        size = self.tables.size
        self.values = np.zeros((size, len(COLUMNS)))
        limited = scenario.max_delay is not None
        self._discount = 1 - 1 / (_HORIZON_UNDER_A_DELAY_LIMIT if limited else _HORIZON)
        self._roughness = self.tables.roughness()
        self._flows = np.zeros((size, size))
        self._paid, self._visits = np.zeros_like(self.values), np.zeros(size)
        self._means = np.zeros(len(COLUMNS))
        self._batches = 0

    def learn(self, batch: Batch) -> Floats:
        """Returns what each slot paid, plus the change of the potential as it was known before.

        The mean of that is the long-run mean of the policy that played, even while the queues are
        still on their way from where an earlier policy left them.
        """
        settled = batch.paid + batch.after.read(self.values) - batch.before.read(self.values)
        self._batches += 1
        self._means += (settled.mean(axis=0) - self._means) / min(self._batches, _MEMORY)
        sums = self._flows, self._paid, self._visits
        for each in sums:
            each *= 1 - 1 / _MEMORY
        _add(*sums, *batch.before, *batch.after, batch.paid, self._discount)
        if self._batches % max(1, self.tables.size // 100) == 0:
            # PyTorch is held to one thread during training, and numpy is not.
            self.values = torch.linalg.solve(
                torch.from_numpy(self._flows + self._roughness),
                torch.from_numpy(self._paid - np.outer(self._visits, self._means)),
            ).numpy()
        return np.asarray(settled)


@lazily_compiled
def _add(
    flows: Floats,
    totals: Floats,
    visits: Floats,
    before: Indices,
    before_weights: Floats,
    after: Indices,
    after_weights: Floats,
    paid: Floats,
    discount: float,
) -> None:
    for slot in range(len(paid)):
        for one in range(before.shape[1]):
            cell, weight = before[slot, one], before_weights[slot, one]
            visits[cell] += weight
            for column in range(paid.shape[1]):
                totals[cell, column] += weight * paid[slot, column]
            for other in range(before.shape[1]):
                flows[cell, before[slot, other]] += weight * before_weights[slot, other]
                flows[cell, after[slot, other]] -= weight * discount * after_weights[slot, other]
