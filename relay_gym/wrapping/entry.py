"""Decide whether a policy is scored through the wrappers of the env that it comes with."""

import warnings
from typing import Any, NamedTuple

import gymnasium as gym

from relay_gym.env import RelayEnv
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.scenario.ids import spec_of
from relay_gym.support import checks
from relay_gym.wrapping import provenance
from relay_gym.wrapping.changes import KINDS, Change, changes_of, require_equal_copies
from relay_gym.wrapping.layers import is_env
from relay_gym.wrapping.stack import Stack, active_names

GIVE_THE_ENV = "give the env that it learned in, with wrapped=True"


class Behind(NamedTuple):
    """A policy that acts through wrappers."""

    policy: Any
    stack: Stack


def unwrapped(policy: Any) -> tuple[Any, Any]:
    """The policy itself, and the space that it acts in if that is a wrapper's."""
    return (policy.policy, policy.stack.space) if isinstance(policy, Behind) else (policy, None)


def prepared(policy: Any, source: Any, wrapped: bool | None = None) -> tuple[Any, Scenario]:
    """What to score, and where. Call it straight from a public function, for its warnings."""
    scenario = as_scenario(source)
    wrapped = (checks.NONE | checks.BOOLEAN)("wrapped", wrapped)
    if isinstance(policy, Behind):
        return policy, scenario
    signs, env = provenance.learned_behind(policy, scenario), _env_of(source)
    stack, changes = None, []
    if env is not None and wrapped and active_names(env):
        stack = Stack(env)
        changes = changes_of(stack)
    elif env is not None and wrapped is None:
        stack, changes = _inspected(env)
    changed = {kind for change in changes for kind in change.seen}
    for kind in signs.keys() - changed:
        raise ValueError(
            f"the model was trained behind a wrapper ({signs[kind]}), and would meet raw {kind} "
            f"here: {GIVE_THE_ENV}"
        )

    # Only a function, or a model that shows its raw observations, is known to want raw ones.
    unknown = provenance.is_network(policy) and provenance.last_observations(policy) is None
    theirs = getattr(policy, "action_space", None)
    fits = stack is not None and theirs == stack.space != RelayEnv(scenario).action_space
    through = wrapped or signs or fits or (unknown and "observations" in changed)
    if wrapped is None and changes:
        how = "through them, since it may have learned there" if through else "without them"
        warnings.warn(
            f"{_listed(changes)}, and the policy is scored {how}: pass wrapped=True to score it "
            "through the env's wrappers, or wrapped=False if it takes raw observations and actions",
            stacklevel=3,
        )
    if through and stack is not None:
        require_equal_copies(stack)
        _require_same_shape(policy, stack)
        return Behind(policy, stack), scenario
    seen = provenance.last_observations(policy)
    if wrapped is None and seen is not None and not provenance.fit_the_rate(seen, scenario):
        warnings.warn(
            "the model's last observations cannot come from this scenario. If it learned behind a "
            "wrapper, give that env with wrapped=True; if at another relay_rate, wrapped=False",
            stacklevel=3,
        )
    return policy, scenario


def warn_of_wrappers(source: Any, wrapped: bool | None, function: str) -> None:
    """For a public function that takes only the scenario of an env."""
    wrapped, env = (checks.NONE | checks.BOOLEAN)("wrapped", wrapped), _env_of(source)
    changes = _inspected(env)[1] if env is not None and wrapped is not False else []
    if changes and wrapped:
        raise ValueError(
            f"{_listed(changes)}, and {function} cannot go through wrappers: train in the env with "
            "your own library, and score the result with regret(policy, env, wrapped=True)"
        )
    if changes:
        warnings.warn(
            f"{_listed(changes)}, and {function} takes the env's scenario without its wrappers: "
            "pass wrapped=False if that is meant",
            stacklevel=3,
        )


def _env_of(source: Any) -> Any:
    """The env, also that of an ID which a user registered with a subclass or with wrappers."""
    if isinstance(source, str) and (spec := spec_of(source)) is not None:
        own = spec.entry_point not in ("relay_gym:RelayEnv", RelayEnv) or spec.additional_wrappers
        return gym.make(spec) if own else None
    return source if is_env(source) else None


def _inspected(env: Any) -> tuple[Stack | None, list[Change]]:
    """Wrappers that are not asked for must not fail a call, so those that resist are suspects."""
    try:
        names = active_names(env)
    except TypeError:  # a vector env of another library
        return None, []
    try:
        stack = Stack(env) if names else None
        return stack, changes_of(stack) if stack else []
    except Exception:
        return None, [Change(name, frozenset(), frozenset(KINDS)) for name in names]


def _listed(changes: list[Change]) -> str:
    return ", ".join(map(str, changes))


def _require_same_shape(policy: Any, stack: Stack) -> None:
    if provenance.is_network(policy):
        theirs, ours = policy.observation_space, stack.observation_space
        if theirs.shape != ours.shape:
            raise ValueError(f"the model was trained on {theirs}, and the wrapped env shows {ours}")
