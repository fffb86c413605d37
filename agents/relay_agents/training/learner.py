"""A model with all that it needs to learn a scenario, and nothing that scores it."""

import contextlib
from typing import Any

import numpy as np

from relay_agents.extras import train_extra
from relay_agents.training.cooling import Cooling
from relay_agents.training.models import Weights, build_model, inputs_for, rebuild_model
from relay_agents.training.scales import measure_scales
from relay_agents.training.settings import Settings, has_long_queue
from relay_agents.training.training_env import LearningEnv, MakeEnv, training_env
from relay_gym import Scenario

with train_extra():
    from stable_baselines3.common.logger import Logger


class Learner:
    """`scenario` has no prices. Call `learn` within `own_torch_state`.

    Attributes:
        spare_seed: Of a stream that the learner does not draw from.
    """

    def __init__(
        self,
        scenario: Scenario,
        algo: str,
        seed: int,
        settings: Settings,
        make_env: MakeEnv | None = None,
    ) -> None:
        self._algo, self._seed, self._settings = algo, seed, settings
        # Streams of their own, so that a later `simulate(agent, seed=seed)` meets fresh fading.
        streams = np.random.SeedSequence(seed).generate_state(3).tolist()
        scale_seed, self._env_seed, self.spare_seed = streams
        self.scales = measure_scales(scenario, np.random.default_rng(scale_seed))
        self._inputs = inputs_for(scenario, self.scales) if settings["scale_inputs"] else None
        self._env = env = training_env(scenario, self.scales, settings, make_env)
        self._cooling = Cooling(settings, env.prices) if isinstance(env, LearningEnv) else None

    @property
    def prices(self) -> dict[str, float]:
        return self._env.prices.current

    def as_it_stands(self) -> contextlib.AbstractContextManager[None]:
        """Meanwhile the model has the weights that it would end with."""
        return contextlib.nullcontext() if self._cooling is None else self._cooling.averaged()

    def untrained(self) -> Any:
        learning, long_queue = self._cooling is not None, has_long_queue(self._env.scenario)
        return build_model(
            self._algo, self._env, self._settings, self._inputs, self._seed, learning, long_queue
        )

    def learn(self, callback: Any = None, logger: Logger | None = None) -> Any:
        """Returns the model that has learned, which may be of a class that is not to be saved."""
        model = self.untrained()
        # SB3's own silent logger would leave a folder in the temporary directory.
        model.set_logger(logger or Logger(None, []))
        self._env.seed(self._env_seed)
        callbacks = [each for each in (self._cooling, callback) if each is not None]
        return model.learn(self._settings["steps"], callbacks)

    def model_with(self, scenario: Scenario, weights: Weights, steps: int) -> Any:
        return rebuild_model(self._algo, scenario, self._settings, self._inputs, weights, steps)
