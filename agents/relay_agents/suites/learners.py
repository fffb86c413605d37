"""The ways to name a learner, its settings, and the tasks that it cannot take on."""

import functools
import inspect
import os
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from gymnasium.spaces import Discrete

from relay_agents.jobs import user_code
from relay_agents.jobs.contenders import Contender, literal, repeated, split_spec
from relay_agents.jobs.runner import labelled
from relay_agents.suites.counting import MakeEnv
from relay_agents.training.settings import ALGORITHMS, algorithms_for, check_settings
from relay_gym import Scenario, System
from relay_gym.kinds import problem_of
from relay_gym.support.origins import is_users

Learn = Callable[[MakeEnv, int, int], object]

_FORM = "a learner is a function learn(make_env, steps, seed) that returns a policy"


def parse_learners(given: object, steps: int) -> list[Contender]:
    """One learner, a list, or a dict from labels to learners."""
    learners = [replace(_parse(*pair), steps=steps) for pair in labelled(given)]
    if not learners:
        raise ValueError(f"name a learner: {', '.join(ALGORITHMS)} or module:function")
    for names in ([who.spec for who in learners], [who.title() for who in learners]):
        if (name := repeated(names)) is not None:
            raise ValueError(f"two learners are called {name!r}: give each its own label")
    return learners


def _parse(learner: object, label: str | None) -> Contender:
    if not isinstance(learner, str | os.PathLike):
        name = label or getattr(learner, "__name__", type(learner).__name__)
        return Contender(name, "object", _checked(learner, name, {}))
    spec = os.fspath(learner).strip()
    name, given = split_spec(spec)
    label = given.pop("label", label)
    spec = spec if label is None or "label" in spec else f"{spec},label={label}"
    if "steps" in given:
        raise ValueError(f"{spec}: all learners have one budget, so give steps to the suite")
    settings = {key: literal(text) for key, text in given.items()}
    if name.lower() in ALGORITHMS:
        check_settings(name.lower(), {k: v for k, v in settings.items() if k != "tuned"})
        return Contender(spec, "algorithm", name.lower(), settings, label)
    if (reference := user_code.as_reference(name)) is None:
        if name.endswith(".py"):
            raise ValueError(f"name the function in {name}, as in {name}:learn")
        raise ValueError(
            f"unknown learner {name!r}: give {', '.join(ALGORITHMS)}, module:function or "
            "file.py:function. To score a policy that does not learn, use compare"
        )
    return Contender(spec, "function", reference, settings, label)


def _checked(learn: object, name: str, settings: Mapping[str, object]) -> Learn:
    """With its settings, which are keyword arguments."""
    if not callable(learn):
        raise ValueError(f"{name} is no function: {_FORM}")
    signature = inspect.signature(learn)
    try:
        signature.bind(None, None, None, **settings)
    except TypeError as error:
        raise ValueError(
            f"{name}: {error}. It takes {signature}, and {_FORM}, with any settings as keywords"
        ) from None
    return functools.partial(learn, **settings)


def cannot_act(who: Contender, scenario: Scenario | System) -> str | None:
    """Why one of our algorithms is no match for a task's actions."""
    if who.kind != "algorithm" or who.source in algorithms_for(scenario):
        return None
    return f"it needs {'discrete' if who.source == 'dqn' else 'continuous'} actions"


def declined(error: Exception, scenario: Scenario | System) -> str | None:
    """The reason, if this error of a user's learner says that the task is not one for it."""
    if isinstance(error, NotImplementedError):  # a library's is of a method that was misspelt
        file = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        reason = user_code.with_notes(error) or "it raised NotImplementedError"
        return reason if is_users(file) else None
    space = problem_of(scenario).action_space
    lacks = ("low", "high") if isinstance(space, Discrete) else ("n",)
    if isinstance(error, AttributeError) and type(error.obj) is type(space) and error.name in lacks:
        return f"it asks for .{error.name}, which a {type(space).__name__} space lacks"
    of_sb3 = isinstance(error, AssertionError) and "only supports" in str(error)
    return "its algorithm does not support these actions" if of_sb3 else None


def load_learner(who: Contender, scenario: Scenario | System) -> Learn:
    """Call it where `who.own_code()` is importable."""
    if who.kind != "algorithm":
        own = who.source if who.kind == "object" else user_code.import_name(who.source)
        return _checked(own, who.spec, who.settings)

    def learn(make_env: MakeEnv, steps: int, seed: int) -> object:
        """The weights that it ends with. No score picks among its checkpoints."""
        from relay_agents.training.learner import Learner, own_torch_state  # loads PyTorch

        def log_prices(*_: object) -> bool:
            prices = learner.knowledge.env.multipliers.prices
            make_env.log({f"{name}_price": price for name, price in prices.items()})
            return True

        learner = Learner(scenario, who.source, seed, who.training(scenario), make_env)
        with own_torch_state():
            model = learner.learn(log_prices)
        return learner.model_with(scenario, model.policy.state_dict(), model.num_timesteps)

    return learn
