"""What a policy takes beside its observations."""

import inspect
import re
from collections.abc import Mapping
from inspect import Parameter
from typing import Any

from relay_gym.policies.modules import is_module
from relay_gym.support import checks

_OF_SB3 = ("state", "deterministic", "episode_start")
_KEYWORDS = ("deterministic", "episode_start", "action_masks")
_STATE = re.compile(r"(\w+_)?(states?|hidden|memory|carry|h|hxs?)")
_ANY_MORE = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def is_table(policy: object) -> bool:
    return isinstance(policy, Mapping) and not hasattr(policy, "predict")


def defaults_of(policy: Any) -> dict[str, Any]:
    """The named parameters after the observations, each with its default or `Parameter.empty`."""
    has_predict = hasattr(policy, "predict")
    method = policy.predict if has_predict else policy.forward if is_module(policy) else policy
    if hasattr(method, "schema"):  # of TorchScript
        return {
            each.name: each.default_value if each.has_default_value() else Parameter.empty
            for each in method.schema.arguments[2:]
        }
    try:
        taken = list(inspect.signature(method).parameters.values())
    except (TypeError, ValueError):  # a table, or a function of compiled code
        return {}
    named = {each.name: each.default for each in taken[1:] if each.kind not in _ANY_MORE}
    if not any(each.kind is Parameter.VAR_KEYWORD for each in taken):
        return named
    if has_predict:
        return {name: None for name in _OF_SB3 if name != taken[0].name} | named
    # A module that hands all on to its only child, as after torch.compile or in DataParallel.
    inner = list(policy.children()) if is_module(policy) and not named else []
    return defaults_of(inner[0]) if len(inner) == 1 else named


def keywords_of(policy: object) -> set[str]:
    """Those of `deterministic`, `episode_start` and `action_masks` that the policy takes."""
    return defaults_of(policy).keys() & _KEYWORDS


def spare_parameters(policy: object) -> dict[str, Any]:
    """Those that may take a state, each with its first value: its default, or else None."""
    spare = {name: x for name, x in defaults_of(policy).items() if name not in _KEYWORDS}
    return {name: None if x is Parameter.empty else x for name, x in spare.items()}


def state_parameter(policy: object) -> str | None:
    """The parameter through which a recurrent policy gets back the state that it returned."""
    names = list(filter(_STATE.fullmatch, spare_parameters(policy)))
    return "state" if "state" in names else next(iter(names), None)


def own_mode(policy: object) -> bool | None:
    """The policy's attribute `deterministic`, or else its default for that parameter."""
    if isinstance(attribute := getattr(policy, "deterministic", None), bool):
        return attribute
    return (
        default if isinstance(default := defaults_of(policy).get("deterministic"), bool) else None
    )


def preferred_mode(policy: object, deterministic: bool | None) -> bool:
    """`deterministic` if given, else the policy's `own_mode`, else False."""
    if deterministic is None:
        return own_mode(policy) is True
    return bool(checks.BOOLEAN("deterministic", deterministic))
