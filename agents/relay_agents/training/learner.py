"""SB3's models from settings, and one with all that it needs to learn a problem."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping

import gymnasium as gym
import numpy as np

from relay_agents.extras import train_extra
from relay_agents.training import Inputs, Settings
from relay_agents.training.network import FallingRate, input_layer
from relay_agents.training.relays.knowledge import MakeEnv, RelayKnowledge
from relay_agents.training.relays.traits import with_same_spaces
from relay_agents.training.settings import KEYWORDS, NETWORK
from relay_agents.training.system_record import SystemRecord
from relay_agents.training.systems import SystemKnowledge
from relay_gym import RelayVectorEnv, System
from relay_gym.kinds import problem_of
from relay_gym.policies.generators import borrowed_generators
from relay_gym.problem import Problem

with train_extra():
    import torch
    from stable_baselines3 import DQN, PPO, SAC
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

Weights = Mapping[str, torch.Tensor]

_CLASSES: dict[str, type[PPO | DQN | SAC]] = {"ppo": PPO, "dqn": DQN, "sac": SAC}
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}


class Learner:
    """`problem` has no prices. Call `learn` within `own_torch_state`.

    Attributes:
        spare_seed: Of a stream that the learner does not draw from.
    """

    def __init__(
        self,
        problem: object,
        algo: str,
        seed: int,
        settings: Settings,
        make_env: MakeEnv | None = None,
    ) -> None:
        self._algo, self._seed, self._settings = algo, seed, settings
        # Streams of their own, so that a later `simulate(agent, seed=seed)` meets fresh fading.
        streams = np.random.SeedSequence(seed).generate_state(3).tolist()
        scale_seed, self._env_seed, self.spare_seed = streams
        make_copies = functools.partial(
            make_env or functools.partial(RelayVectorEnv, problem),
            num_envs=settings["n_envs"],
            max_episode_steps=settings["episode_slots"],
            autoreset_mode="disabled",
        )
        rng = np.random.default_rng(scale_seed)
        learned = problem_of(problem)
        kind = SystemKnowledge if isinstance(learned.scenario, System) else RelayKnowledge
        self.knowledge = kind(learned, settings, make_copies, rng)

    def as_it_stands(self) -> contextlib.AbstractContextManager[None]:
        """Meanwhile the model has the weights that it would end with."""
        annealing = self.knowledge.annealing
        return contextlib.nullcontext() if annealing is None else annealing.averaged()

    def untrained(self) -> BaseAlgorithm:
        known = self.knowledge
        return _build_model(
            self._algo, known.env, self._settings, known.input_layer, self._seed, known.algorithm
        )

    def learn(
        self,
        callback: BaseCallback | Callable[..., bool] | None = None,
        logger: Logger | None = None,
    ) -> BaseAlgorithm:
        """Returns the model that has learned, which may be of a class that is not to be saved."""
        model = self.untrained()
        # SB3's own silent logger would leave a folder in the temporary directory.
        model.set_logger(logger or Logger(None, []))
        self.knowledge.env.seed(self._env_seed)
        callback = ConvertCallback(callback) if callable(callback) else callback
        callbacks = [each for each in (self.knowledge.annealing, callback) if each is not None]
        return model.learn(self._settings["steps"], callbacks)

    def model_with(self, problem: object, weights: Weights, steps: int) -> BaseAlgorithm:
        given, inputs = problem_of(problem), self.knowledge.inputs
        shape = given if isinstance(given.scenario, System) else with_same_spaces(given)
        return rebuild_model(self._algo, shape, self._settings, inputs, weights, steps)


class _Spaces(gym.Env):
    """All that SB3 needs of an env to build a model."""

    def __init__(self, observations: gym.Space, actions: gym.Space) -> None:
        self.observation_space, self.action_space = observations, actions


def rebuild_model(
    algo: str,
    problem: Problem | SystemRecord,
    settings: Settings,
    inputs: Inputs,
    weights: Weights,
    steps: int,
) -> BaseAlgorithm:
    """A model of SB3's own classes with given weights and no env, like one from SB3's `load`."""
    stub = functools.partial(_Spaces, problem.observation_space, problem.action_space)
    env = DummyVecEnv([stub] * settings["n_envs"])
    layer = input_layer(inputs, settings, long_queue="features_extractor.longest" in weights)
    with own_torch_state():
        model = _build_model(algo, env, settings, layer, seed=None)
    model.policy.load_state_dict(weights)
    model.env = None
    model.num_timesteps = steps
    return model


def _build_model(
    algo: str,
    env: VecEnv,
    settings: Settings,
    layer: Mapping[str, object],
    seed: int | None,
    subclass: type[PPO] | None = None,
) -> BaseAlgorithm:
    """An untrained model on the CPU, where networks this small are quickest."""
    kind = subclass or _CLASSES[algo]
    network = {name: settings[name] for name in NETWORK if name in settings}
    if "activation" in network:
        network["activation_fn"] = _ACTIVATIONS[network.pop("activation")]
    network |= layer

    keywords = {name: settings[name] for name in KEYWORDS[algo] if name in settings}
    if settings["anneal_to"] < 1:
        default = inspect.signature(kind).parameters["learning_rate"].default
        rate = keywords.get("learning_rate", default)
        keywords["learning_rate"] = FallingRate(rate, settings["anneal_to"])
    return kind("MlpPolicy", env, policy_kwargs=network, seed=seed, device="cpu", **keywords)


def own_torch_state() -> contextlib.ExitStack:
    """A context on one thread. It restores the thread count and the generators that SB3 seeds."""
    restore = borrowed_generators()
    restore.callback(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(1)
    return restore
