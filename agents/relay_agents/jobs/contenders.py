"""The ways to name a policy: a baseline, an algorithm, a saved agent, a zip or module:function."""

import ast
import importlib.util
import inspect
import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np

import relay_baselines
from relay_agents import storage
from relay_agents.extras import train_extra
from relay_agents.files import encodable
from relay_agents.jobs import user_code
from relay_agents.jobs.results import refuse_job
from relay_agents.jobs.user_code import Module
from relay_agents.storage.sb3_zip import zip_data
from relay_agents.training.settings import ALGORITHMS, settings_for
from relay_baselines.catalogue import NAMES
from relay_gym import RelayEnv, Scenario, System
from relay_gym.declared.rules import RuleOfFields
from relay_gym.kinds import problem_of
from relay_gym.policies.actor import Actor
from relay_gym.problem import Problem
from relay_gym.scenario.definition import differences
from relay_gym.scenario.ids import EPISODE_SLOTS
from relay_gym.support.origins import warn
from relay_gym.wrapping.entry import GIVE_THE_ENV, prepared, unwrapped
from relay_gym.wrapping.layers import is_env, is_sb3, layers_of
from relay_gym.wrapping.stack import statistics_of

_CHECKPOINT = r"_(\d+_steps)$"  # as SB3's CheckpointCallback names its files

Kind = Literal["baseline", "algorithm", "agent", "zip", "function", "object"]

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_GIVE_THE_WRAPPERS = "add ,vecnormalize=FILE or ,env=module:function to its name"


class PolicyFactory:
    """Marks a function that takes the `Scenario` or `System`, and returns a policy for it.

    Use it as a decorator. A sweep calls the function for each of its points, and more than once.

    Args:
        make: That function. With `train_part`, its scenario has the training rows.
    """

    def __init__(self, make: Callable[[Any], object]) -> None:
        if not callable(make):
            raise ValueError(f"PolicyFactory takes a function of the problem, not {make!r:.60}")
        self._make, self.__name__ = make, getattr(make, "__name__", type(make).__name__)

    def __call__(self, scenario: Scenario | System) -> object:
        return self._make(scenario)


class Wrappers(NamedTuple):
    """Statistics may have been `found` beside a model, and `guessed` from a general name."""

    env: str | None = None
    statistics: Path | None = None
    found: bool = False
    guessed: bool = False

    def around(self, scenario: Scenario | System, policy: object) -> Any:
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


def _wrappers_of(env: str | None, statistics: str | None, model: Path | None) -> Wrappers:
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


def _made(reference: str, scenario: Scenario | System) -> object:
    make = user_code.import_name(reference)
    if not callable(make):
        raise ValueError(f"{reference} must be a function that makes the env, not {make!r:.60}")
    takes_it = "scenario" in inspect.signature(make).parameters
    env = make(scenario=scenario) if takes_it else make()
    if not is_env(env):
        raise ValueError(f"{reference} must return an env, not {env!r:.60}")
    if unequal := _differences(problem_of(env), problem_of(scenario)):
        raise ValueError(
            f"the env of {reference} and the scenario differ ({unequal}): change one, or give the "
            "function a parameter called scenario"
        )
    return env


def _differences(own: Problem, other: Problem) -> str:
    if isinstance(own.scenario, Scenario) and isinstance(other.scenario, Scenario):
        return differences(own.scenario, other.scenario)
    return "" if own.identity() == other.identity() else f"{own!r} and {other!r}"


def _normalised(env: Any, file: Path) -> object:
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


