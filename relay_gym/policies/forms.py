"""The forms in which a user may give a policy, and what each takes beside its observations."""

import inspect
import re
import sys
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard

from relay_gym.support import checks
from relay_gym.support.origins import LIBRARIES, OURS, package_of

if TYPE_CHECKING:
    import torch

_OF_SB3 = ("state", "deterministic", "episode_start")
_KEYWORDS = ("deterministic", "episode_start", "action_masks")
_STATE = re.compile(r"(\w+_)?(states?|hidden|memory|carry|h|hxs?)")
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class HasPredict(Protocol):
    """A baseline, a trained agent, a model of Stable-Baselines3, or an object of the user's."""

    @property
    def predict(self) -> Callable[..., object]: ...


#: A policy as the user gives it. A module of PyTorch is a callable, and a table a mapping.
UserPolicy = HasPredict | Callable[..., object] | Mapping[Any, object]


def is_table(policy: object) -> TypeGuard[Mapping[object, object]]:
    return isinstance(policy, Mapping) and not hasattr(policy, "predict")


def is_module(policy: object) -> TypeGuard["torch.nn.Module"]:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def is_tensor(thing: object) -> TypeGuard["torch.Tensor"]:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.Tensor)


def network_of(model: object) -> Any:
    """What SB3 calls a model's `policy`. The network alone stands for itself."""
    return getattr(model, "policy", model)


def is_recurrent(model: object) -> bool:
    return hasattr(network_of(model), "lstm_actor")


def sb3_model(policy: object) -> Any:
    """The SB3 model or policy behind `policy`, if it has the library's own `predict`. Else None."""
    model = getattr(policy, "sb3_model", policy)
    owners = model, network_of(model)
    known = all(package_of(getattr(each, "predict", None)) in LIBRARIES for each in owners)
    return model if known else None


def library_network(policy: object) -> "torch.nn.Module | None":
    """The network of an `sb3_model` in which no layer is the user's own. Else None."""
    if not is_module(network := network_of(sb3_model(policy))):
        return None
    makers = {package_of(type(part)) for part in network.modules()}
    return network if makers <= {"torch", *LIBRARIES, *OURS} else None


def _parameters(policy: Any) -> dict[str, object]:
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
    named = {each.name: each.default for each in taken[1:] if each.kind not in _VARIADIC}
    if not any(each.kind is Parameter.VAR_KEYWORD for each in taken):
        return named
    if has_predict:
        return {name: None for name in _OF_SB3 if name != taken[0].name} | named
    # A module that hands all on to its only child, as after torch.compile or in DataParallel.
    inner = list(policy.children()) if is_module(policy) and not named else []
    return _parameters(inner[0]) if len(inner) == 1 else named


def keywords_of(policy: object) -> set[str]:
    """Those of `deterministic`, `episode_start` and `action_masks` that the policy takes."""
    return _parameters(policy).keys() & _KEYWORDS


def takes_masks(policy: object) -> bool:
    return "action_masks" in _parameters(policy)


def spare_parameters(policy: object) -> dict[str, object]:
    """Those that may take a state, each with its first value: its default, or else None."""
    spare = {name: x for name, x in _parameters(policy).items() if name not in _KEYWORDS}
    return {name: None if x is Parameter.empty else x for name, x in spare.items()}


def state_parameter(policy: object) -> str | None:
    """The parameter through which a recurrent policy gets back the state that it returned."""
    names = list(filter(_STATE.fullmatch, spare_parameters(policy)))
    return "state" if "state" in names else next(iter(names), None)


def own_mode(policy: object) -> bool | None:
    """The policy's attribute `deterministic`, or else its default for that parameter."""
    if isinstance(attribute := getattr(policy, "deterministic", None), bool):
        return attribute
    default = _parameters(policy).get("deterministic")
    return default if isinstance(default, bool) else None


def preferred_mode(policy: object, deterministic: bool | None) -> bool:
    """`deterministic` if given, else the policy's `own_mode`, else False."""
    if deterministic is None:
        return own_mode(policy) is True
    return bool(checks.BOOLEAN("deterministic", deterministic))
