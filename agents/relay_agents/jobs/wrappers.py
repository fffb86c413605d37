"""The wrappers that a named policy acts through: a function's env, and a `VecNormalize` file."""

import inspect
import re
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from relay_agents.agent_folder import zip_data
from relay_agents.extras import train_extra
from relay_agents.jobs import user_code
from relay_gym import RelayEnv, Scenario
from relay_gym.scenario.definition import as_scenario, differences
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.wrapping.layers import is_env, is_sb3, layers_of
from relay_gym.wrapping.stack import statistics_of

_CHECKPOINT = r"_(\d+_steps)$"  # as SB3's CheckpointCallback names its files


class Wrappers(NamedTuple):
    """Statistics may have been `found` beside a model, and `guessed` from a general name."""

    env: str | None = None
    statistics: Path | None = None
    found: bool = False
    guessed: bool = False

    def around(self, scenario: Scenario, policy: object) -> Any:
        """The wrapped env, or without any wrappers the scenario."""
        if self.env is None and self.statistics is None:
            return scenario
        if self.env is None:
            env: object = gym.wrappers.TimeLimit(RelayEnv(scenario), EPISODE_SLOTS)
        else:
            env = _made(self.env, scenario)
        if self.statistics is None or (self.found and any(map(statistics_of, layers_of(env)))):
            return env
        env = _normalised(env, self.statistics)
        if self.guessed and not _saved_together(env, policy):
            raise ValueError(
                f"{self.statistics} was not saved at the same step as the model, and may be "
                "another's: name the right file with vecnormalize=FILE"
            )
        return env


def wrappers_of(env: str | None, statistics: str | None, model: Path | None) -> Wrappers:
    """From what the user typed. Statistics that are not named are looked for beside a `model`."""
    reference = env and user_code.as_reference(env)
    if env is not None and not reference:
        raise ValueError(f"env must be module:function or file.py:function, not {env!r}")
    if statistics is None:
        return (_beside(model) if model else Wrappers())._replace(env=reference)
    file = Path(statistics).expanduser().absolute()
    if not file.is_file():
        raise FileNotFoundError(
            f"there is no file {statistics} with the statistics of VecNormalize"
        )
    return Wrappers(reference, file)


def _beside(model: Path) -> Wrappers:
    try:
        if zip_data(model).get("_last_original_obs") is None:
            return Wrappers()
    except (ValueError, AttributeError):  # loading it will name the damage
        return Wrappers()
    stem = model.name.removesuffix(".zip")
    own = [re.sub(_CHECKPOINT, r"_vecnormalize_\1", stem), f"{stem}_vecnormalize"]
    own += [f"{stem}_vec_normalize", f"{stem}/vecnormalize"]  # the last is RL Zoo's
    for name in [*own, "vecnormalize", "vec_normalize"]:
        if (file := model.parent / f"{name}.pkl").is_file():
            return Wrappers(None, file, found=True, guessed=name not in own)
    return Wrappers()


def _made(reference: str, scenario: Scenario) -> object:
    make = user_code.import_name(reference)
    if not callable(make):
        raise ValueError(f"{reference} must be a function that makes the env, not {make!r:.60}")
    takes_it = "scenario" in inspect.signature(make).parameters
    env = make(scenario=scenario) if takes_it else make()
    if not is_env(env):
        raise ValueError(f"{reference} must return an env, not {env!r:.60}")
    if unequal := differences(as_scenario(env), scenario):
        raise ValueError(
            f"the env of {reference} and the scenario differ ({unequal}): change one, or give the "
            "function a parameter called scenario"
        )
    return env


def _normalised(env: Any, file: Path) -> Any:
    with train_extra():
        from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize, unwrap_vec_normalize

    if not (is_sb3(env) or isinstance(env, gym.Env)):
        raise ValueError("VecNormalize wraps a single env or SB3's vector env, and not Gymnasium's")
    envs = env if is_sb3(env) else DummyVecEnv([lambda: env])
    if unwrap_vec_normalize(envs) is not None:
        raise ValueError(
            f"the env already has a VecNormalize: leave that out, or load {file} there"
        )
    try:
        loaded = VecNormalize.load(str(file), envs)
    except Exception as error:
        cause = user_code.describe(error)
        raise ValueError(f"{file} holds no VecNormalize for this env: {cause}") from error
    loaded.training = False
    return loaded


def _saved_together(normaliser: Any, model: Any) -> bool:
    if not normaliser.norm_obs:
        return True
    theirs, ours = normaliser.normalize_obs(normaliser.old_obs), model._last_obs
    return np.shape(theirs) == np.shape(ours) and np.allclose(theirs, ours, atol=1e-3)
