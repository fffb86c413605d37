"""The envs that a learner trains in."""

import functools
from collections.abc import Callable

import numpy as np

from relay_agents.training.potential import COLUMNS, Batch, Potential
from relay_agents.training.prices import Prices
from relay_agents.training.scales import Scales
from relay_agents.training.settings import Settings, learns_potential
from relay_agents.training.shaping import shaper_for
from relay_agents.training.steering import Steering
from relay_agents.training.tables import Cells
from relay_agents.vec_env import Columns, Infos, RelayVecEnv
from relay_gym import RelayVectorEnv, Scenario
from relay_gym.channels.identity import has_independent_slots
from relay_gym.support import Floats, Observations

#: Makes the scenario's native vector env from keywords.
MakeEnv = Callable[..., RelayVectorEnv]


class _Unreported(RelayVecEnv):
    """No algorithm reads the costs, and building their dicts would take as long as acting."""

    def __init__(
        self, scenario: Scenario, scales: Scales, settings: Settings, make: MakeEnv | None
    ) -> None:
        # Where the queue moves slowly, copies that all start empty would never see it full.
        anywhere = settings["random_start"] and scales.queue == scenario.buffer_size
        native = (make or functools.partial(RelayVectorEnv, scenario))(
            num_envs=settings["n_envs"],
            max_episode_steps=settings["episode_slots"],
            autoreset_mode="disabled",
            initial_queue="uniform" if anywhere else scenario.initial_queue,
        )
        super().__init__(native)
        self._no_infos: Infos = [{} for _ in range(self.num_envs)]

    def _restart(self, seed: int | None) -> Observations:
        self._before = super()._restart(seed)
        return self._before


class TrainingEnv(_Unreported):
    """A `RelayVecEnv` whose prices adapt as it runs, with rewards shaped by a fixed potential."""

    def __init__(
        self, scenario: Scenario, scales: Scales, settings: Settings, make: MakeEnv | None = None
    ) -> None:
        super().__init__(scenario, scales, settings, make)
        self.prices = Prices(scenario, scales, settings)
        self.native.set_prices(**self.prices.current)
        self._shaper = shaper_for(scenario, scales) if settings["shape_rewards"] else None

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        if self._shaper is not None:
            rewards = self._shaper(self._before, observations, rewards)
        self._before = observations
        if self.prices.observe(columns):
            self.native.set_prices(**self.prices.current)
        return rewards, self._no_infos


class LearningEnv(_Unreported):
    """The same with a learned potential, so that one reward holds all that a choice brings."""

    def __init__(
        self, scenario: Scenario, scales: Scales, settings: Settings, make: MakeEnv | None = None
    ) -> None:
        super().__init__(scenario, scales, settings, make)
        self.prices = Steering(scenario, scales, settings)
        self.potential = Potential(scenario, scales)
        self._remembers = not has_independent_slots(scenario)
        self._steps_in_a_batch = max(1, round(settings["price_interval"] / self.num_envs))
        self._steps: list[Batch] = []

    def _restart(self, seed: int | None) -> Observations:
        first = super()._restart(seed)
        self._state = self.potential.tables.locate(first, first)
        return first

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        # Outdated knowledge shows the fading of this slot only in the next observation.
        fading = observations if self.scenario.outdated_csi else self._before
        locate = self.potential.tables.locate
        state = locate(observations, fading)
        unmoved = locate(self._before, fading) if self._remembers else self._state
        paid = np.column_stack([columns[name] for name in COLUMNS])
        values = self.potential.values @ self.prices.weights
        rewards = paid @ self.prices.weights + state.read(values) - unmoved.read(values)

        self._steps.append(Batch(self._state, state, paid))
        self._state, self._before = state, observations
        if len(self._steps) == self._steps_in_a_batch:
            before, after, paids = zip(*self._steps, strict=True)
            batch = Batch(_joined(before), _joined(after), np.concatenate(paids))
            self.prices.update(batch.paid, self.potential.learn(batch))
            self._steps = []
        return rewards, self._no_infos


def _joined(parts: tuple[Cells, ...]) -> Cells:
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


def training_env(
    scenario: Scenario, scales: Scales, settings: Settings, make: MakeEnv | None
) -> TrainingEnv | LearningEnv:
    kind = LearningEnv if learns_potential(settings) else TrainingEnv
    return kind(scenario, scales, settings, make)
