"""Decide whether a policy is scored through the wrappers of the env that it comes with."""

from dataclasses import dataclass
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from relay_gym.dynamics import dynamics_of
from relay_gym.env import RelayEnv
from relay_gym.policies.rules import RulePolicy
from relay_gym.policies.signature import keywords_of
from relay_gym.scenario import Scenario, as_scenario
from relay_gym.scenario.ids import spec_of
from relay_gym.support import checks
from relay_gym.support.origins import warn
from relay_gym.wrapping import provenance
from relay_gym.wrapping.alterations import ALTERATIONS
from relay_gym.wrapping.changes import Change, changes_of, inspected, require_equal_copies
from relay_gym.wrapping.layers import is_env
from relay_gym.wrapping.stack import Stack, active_names, statistics_of

GIVE_THE_ENV = "give the env that it learned in, with wrapped=True"


@dataclass(frozen=True)
class Behind:
    """A policy, and the wrappers that it acts through, if any.

    `other_problem` is the warning that those wrappers make another problem of the env.
    """

    policy: Any
    stack: Stack | None = None
    other_problem: str = ""


def stack_of(policy: object) -> Stack | None:
    return policy.stack if isinstance(policy, Behind) else None


def unwrapped(policy: Any) -> tuple[Any, Any]:
    """The policy itself, and the space that it acts in if that is a wrapper's."""
    if not isinstance(policy, Behind):
        return policy, None
    return policy.policy, policy.stack and policy.stack.space


def prepared(
    policy: Any, source: Any, wrapped: bool | None = None, against_optimum: bool = True
) -> tuple[Any, Scenario]:
    """What to score, and where."""
    scenario = as_scenario(source)
    wrapped = (checks.NONE | checks.BOOLEAN)("wrapped", wrapped)
    if isinstance(policy, Behind):
        return policy, scenario
    signs, env = provenance.learned_behind(policy, scenario), _env_of(source)
    stack, changes = None, []
    if env is not None and wrapped and (active_names(env) or _may_restart(policy)):
        stack = Stack(env)
        changes = changes_of(stack)
    elif env is not None:
        stack, changes = inspected(env)
    other_problem = _other_problem(changes, against_optimum)
    if wrapped is False:
        stack, changes = None, []
    _require_its_wrappers(policy, signs, stack, changes)

    # Only a function, or a model that shows its raw observations, is known to want raw ones.
    unknown = provenance.is_network(policy)
    unknown &= provenance.last_observations(policy, scenario) is None
    unknown &= any("observations" in change.seen for change in changes)
    theirs = getattr(policy, "action_space", None)
    fits = stack is not None and theirs == stack.space != dynamics_of(scenario).actions.space
    through = stack is not None and (wrapped or signs.kinds or fits or unknown)
    if wrapped is None and changes:
        how = "through them, since it may have learned there" if through else "without them"
        warn(
            f"{_listed(changes)}, and the policy is scored {how}: pass wrapped=True to score it "
            "through the env's wrappers, or wrapped=False if it takes raw observations and actions"
            + f". {other_problem}"
            * bool(other_problem)
        )
    elif other_problem:
        warn(other_problem)
    if stack is not None and through:
        require_equal_copies(stack)
        _require_same_shape(policy, stack)
        return Behind(policy, stack, other_problem), scenario
    if signs.doubt and wrapped is not False:
        warn(
            f"{signs.doubt}, and it is scored raw: if it learned behind a wrapper, {GIVE_THE_ENV}; "
            "if not, pass wrapped=False"
        )
    return policy, policy.shown_in(scenario) if isinstance(policy, RulePolicy) else scenario


def _other_problem(changes: list[Change], against_optimum: bool = True) -> str:
    """Without the optimum, only figures that scoring does not count need a warning."""
    kinds = list(ALTERATIONS) if against_optimum else ["figures"]
    causes = [
        f"{x.name} {ALTERATIONS[kind]}" for x in changes for kind in kinds if kind in x.alters
    ]
    if not causes:
        return ""
    counted = "the optimum and the bits that count" if against_optimum else "the bits that count"
    return (
        f"{', '.join(causes)}, so the wrapped env may deliver other bits than the bare env does, "
        f"and {counted} here are the bare env's"
    )


