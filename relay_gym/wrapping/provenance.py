"""Tell from a model of Stable-Baselines3 whether it learned behind wrappers."""

import contextlib
from typing import Any

import numpy as np

from relay_gym.policies.actor import keywords_of
from relay_gym.scenario import Scenario
from relay_gym.systems import system_of
from relay_gym.wrapping.changes import changes_of
from relay_gym.wrapping.layers import is_env, library_name
from relay_gym.wrapping.stack import Stack, active_names


def is_network(policy: Any) -> bool:
    """Whether it is a model of SB3, or the policy of one."""
    return bool({"BaseAlgorithm", "BasePolicy"} & set(map(library_name, type(policy).__mro__)))


def learned_behind(policy: Any, scenario: Scenario) -> dict[str, str]:
    """For what was visibly changed in its training, such as "observations", the sign of that."""
    signs = {}
    if sign := _sign_in_observations(policy, scenario):
        signs["observations"] = sign
    env = getattr(policy, "env", None) if is_network(policy) else None
    # That env may be closed, or none of ours.
    with contextlib.suppress(Exception):
        if is_env(env) and active_names(env):
            changes = changes_of(Stack(env))
            signs |= {kind: str(change) for change in changes for kind in change.seen}
    signs.pop("rewards", None)
    if "action_masks" not in keywords_of(policy):
        signs.pop("masks", None)
    return signs


def last_observations(policy: Any) -> Any:
    """A model keeps those of its last step, also in its zip."""
    seen = getattr(policy, "_last_obs", None)
    return seen if isinstance(seen, np.ndarray) and seen.shape[1:] == (4,) else None


def fit_the_rate(seen: Any, scenario: Scenario) -> bool:
    """Whether the relay's link is up in just those observations whose capacity carries its rate."""
    up, capacity = seen[:, 1] > 0, seen[:, 2] / scenario.relay_rate
    return not capacity.any() or bool(np.where(up, capacity > 0.999, capacity < 1.001).all())


def _sign_in_observations(policy: Any, scenario: Scenario) -> str | None:
    raw, seen = system_of(scenario).observation_space, last_observations(policy)
    normaliser = getattr(policy, "_vec_normalize_env", None)
    before = getattr(policy, "_last_original_obs", None)
    if getattr(normaliser, "norm_obs", False) or (
        seen is not None and before is not None and before.min() >= 0 > seen.min()
    ):
        return "VecNormalize changes observations"
    if seen is not None and not (np.isin(seen[:, :2], (0, 1)).all() and seen.min() >= 0):
        return "its last observations are changed ones, such as VecNormalize's"
    if not is_network(policy):
        return None
    space = policy.observation_space
    if space.shape != raw.shape:
        return f"it observes {space}, such as a stack of frames"
    # A wrapper may only have tightened the bounds. The queue's follows the buffer.
    usual = np.array_equal(space.low, raw.low) and np.array_equal(space.high[:3], raw.high[:3])
    unchanged = seen is not None and fit_the_rate(seen, scenario) and seen[:, 2:].max() > 1
    return None if usual or unchanged else f"it observes {space}"
