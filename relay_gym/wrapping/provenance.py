"""Tell from a model of Stable-Baselines3 whether it learned behind wrappers."""

from typing import Any, NamedTuple

import numpy as np

from relay_gym.dynamics import dynamics_of
from relay_gym.policies.actor import require_as_many_relays
from relay_gym.policies.signature import keywords_of
from relay_gym.scenario import Scenario
from relay_gym.wrapping.changes import Change, inspected
from relay_gym.wrapping.layers import is_env, library_bases


def is_network(policy: Any) -> bool:
    """Whether it is a model of SB3, or the policy of one."""
    return bool({"BaseAlgorithm", "BasePolicy"} & library_bases(policy))


class Signs(NamedTuple):
    """What a model shows of the wrappers that it learned behind."""

    #: For each kind of thing that was changed, such as "observations", the sign of that.
    kinds: dict[str, str]
    wrappers: list[Change]  # those of its own env that made such changes
    normalised: bool
    #: A reason to think that there was a wrapper, which falls short of showing it.
    doubt: str | None


def learned_behind(policy: Any, scenario: Scenario) -> Signs:
    env = getattr(policy, "env", None) if is_network(policy) else None
    changes = inspected(env)[1] if is_env(env) else []
    matter = {"observations", "actions"} | (
        {"masks"} if "action_masks" in keywords_of(policy) else set()
    )
    wrappers = [change for change in changes if change.seen & matter]
    sign = _sign_in_observations(policy, scenario)
    kinds = {"observations": sign} if sign else {}
    kinds |= {kind: str(change) for change in wrappers for kind in change.seen & matter}

    seen, doubt = last_observations(policy, scenario), None
    if untried := [change for change in changes if change.untried]:
        doubt = f"the model's own env cannot be tried, and {untried[0]}"
    elif seen is not None and not _fit_the_rate(seen, scenario):
        doubt = "the model's last observations do not fit this scenario's relay_rate"
    elif seen is not None and not _fit_the_packets(seen, scenario):
        doubt = "the model's last observations hold queues that this scenario cannot have"
    elif getattr(policy, "_last_obs", 0) is None and beneath_normaliser(policy) is not None:
        doubt = "the model learned under VecNormalize, perhaps of its rewards alone"
    return Signs(kinds, wrappers, _is_normalised(policy), doubt)


def beneath_normaliser(policy: Any) -> Any:
    """Some observations that went into the `VecNormalize` of its training, or None."""
    return getattr(policy, "_last_original_obs", None)


def look_raw(seen: Any, scenario: Scenario) -> bool:
    if (rows := _rows(seen, scenario)) is None:
        return False
    return _have_flags(rows) and _fit_the_rate(rows, scenario) and _fit_the_packets(rows, scenario)


def _rows(seen: Any, scenario: Scenario) -> Any:
    """A row for each relay of each observation, or None if they have another shape."""
    dynamics = dynamics_of(scenario)
    if not isinstance(seen, np.ndarray) or seen.shape[1:] != dynamics.observation_space.shape:
        return None
    return np.concatenate(dynamics.rows(seen))


def _have_flags(rows: Any) -> bool:
    return bool(np.isin(rows[:, :2], (0, 1)).all() and rows.min() >= 0)


def _is_normalised(policy: Any) -> bool:
    """After a load, only its observations before and after tell that of norm_obs=False."""
    if (normaliser := getattr(policy, "_vec_normalize_env", None)) is not None:
        return bool(normaliser.norm_obs)
    before, after = beneath_normaliser(policy), getattr(policy, "_last_obs", None)
    if not (isinstance(before, np.ndarray) and isinstance(after, np.ndarray)):
        return False
    return bool(before.min() >= 0 > after.min())


def last_observations(policy: Any, scenario: Scenario) -> Any:
    """A model keeps those of its last step, also in its zip. They come as `_rows`."""
    return _rows(getattr(policy, "_last_obs", None), scenario)


def _fit_the_rate(seen: Any, scenario: Scenario) -> bool:
    """Whether the relay's link is up in just those observations whose capacity carries its rate."""
    up, capacity = seen[:, 1] > 0, seen[:, 2] / scenario.relay_rate
    return not capacity.any() or bool(np.where(up, capacity > 0.999, capacity < 1.001).all())


def _fit_the_packets(seen: Any, scenario: Scenario) -> bool:
    """Packets of whole bits never leave a fraction of one in the queue."""
    start = 0 if isinstance(scenario.initial_queue, str) else scenario.initial_queue
    sizes = scenario.source_rate, scenario.relay_rate, scenario.buffer_size or 0, start
    return scenario.mode != "fixed" or any(x % 1 for x in sizes) or not (seen[:, 3] % 1).any()


def _sign_in_observations(policy: Any, scenario: Scenario) -> str | None:
    dynamics = dynamics_of(scenario)
    raw, seen = dynamics.observation_space, last_observations(policy, scenario)
    if _is_normalised(policy):
        return "VecNormalize changes observations"
    if is_network(policy) and not _has_the_bounds(policy.observation_space, scenario):
        require_as_many_relays(policy, scenario)
    if seen is not None and not _have_flags(seen):
        return "its last observations are changed ones, such as VecNormalize's"
    if not is_network(policy):
        return None
    space = policy.observation_space
    if space.shape != raw.shape:
        others = ", or the rows of another deadline or observe_source_snr"
        unusual = raw.shape != (4,) or space.shape == (5,)
        return f"it observes {space}, such as a stack of frames{others * unusual}"
    # A wrapper may only have tightened the bounds.
    unchanged = seen is not None and _fit_the_rate(seen, scenario) and seen[:, 2:].max() > 1
    return None if _has_the_bounds(space, scenario) or unchanged else f"it observes {space}"


def _has_the_bounds(space: Any, scenario: Scenario) -> bool:
    """Those of the scenario's observations, but for the queue's, which follows the buffer."""
    raw = dynamics_of(scenario).observation_space
    if space.shape != raw.shape:
        return False
    highs = (np.delete(_rows(each.high[None], scenario), 3, axis=1) for each in (space, raw))
    return np.array_equal(space.low, raw.low) and np.array_equal(*highs)
