"""A module of PyTorch as a policy."""

import sys
from collections.abc import Callable
from typing import Any

from relay_gym.support import batches


def is_module(policy: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def ask_module(module: Any, method: Callable[..., Any], observations: Any, **given: Any) -> Any:
    """With tensors, as in evaluation. The module is left in the mode that it was in."""
    torch = sys.modules["torch"]
    like = next((x for x in module.parameters() if x.is_floating_point()), torch.zeros(0))

    def tensor(array: Any) -> Any:
        dtype = like.dtype if array.dtype.kind == "f" else None
        return torch.tensor(array, dtype=dtype, device=like.device)

    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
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
    finally:
        for part in training:
            part.training = True
