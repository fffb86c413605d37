"""A declared system in the open."""

import contextlib
import math

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.exact.models.table.model import OnTable
from relay_baselines.exact.opened.factors import Factors, OpenModel, Words, tie_within
from relay_gym.declared.branches import TooLarge
from relay_gym.declared.listing import count_conditions, listed
from relay_gym.support import Floats


class OpenSystem(OpenModel):
    def __init__(self, model: OnTable) -> None:
        hides = model.problem.layout.hidden
        self._model = OnTable(model.problem.replace(hidden=())) if hides else model
        self._layout = self._model.problem.layout
        self.observation_names = self._layout.observation_names

    def size(self, most_states: float) -> tuple[float, float, int]:
        layout = self._layout
        states, conditions = math.prod(layout.sizes(layout.kept)), count_conditions(layout)
        if conditions <= most_states < states * conditions:
            with contextlib.suppress(TooLarge):
                states = len(listed(layout, briefly=True).codes)
        return min(states, 1e300), min(conditions, 1e300), len(layout.actions)

    def factors(self) -> Factors:
        dynamics, process, objective = (
            self._model.dynamics,
            self._model.process,
            self._layout.objective,
        )
        means = dict(zip(dynamics.names, process.means.T, strict=True))
        return Factors(
            of_states=dynamics.of_states,
            of_conditions=dynamics.of_conditions,
            start=process.start,
            chances=process.chances,
            case=process.case.T,
            moves=process.moves,
            rewards=objective.sign * means[objective.measure],
            costs={name: limit.cost(means) for name, limit in self._layout.limits.items()},
        )

    def words(self) -> Words:
        parts = (x if isinstance(x, tuple) and x else [x] for x in self._layout.actions)
        names = [" ".join(map(str, each)) for each in parts]
        return Words([names] * len(self._model.process.chances))

    def advantages(self, observations: ArrayLike) -> Floats:
        process, values = self._model.process, self._model.optimum.values
        states, conditions = self._model.dynamics.finder(self._layout.levels_in(observations))
        of_rows = process.action_values(values.rewards, values.values)
        worth = of_rows[process.case[:, conditions], states]
        if values.barred is not None:  # such a choice lowers the reward of every later slot
            worth[values.barred[:, conditions, states]] = -np.inf
        return np.asarray((worth - worth.max(axis=0)).T)

    def tie(self) -> float | None:
        values = self._model.optimum.values
        return tie_within(10 * values.tie, abs(values.gain))
