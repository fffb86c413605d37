"""Decide whether a policy is scored through the wrappers of the env that it comes with."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from relay_gym.declared.rules import RuleOfFields
from relay_gym.declared.system import System
from relay_gym.env import RelayEnv
from relay_gym.kinds import problem_of
from relay_gym.policies.forms import UserPolicy, is_recurrent, keywords_of
from relay_gym.policies.rules import RulePolicy
from relay_gym.scenario import Scenario
from relay_gym.scenario.ids import spec_of
from relay_gym.support import checks
from relay_gym.support.origins import warn
from relay_gym.wrapping.layers import active_names, is_env
from relay_gym.wrapping.probes import (
    ALTERATIONS,
    Change,
    changes_of,
    inspected,
    require_equal_copies,
)
from relay_gym.wrapping.provenance import GIVE_THE_ENV, Provenance, trained_space
from relay_gym.wrapping.stack import Stack

_WRAPPED = checks.NONE | checks.BOOLEAN


@dataclass(frozen=True)
class WrappedPolicy:
    """A user's policy, and the wrappers that it acts through, if any.

    `other_problem` is the warning that those wrappers make another problem of the env.
    """

    policy: Any
    stack: Stack | None = None
    other_problem: str = ""

    @property
    def space(self) -> gym.Space | None:
        """The space that the policy acts in, if that is a wrapper's."""
        return None if self.stack is None else self.stack.space


#: What a function that scores takes.
Policy = UserPolicy | WrappedPolicy


def stack_of(policy: object) -> Stack | None:
    return policy.stack if isinstance(policy, WrappedPolicy) else None


def unwrapped(policy: object) -> tuple[Any, gym.Space | None]:
    """The user's policy itself, and the space that it acts in if that is a wrapper's."""
    return (policy.policy, policy.space) if isinstance(policy, WrappedPolicy) else (policy, None)


def prepared(
    policy: Policy,
    source: object,
    wrapped: bool | None = None,
    against_optimum: bool = True,
) -> tuple[Policy, Any]:
    """What to score, and where: in a `Scenario`, or in the problem of a system."""
    problem, wrapped = problem_of(source), _WRAPPED("wrapped", wrapped)
    scenario: Any = problem.scenario if isinstance(problem.scenario, Scenario) else problem
    if isinstance(policy, WrappedPolicy):
        return policy, scenario
    if isinstance(policy, RuleOfFields) and isinstance(problem.scenario, System):
        policy = policy.rebound(problem.scenario)
    provenance, env = Provenance(policy, problem), _env_of(source)
    stack: Stack | None
    if env is not None and wrapped and (active_names(env) or _may_restart(policy)):
        changes = changes_of(stack := Stack(env))
    else:
        stack, changes = inspected(env)
    other_problem = _other_problem(changes, against_optimum)
    if wrapped is False:
        stack, changes = None, []
    provenance.require_its_wrappers(stack, changes)

    if stack and not (wrapped or provenance.may_need(changes) or _acts_only_in(stack, policy)):
        stack = None
    if wrapped is None and changes:
        how = "through them, since it may have learned there" if stack else "without them"
        warn(
            f"{_listed(changes)}, and the policy is scored {how}: pass wrapped=True to score it "
            "through the env's wrappers, or wrapped=False if it takes raw observations and actions"
            + (other_problem and f". {other_problem}")
        )
    elif other_problem:
        warn(other_problem)
    if stack:
        require_equal_copies(stack)
        theirs, ours = trained_space(policy), stack.observation_space
        if theirs is not None and theirs.shape != ours.shape:
            raise ValueError(f"the model was trained on {theirs}, and the wrapped env shows {ours}")
        return WrappedPolicy(policy, stack, other_problem), scenario
    if provenance.warning and wrapped is not False:
        warn(
            f"{provenance.warning}, and it is scored raw: if it learned behind a wrapper, "
            f"{GIVE_THE_ENV}; if not, pass wrapped=False"
        )
    return policy, policy.shown_in(scenario) if isinstance(policy, RulePolicy) else scenario


def _may_restart(policy: UserPolicy) -> bool:
    """Whether the end of an episode may matter to it, so that a time limit is a wrapper too."""
    if isinstance(policy, RulePolicy) or hasattr(policy, "sb3_model"):
        return False
    if trained_space(policy) is not None:
        return is_recurrent(policy)
    return "episode_start" in keywords_of(policy)


def _acts_only_in(stack: Stack, policy: UserPolicy) -> bool:
    """Whether its own action space is that of the wrappers, and not that of the bare env."""
    return getattr(policy, "action_space", None) == stack.space != stack.problem.action_space


def _other_problem(changes: list[Change], against_optimum: bool = True) -> str:
    """Without the optimum, only figures that scoring does not count need a warning."""
    kinds = list(ALTERATIONS) if against_optimum else ["figures"]
    causes = [
        f"{x.name} {ALTERATIONS[kind]}" for x in changes for kind in kinds if kind in x.alters
    ]
    if not causes:
        return ""
    counted = "the optimum and the scores" if against_optimum else "the scores"
    return (
        f"{', '.join(causes)}, so the wrapped env may be another system than the bare env, "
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


def warn_of_wrappers(source: object, wrapped: bool | None, function: str) -> None:
    """For a public function that takes only the scenario of an env."""
    wrapped, env = _WRAPPED("wrapped", wrapped), _env_of(source)
    if wrapped is False:
        return warn_of_other_problem(env)
    changes = inspected(env)[1]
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


def _env_of(source: object) -> object:
    """The env or None. An ID counts if a user registered it with a subclass or with wrappers."""
    if isinstance(source, str) and (spec := spec_of(source)) is not None:
        own = spec.entry_point not in ("relay_gym:RelayEnv", RelayEnv) or spec.additional_wrappers
        return gym.make(spec) if own else None
    return source if is_env(source) else None


def _listed(changes: list[Change]) -> str:
    return ", ".join(map(str, changes))
