"""Ask a memoryless policy what it does in each cell of the grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from relay_baselines.baseline import BOTH_SNRS
from relay_baselines.exact.models.correlated.links import Grid
from relay_gym import Scenario
from relay_gym.dynamics import dynamics_of
from relay_gym.support import LN2, Floats, Observations, progress

#: For observations with both SNRs, a row for each figure. The first is the odds of the relay.
Ask = Callable[[Observations], Floats]

_GOLDEN = (5**0.5 - 1) / 2
_BATCH = 1 << 18
_UNSEEN, _UNVISITED = 0.02, 1e-3  # what a cell counts for that looks even, or looks unused


def observations_at(scenario: Scenario, source: Floats, relay: Floats, queues: Any) -> Observations:
    """Of slots with these SNRs."""
    dynamics = dynamics_of(scenario.replace(outdated_csi=False))
    seen = np.empty((len(source), *dynamics.observation_space.shape), np.float32)
    dynamics.show_fading(dynamics.params, (source, relay, np.log1p(relay) / LN2), seen.T)
    dynamics.show_state(dynamics.params, (queues,), seen.T)
    return seen


class Questions:
    """Each answer is an array by figure and level, and on the grid."""

    def __init__(self, ask: Ask, scenario: Scenario, levels: Floats, grid: Grid) -> None:
        self._ask, self._levels, self._grid = ask, levels, grid
        self._scenario = scenario.replace(**BOTH_SNRS)
        self._shape = len(levels), *grid.shape

    def by_link_state(self) -> Floats:
        """For a policy that looks at no SNR."""
        level, *ups = np.indices((len(self._levels), 2, 2)).reshape(3, -1)
        cells = [up * down for up, down in zip(ups, self._grid.downs, strict=True)]
        answers = self._asked(level, cells, [np.full(len(level), 0.5)] * 2)
        return self._grid.spread(answers.reshape(len(answers), -1, 2, 2))

    def in_the_middles(self) -> Floats:
        level, *cells = np.indices(self._shape).reshape(3, -1)
        answers = self._asked(level, cells, [np.full(len(level), 0.5)] * 2)
        return answers.reshape(-1, *self._shape)

    def throughout(self, middles: Floats, visits: Floats, points: float, seed: int) -> Floats:
        """The means over the cells, from a shifted lattice of points in each.

        Most go where many choices are made, and where the choice changes from cell to cell. The
        odds are then recentred on the nodes, and beside a sharp edge lie a little outside 0 to 1.
        """
        change = maximum_filter(middles[0], (1, 3, 3)) - minimum_filter(middles[0], (1, 3, 3))
        visits = visits + _UNVISITED * self._grid.weights / len(visits)
        need = (visits * (change + _UNSEEN)).ravel() ** (2 / 3)
        counts = (need * (points / need.sum())).astype(np.int64)
        (places,) = np.nonzero(counts > 1)
        counts, shifts = counts[places], np.random.default_rng(seed).random((2, len(places)))
        owner, firsts = np.repeat(np.arange(len(places)), counts), counts.cumsum() - counts
        rank = np.arange(len(owner)) - firsts[owner]
        shares = [
            (rank * _GOLDEN + shifts[0, owner]) % 1,
            (rank + shifts[1, owner]) / counts[owner],
        ]
        level, *cells = np.unravel_index(places[owner], self._shape)
        answers = self._asked(level, cells, shares)

        def on_grid(values: Floats, elsewhere: Floats) -> Floats:
            found = elsewhere.reshape(len(values), -1).copy()
            found[:, places] = np.add.reduceat(values, firsts, 1) / counts
            return found.reshape(elsewhere.shape)

        means = on_grid(answers, middles)
        centred = answers[0] - means[0].ravel()[places][owner]
        leans = on_grid(centred * (np.array(shares) - 0.5), np.zeros((2, *self._shape)))
        source, relay, _ = self._grid
        across = source.recentring(means[0].swapaxes(1, 2), leans[0].swapaxes(1, 2)).swapaxes(1, 2)
        means[0] += across + relay.recentring(means[0], leans[1])
        return means

    def _asked(self, level: Any, cells: Any, shares: Any) -> Floats:
        source, relay = (
            link.snrs(link.within(cell, share), link.is_up[cell])
            for link, cell, share in zip(self._grid[:2], cells, shares, strict=True)
        )
        seen, answers = observations_at(self._scenario, source, relay, self._levels[level]), []
        for first in range(0, len(seen), _BATCH):
            answers.append(self._ask(seen[first : first + _BATCH]))
            progress.pulse()
        return np.hstack(answers)
