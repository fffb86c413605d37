"""A declared system in the open."""

import contextlib
import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from relay_baselines.exact.models.table.model import OnTable
from relay_baselines.exact.opened.factors import Factors, OpenModel, Words, tie_within
from relay_gym.declared.branches import TooLarge
from relay_gym.declared.dynamics import Tabled
from relay_gym.declared.layout import Layout
from relay_gym.declared.listing import count_conditions, listed
from relay_gym.support import Flags, Floats


class OpenSystem(OpenModel):
    def __init__(self, model: OnTable) -> None:
        self._model, self._layout = model, model.problem.layout
        if self._layout.hidden:  # the table stays that of the model, whatever has changed since
            self._layout = Layout(model.scenario.replace(hidden=()))
        self.observation_names = self._layout.observation_names

    @functools.cached_property
    def _dynamics(self) -> Tabled:
        own = self._model.dynamics
        return Tabled(self._layout, own.table) if own.layout.hidden else own

    def size(self, most_states: float) -> tuple[float, float, int]:
        layout = self._layout
        states, conditions = math.prod(layout.sizes(layout.kept)), count_conditions(layout)
        if conditions <= most_states < states * conditions:
            with contextlib.suppress(TooLarge):
                states = len(
                    (self._model.problem.known_table or listed(layout, briefly=True)).codes
                )
        return min(states, 1e300), min(conditions, 1e300), len(layout.actions)

    def factors(self) -> Factors:
        dynamics, process, objective = (
            self._dynamics,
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
        by_position = {
            cell.name for cell in self._layout.cells if cell.law and cell.numbers() is None
        }
        numbers = [
            f"the position of {x}" if x in by_position else x for x in self.observation_names
        ]
        return Words([names] * len(self._model.process.chances), numbers)

    def allowed(self) -> Flags | bool:
        masks = self._model.masks
        return True if masks is None else masks.T.reshape(-1, len(masks))

    def advantages(self, observations: ArrayLike) -> Floats:
        process, values = self._model.process, self._model.optimum.values
        states, conditions = self._dynamics.finder(self._layout.levels_in(observations))
        of_rows = process.action_values(values.rewards, values.values)
        worth = of_rows[process.case[:, conditions], states]
        if values.barred is not None:  # such a choice lowers the reward of every later slot
            worth[values.barred[:, conditions, states]] = -np.inf
        return np.asarray((worth - worth.max(axis=0)).T)

    def tie(self) -> float | None:
        values = self._model.optimum.values
        return tie_within(10 * values.tie, abs(values.gain))
