"""A module of PyTorch, or a model of Stable-Baselines3, as a policy."""

import sys
from collections.abc import Callable
from typing import Any

from relay_gym.support import batches
from relay_gym.support.origins import LIBRARIES, OURS, package_of


def is_module(policy: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def is_tensor(thing: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.Tensor)


def sb3_model(policy: object) -> Any:
    """The SB3 model or policy behind `policy`, if it has the library's own `predict`. Else None."""
    model = getattr(policy, "sb3_model", policy)
    owners = model, getattr(model, "policy", model)
    known = all(package_of(getattr(each, "predict", None)) in LIBRARIES for each in owners)
    return model if known else None


def library_network(policy: object) -> Any:
    """The network of an `sb3_model` in which no layer is the user's own. Else None."""
    network = getattr(model := sb3_model(policy), "policy", model)
    if not is_module(network):
        return None
    makers = {package_of(type(part)) for part in network.modules()}
    return network if makers <= {"torch", *LIBRARIES, *OURS} else None


def ask_module(module: Any, method: Callable[..., Any], observations: Any, **given: Any) -> Any:
    """With tensors, and without gradients."""
    torch = sys.modules["torch"]
    like = next((x for x in module.parameters() if x.is_floating_point()), torch.zeros(0))

    def tensor(array: Any) -> Any:
        dtype = like.dtype if array.dtype.kind == "f" else None
        return torch.tensor(array, dtype=dtype, device=like.device)

    with torch.no_grad():
        try:
            return method(batches.mapped(tensor, observations), **given)
        except NotImplementedError:
            raise TypeError(
                f"the policy {type(module).__name__} has no forward: give the part of it that "
                "acts, such as its actor, or a function that calls it"
            ) from None
        except Exception as error:
            try:  # it may be written for arrays
                return method(observations, **given)
            except Exception:
                raise error from error.__cause__