def warn_of_other_problem(source: object, beyond: object = None) -> None:
    """For a public function that gives the optimum of an env, or holds choices to that optimum.

    `beyond` is an inner part of the env, of which the user has been told.
    """
    env, told = _env_of(source), [] if beyond is None else active_names(beyond)
    if env is None or (beyond is not None and active_names(env) == told):
        return
    if words := _other_problem([each for each in inspected(env)[1] if each.name not in told]):
        warn(words)


def _may_restart(policy: Any) -> bool:
    """Whether the end of an episode may matter to it, so that a time limit is a wrapper too."""
    if isinstance(policy, RulePolicy) or hasattr(policy, "sb3_model"):
        return False
    if provenance.is_network(policy):
        return hasattr(getattr(policy, "policy", policy), "lstm_actor")
    return "episode_start" in keywords_of(policy)


def _require_its_wrappers(
    policy: Any, signs: provenance.Signs, stack: Stack | None, changes: list[Change]
) -> None:
    def refuse(sign: str) -> NoReturn:
        raise ValueError(
            f"the model was trained behind a wrapper ({sign}), which is missing here: "
            f"{GIVE_THE_ENV}"
        )

    for kind in signs.kinds.keys() - {kind for change in changes for kind in change.seen}:
        refuse(signs.kinds[kind])
    given = [change.name for change in changes]
    for change in signs.wrappers:
        if change.name not in given:
            refuse(str(change))
        given.remove(change.name)
    if stack is None or "observations" not in signs.kinds:
        return
    layers = stack.group(np.random.default_rng(0)).layers()
    normalisers = {type(x).__name__: found[1] for x in layers if (found := statistics_of(x))}
    for name, statistics in normalisers.items():
        if any(each.count < 1 and not each.mean.any() for each in statistics):
            raise ValueError(
                f"{name} has no statistics yet, and the model learned with some: load those that "
                "were saved with it, as VecNormalize.load does"
            )
    if signs.normalised and not any(normalisers.values()):
        refuse("VecNormalize changes observations")
    beneath = provenance.beneath_normaliser(policy)
    others = [x for x in changes if "observations" in x.seen and x.name not in normalisers]
    if beneath is not None and not others and not provenance.look_raw(beneath, stack.scenario):
        refuse("its observations were changed before they reached VecNormalize")


def warn_of_wrappers(source: Any, wrapped: bool | None, function: str) -> None:
    """For a public function that takes only the scenario of an env."""
    wrapped, env = (checks.NONE | checks.BOOLEAN)("wrapped", wrapped), _env_of(source)
    if wrapped is False:
        return warn_of_other_problem(env)
    changes = inspected(env)[1] if env is not None else []
    if changes and wrapped:
        raise ValueError(
            f"{_listed(changes)}, and {function} cannot go through wrappers: train in the env with "
            "your own library, and score the result with regret(policy, env, wrapped=True)"
        )
    if changes:
        warn(
            f"{_listed(changes)}, and {function} takes the env's scenario without its wrappers: "
            "pass wrapped=False if that is meant"
        )


def _env_of(source: Any) -> Any:
    """The env, also that of an ID which a user registered with a subclass or with wrappers."""
    if isinstance(source, str) and (spec := spec_of(source)) is not None:
        own = spec.entry_point not in ("relay_gym:RelayEnv", RelayEnv) or spec.additional_wrappers
        return gym.make(spec) if own else None
    return source if is_env(source) else None


def _listed(changes: list[Change]) -> str:
    return ", ".join(map(str, changes))


def _require_same_shape(policy: Any, stack: Stack) -> None:
    if provenance.is_network(policy):
        theirs, ours = policy.observation_space, stack.observation_space
        if theirs.shape != ours.shape:
            raise ValueError(f"the model was trained on {theirs}, and the wrapped env shows {ours}")