@dataclass(frozen=True)
class Contender:
    """A policy by name, which any process can build.

    Attributes:
        spec: What the user wrote.
        source: A baseline's or an algorithm's name, a path, a reference, or the policy itself.
        label: The user's own label, if any.
        steps: How long an algorithm trains, unless its settings say.
        as_in_0_1: Whether "ppo" has the tuned settings of version 0.1, to go on with a job of then.
    """

    spec: str
    kind: Kind
    source: Any
    settings: Mapping[str, Any] = field(default_factory=dict)
    label: str | None = None
    steps: int | None = None
    as_in_0_1: bool = False
    wrappers: Wrappers = field(default_factory=Wrappers)

    def title(self, policy: object = None) -> str:
        """Its name in a table."""
        if self.label is not None:
            return encodable(self.label)
        if self.kind == "algorithm":
            name = self.source.upper()
        elif self.kind == "baseline":
            name = getattr(policy, "label", self.source)
        else:
            return encodable(self.spec)
        given = ", ".join(f"{key}={value}" for key, value in self.settings.items())
        return f"{name} ({given})" if given else str(name)

    def references(self) -> list[str]:
        """To the user's code that it runs."""
        named = [self.source if self.kind == "function" else None, self.wrappers.env]
        return list(filter(None, named))

    def own_code(self) -> list[Module]:
        return list(dict.fromkeys(user_code.sources_of(self.references())))

    def files(self) -> list[Path]:
        """The files of a saved policy."""
        own = [self.source] if self.kind == "zip" else []
        if self.kind == "agent":
            own = sorted(filter(Path.is_file, self.source.iterdir()))
        return own if self.wrappers.statistics is None else [*own, self.wrappers.statistics]

    def moved(self, place: Callable[[Path], Path]) -> "Contender":
        """For a machine that has those files in another `place`."""
        statistics = self.wrappers.statistics and place(self.wrappers.statistics)
        source = place(self.source) if self.kind in ("agent", "zip") else self.source
        return replace(self, source=source, wrappers=self.wrappers._replace(statistics=statistics))

    def training(self, scenario: Scenario | System) -> dict[str, Any]:
        """Every keyword of `train`, checked, and with the tuned values filled in."""
        changes: dict[str, Any] = {} if self.steps is None else {"steps": self.steps}
        changes |= {"learn_potential": False} if self.as_in_0_1 and self.source == "ppo" else {}
        changes |= self.settings
        tuned = changes.pop("tuned", True)
        settings = settings_for(scenario, self.source, tuned, changes)
        require_training()
        return {"tuned": tuned, **settings}

    def load(
        self, scenario: Scenario | System, seed: int = 0, fitted_on: Scenario | System | None = None
    ) -> Any:
        """The policy, checked against the scenario. Call it where `own_code()` is importable.

        A baseline or a factory gets `fitted_on`, so that it is not tuned on held-out rows.
        """
        fitted_on = scenario if fitted_on is None else fitted_on
        if self.kind == "algorithm":
            raise ValueError(
                f"{self.source} is an algorithm, not a policy: run 'relay-gym train' first, "
                "and give the folder that it saves"
            )
        if self.kind == "baseline":
            return relay_baselines.make(self.source, fitted_on, **{"seed": seed, **self.settings})
        if isinstance(policy := self._read(), PolicyFactory):
            with user_code.blamed(self.own_code()):
                policy = policy(fitted_on)
        env = self.wrappers.around(scenario, policy)
        try:
            policy, _ = prepared(policy, env, wrapped=env is not scenario or None)
            own, space = unwrapped(policy)
            Actor(own, problem_of(scenario), space=space)
        except (TypeError, ValueError) as error:
            cause = user_code.with_notes(error).replace(GIVE_THE_ENV, _GIVE_THE_WRAPPERS)
            raise ValueError(f"{self.spec}: {cause}") from error
        finally:
            if env is not scenario:
                env.close()
        return policy

    def _read(self) -> Any:
        if self.kind == "function":
            return user_code.import_policy(self.source)
        if self.kind == "object":
            return self.source
        return (storage.load if self.kind == "agent" else storage.load_zip)(self.source)


def repeated(names: Sequence[str]) -> str | None:
    """The first name that stands twice."""
    return next((name for name in names if names.count(name) > 1), None)


def require_training() -> None:
    """Name the extra if it is missing, without the seconds that importing it takes."""
    for package in ("stable_baselines3", "torch"):
        if importlib.util.find_spec(package) is None:
            with train_extra():
                importlib.import_module(package)


