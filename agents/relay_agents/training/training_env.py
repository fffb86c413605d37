"""The env that a learner trains in."""

from relay_agents.training.prices import Prices
from relay_agents.training.scales import Scales
from relay_agents.training.settings import Settings
from relay_agents.training.shaping import shaper_for
from relay_agents.vec_env import Columns, Infos, RelayVecEnv
from relay_gym import RelayVectorEnv, Scenario
from relay_gym.support import Floats, Observations


class TrainingEnv(RelayVecEnv):
    """A `RelayVecEnv` whose prices adapt as it runs, with shaped rewards and empty infos."""

    def __init__(self, scenario: Scenario, scales: Scales, settings: Settings) -> None:
        self.prices = Prices(scenario, scales, settings)
        # Where the queue moves slowly, copies that all start empty would never see it full.
        if settings["random_start"] and scales.queue == scenario.buffer_size:
            scenario = scenario.replace(initial_queue="uniform")
        native = RelayVectorEnv(
            scenario.replace(**self.prices.current),
            num_envs=settings["n_envs"],
            max_episode_steps=settings["episode_slots"],
            autoreset_mode="disabled",
        )
        super().__init__(native)
        self._shaper = shaper_for(scenario, scales) if settings["shape_rewards"] else None
        # No algorithm reads the costs, and building their dicts would take as long as acting.
        self._no_infos: Infos = [{} for _ in range(self.num_envs)]

    def _restart(self, seed: int | None) -> Observations:
        self._before = super()._restart(seed)
        return self._before

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        if self._shaper is not None:
            rewards = self._shaper(self._before, observations, rewards)
        self._before = observations
        if self.prices.observe(columns):
            self.native.set_prices(**self.prices.current)
        return rewards, self._no_infos
