"""Take an env apart: its vector wrappers, its vector env, and the wrappers of each copy."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym

from relay_gym.env import RelayEnv
from relay_gym.env.vector import RelayVectorEnv
from relay_gym.support.origins import LIBRARIES, OURS, package_of

T = TypeVar("T")

#: These wrappers change nothing. A copy goes without the first, which have effects outside it.
LEFT_OUT = {
    *("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection", "Autoreset"),
    *("PassiveEnvChecker", "OrderEnforcing", "RecordVectorRegret", "VecRecordRegret"),
}
_PASSIVE = LEFT_OUT | {
    *("TimeLimit", "Monitor", "VecMonitor", "RecordEpisodeStatistics", "DictInfoToList"),
    *("VecCheckNan", "RecordRegret"),
}
_ACTING = ("step", "reset", "step_async", "step_wait", "action_masks")


def library_name(thing: object) -> str | None:
    """The name of its class, unless that is the user's own."""
    kind = thing if isinstance(thing, type) else type(thing)
    return kind.__name__ if package_of(kind) in LIBRARIES + OURS else None


def library_bases(thing: object) -> set[str | None]:
    """The `library_name` of its class, and of each class that this derives from."""
    return set(map(library_name, type(thing).__mro__))


def is_sb3(env: object) -> bool:
    return "VecEnv" in library_bases(env)


def is_env(source: object) -> bool:
    return isinstance(source, gym.Env | gym.vector.VectorEnv) or is_sb3(source)


def single_space(env: object, name: str) -> gym.Space:
    """The "action_space" or "observation_space" of an env, or of one copy of a vector env."""
    return getattr(env, f"single_{name}", getattr(env, name))


def inside(layer: object) -> object:
    """What a wrapper wraps; None for an env."""
    if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return layer.env
    # Asking for an env's `vars` would slow each of its later steps by a tenth.
    return None if isinstance(layer, gym.Env) else vars(layer).get("venv")


def layers_of(env: object) -> list[Any]:
    """From the outermost wrapper to the env, which may be a vector of further ones."""
    layers = [env]
    while (inner := inside(layers[-1])) is not None:
        layers.append(inner)
    return layers


def native_of(core: object) -> RelayVectorEnv | None:
    """The native vector env that this is, or adapts."""
    native = vars(core).get("native", core)
    return native if isinstance(native, RelayVectorEnv) else None


def overrides(layer: object, base: type) -> bool:
    return any(
        inspect.getattr_static(layer, name, None) is not getattr(base, name, None)
        for name in _ACTING
    )


def is_active(layer: object) -> bool:
    """Whether a wrapper, or a subclass of an env, has code that may change what the agent meets."""
    if inside(layer) is None:
        base = next((kind for kind in type(layer).__mro__ if library_name(kind)), object)
        return overrides(layer, base)
    bare = gym.Wrapper if isinstance(layer, gym.Wrapper) else gym.vector.VectorWrapper
    return library_name(layer) not in _PASSIVE and overrides(layer, bare)


def acting(layers: list[object]) -> list[object]:
    """Those that may change more than the reward, and so matter to a score."""
    return [layer for layer in layers if is_active(layer) and not _changes_only_rewards(layer)]


def _changes_only_rewards(layer: object) -> bool:
    kinds = gym.RewardWrapper, gym.vector.VectorRewardWrapper
    plain = any(isinstance(layer, kind) and not overrides(layer, kind) for kind in kinds)
    return plain or library_name(layer) == "NormalizeReward"


def active_names(env: object) -> list[str]:
    """The wrappers and subclasses that may change something, outermost first. It copies nothing."""
    names, core = _names(env), layers_of(env)[-1]
    if isinstance(core, gym.Env):
        return names
    if (native := native_of(core)) is not None:
        return names if native is core else names + _names(native)
    copies = of_each_copy(core, _names)
    return names + copies[0] + sorted({name for each in copies for name in each} - {*copies[0]})


def _names(env: object) -> list[str]:
    return [type(layer).__name__ for layer in layers_of(env) if is_active(layer)]


def of_each_copy(core: object, function: Callable[[gym.Env], T]) -> list[T]:
    """`function` of each single env of a vector env, with the wrappers around that env."""
    if hasattr(core, "envs"):
        return [function(env) for env in core.envs]
    found = list(visitor(core)(_in_worker, function))
    for each in found:
        if isinstance(each, ValueError):
            raise each
    return found


def _in_worker(env: RelayEnv, function: Callable[[gym.Env], T]) -> T | ValueError:
    try:
        return function(outermost(env))
    except Exception as error:
        return ValueError(str(error))


def visitor(core: Any) -> Callable[..., list[Any]]:
    """visit(function, *arguments) calls function(env, *arguments) on each env of a vector env.

    That happens in the env's own process, where an error would end the worker.
    """
    if hasattr(core, "envs"):
        if all(isinstance(env.unwrapped, RelayEnv) for env in core.envs):
            return functools.partial(_visit_here, core.envs)
    elif getattr(core, "closed", False) or getattr(core, "waiting", False):
        raise ValueError(f"the {type(core).__name__} is closed or within a step: make another")
    elif is_sb3(core) and core.has_attr("_pricing"):
        return functools.partial(core.env_method, "_visit")
    elif hasattr(core, "call") and all(core.call("has_wrapper_attr", "_visit")):
        return functools.partial(core.call, "_visit")
    raise TypeError(f"expected a vector of relay envs, not {core!r}")


def _visit_here(envs: list[gym.Env], function: Callable[..., T], *arguments: object) -> list[T]:
    return [function(env.unwrapped, *arguments) for env in envs]


def outermost(env: gym.Env) -> gym.Env:
    """The wrappers around this env that a caller holds in a variable, as a worker's loop does.

    Neither Gymnasium nor SB3 has a call that runs a function on them, or that returns them safely.
    """
    found = [env]
    frame = inspect.currentframe()
    while frame is not None:
        held = [each for each in frame.f_locals.values() if isinstance(each, gym.Wrapper)]
        found += [each for each in held if layers_of(each)[-1] is env]
        frame = frame.f_back
    return max(found, key=lambda each: len(layers_of(each)))