def baseline_names(*scenarios: Scenario | System) -> Collection[str]:
    """Those that `parse` should know for these scenarios."""
    if not (systems := [each for each in scenarios if isinstance(each, System)]):
        return NAMES
    return dict.fromkeys(["exact", *(x for each in systems for x in each.baselines()), "random"])


def parse(
    policy: object, label: str | None = None, baselines: Collection[str] = NAMES, **given: str
) -> Contender:
    """Read "NAME" or "NAME,key=value,...", a path, or a policy object. `given` are more keys."""
    if not isinstance(policy, str | os.PathLike):
        named = policy.rule if isinstance(policy, RuleOfFields) else policy
        own = getattr(named, "label", None) or getattr(named, "__name__", type(named).__name__)
        return Contender(_apart(label or str(own), baselines), "object", policy)

    spec = os.fspath(policy).strip()
    name, typed = (spec, {}) if spec in baselines else split_spec(spec)
    given = last_of_each([*given.items(), *typed.items()])
    label = given.pop("label", label)
    env, statistics = given.pop("env", None), given.pop("vecnormalize", None)
    settings = {key: literal(text) for key, text in given.items()}
    kind, source = _identify(name, baselines, is_path=isinstance(policy, os.PathLike))
    if kind in ("baseline", "algorithm"):
        if env is not None or statistics is not None:
            raise ValueError(
                f"{name} acts on the env itself, and takes neither env nor vecnormalize"
            )
        return Contender(
            spec if kind == "baseline" else _apart(spec, baselines), kind, source, settings, label
        )
    if settings:
        raise ValueError(
            f"{name} takes no setting but label, env and vecnormalize, not {', '.join(settings)}"
        )
    wrappers = _wrappers_of(env, statistics, Path(source) if kind == "zip" else None)
    return Contender(_apart(spec, baselines), kind, source, label=label, wrappers=wrappers)


def _apart(spec: str, baselines: Collection[str]) -> str:
    """Results are grouped by spec, so a function called greedy must not pass for the baseline."""
    return f"{spec} (own)" if spec in baselines else spec


def _identify(name: str, baselines: Collection[str], is_path: bool) -> tuple[Kind, str | Path]:
    word = "" if is_path else name if name in baselines else name.lower().replace("-", "_")
    if word in baselines:
        return "baseline", word
    if word in ALGORITHMS:
        return "algorithm", word
    path = Path(name).expanduser().absolute()
    if name and path.is_dir():
        if not (path / storage.RECORD).exists():
            refuse_job(name, "a policy")
        return "agent", path
    # SB3's `save` adds the suffix itself, so people often leave it out.
    for file in (path, Path(f"{path}.zip")):
        if file.suffix.lower() == ".zip" and file.is_file():
            return "zip", file
    if path.is_file() and zipfile.is_zipfile(path):  # it adds none to a name with a dot
        return "zip", path
    if reference := user_code.as_reference(name):
        return "function", reference
    if path.suffix == ".py":
        raise ValueError(f"name the policy in {name}, as in {name}:policy")
    if path.is_file():
        raise ValueError(f"{name} is damaged, or is no zip of Stable-Baselines3")
    raise ValueError(
        f"unknown policy {name!r}: give a baseline ({', '.join(baselines)}), an algorithm "
        f"({', '.join(ALGORITHMS)}), an existing agent folder or SB3 zip, module:function or "
        "file.py:function"
    )


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    """The name and the settings of "NAME,key=value,..."."""
    name, *pairs = [spec] if os.path.exists(spec) else re.split(r",\s*(?=\w+\s*=)", spec)
    return name.strip(), last_of_each(map(split_setting, pairs))


def last_of_each(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """As `dict`, but a later value never replaces another in silence."""
    found: dict[str, str] = {}
    for key, value in pairs:
        if found.get(key, value) != value:
            warn(f"{key} is given twice, as {found[key]} and as {value}: only {value} counts")
        found[key] = value
    return found


def split_setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ValueError(f"expected key=value, not {text!r}")
    return key.strip().replace("-", "_"), value.strip()


def literal(text: str) -> object:
    """A number, a truth value, None or a list, as typed; anything else stays text."""
    try:
        return _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
