"""Tell from a model of Stable-Baselines3 whether it learned behind wrappers.

It knows what a relay's raw observations look like. For a `System` it guesses nothing: only what the
model itself holds counts, which is its env, its `VecNormalize` and its space.
"""

from typing import NoReturn, cast

import numpy as np
from gymnasium import spaces

from relay_gym.dynamics import dynamics_of
from relay_gym.policies.forms import takes_masks
from relay_gym.policies.rules import require_as_many_relays
from relay_gym.problem import Problem
from relay_gym.scenario import Scenario
from relay_gym.support import Floats
from relay_gym.wrapping.layers import is_env, library_bases
from relay_gym.wrapping.probes import Change, inspected
from relay_gym.wrapping.stack import Stack, statistics_of

GIVE_THE_ENV = "give the env that it learned in, with wrapped=True"


def trained_space(policy: object) -> spaces.Box | None:
    """The space of observations of a model of SB3, or of its policy. None for any other policy."""
    is_network = {"BaseAlgorithm", "BasePolicy"} & library_bases(policy)
    return getattr(policy, "observation_space", None) if is_network else None


class Provenance:
    """What a policy shows of the wrappers that it learned behind.

    Attributes:
        signs: For each kind of thing that was changed, such as "observations", the sign of that.
        warning: A reason to think that there was a wrapper, which falls short of showing it.
    """

    def __init__(self, policy: object, problem: Problem) -> None:
        self._policy, self._problem, self._space = policy, problem, trained_space(policy)
        self._scenario = cast(Scenario, problem.scenario)  # which is read only if it is one
        self._of_relays = isinstance(problem.scenario, Scenario)
        # A model keeps the observations of its last step, also in its zip, and under VecNormalize
        # those that went into that wrapper.
        last = getattr(policy, "_last_obs", None)
        self._seen = _rows(last, self._scenario) if self._of_relays else None
        self._unnormalised = getattr(policy, "_last_original_obs", None)

        env = None if self._space is None else getattr(policy, "env", None)
        changes = inspected(env)[1] if is_env(env) else []
        matter = {"observations", "actions"} | ({"masks"} if takes_masks(policy) else set())
        self._wrappers = [change for change in changes if change.seen & matter]
        self.signs = {"observations": sign} if (sign := self._sign_in_observations()) else {}
        self.signs |= {kind: str(each) for each in self._wrappers for kind in each.seen & matter}
        self.warning = self._warning(changes)

    def may_need(self, changes: list[Change]) -> bool:
        """Only a function, or a model that shows its raw observations, is known to want those."""
        unknown = self._of_relays and self._space is not None and self._seen is None
        return bool(self.signs) or (unknown and any("observations" in x.seen for x in changes))

    def require_its_wrappers(self, stack: Stack | None, changes: list[Change]) -> None:
        for kind in self.signs.keys() - {kind for change in changes for kind in change.seen}:
            _refuse(self.signs[kind])
        given = [change.name for change in changes]
        for change in self._wrappers:
            if change.name not in given:
                _refuse(str(change))
            given.remove(change.name)
        if stack is None or "observations" not in self.signs:
            return
        layers = stack.group().layers()
        normalisers = {type(x).__name__: found[1] for x in layers if (found := statistics_of(x))}
        for name, statistics in normalisers.items():
            if any(each.count < 1 and not each.mean.any() for each in statistics):
                raise ValueError(
                    f"{name} has no statistics yet, and the model learned with some: load those "
                    "that were saved with it, as VecNormalize.load does"
                )
        if self._is_normalised() and not any(normalisers.values()):
            _refuse("VecNormalize changes observations")
        others = [x for x in changes if "observations" in x.seen and x.name not in normalisers]
        beneath = self._unnormalised if self._of_relays else None
        if beneath is not None and not others and not _look_raw(beneath, self._scenario):
            _refuse("its observations were changed before they reached VecNormalize")

    def _is_normalised(self) -> bool:
        """After a load, only its observations before and after tell that of norm_obs=False."""
        if (normaliser := getattr(self._policy, "_vec_normalize_env", None)) is not None:
            return bool(normaliser.norm_obs)
        before, after = self._unnormalised, getattr(self._policy, "_last_obs", None)
        if not (isinstance(before, np.ndarray) and isinstance(after, np.ndarray)):
            return False
        return bool(before.min() >= 0 > after.min())

    def _sign_in_observations(self) -> str | None:
        scenario, space, seen = self._scenario, self._space, self._seen
        if self._is_normalised():
            return "VecNormalize changes observations"
        if not self._of_relays:
            fits = space is None or space.shape == self._problem.observation_space.shape
            return None if fits else f"it observes {space}, or is of another system"
        if space is not None and not _has_the_bounds(space, scenario):
            require_as_many_relays(self._policy, scenario)
        if seen is not None and not _have_flags(seen):
            return "its last observations are changed ones, such as VecNormalize's"
        if space is None:
            return None
        if space.shape != (raw_shape := dynamics_of(scenario).observation_space.shape):
            others = ", or the rows of another deadline or observe_source_snr"
            unusual = raw_shape != (4,) or space.shape == (5,)
            return f"it observes {space}, such as a stack of frames{others * unusual}"
        # A wrapper may only have tightened the bounds.
        unchanged = seen is not None and _fit_the_rate(seen, scenario) and seen[:, 2:].max() > 1
        return None if _has_the_bounds(space, scenario) or unchanged else f"it observes {space}"

    def _warning(self, changes: list[Change]) -> str | None:
        if untried := [change for change in changes if change.untried]:
            return f"the model's own env cannot be tried, and {untried[0]}"
        if self._seen is not None and not _fit_the_rate(self._seen, self._scenario):
            return "the model's last observations do not fit this scenario's relay_rate"
        if self._seen is not None and not _fit_the_packets(self._seen, self._scenario):
            return "the model's last observations hold queues that this scenario cannot have"
        if getattr(self._policy, "_last_obs", 0) is None and self._unnormalised is not None:
            return "the model learned under VecNormalize, perhaps of its rewards alone"
        return None


def _refuse(sign: str) -> NoReturn:
    raise ValueError(
        f"the model was trained behind a wrapper ({sign}), which is missing here: {GIVE_THE_ENV}"
    )


def _rows(seen: object, scenario: Scenario) -> Floats | None:
    """A row for each relay of each observation, or None if they have another shape."""
    if not isinstance(seen, np.ndarray):
        return None
    dynamics = dynamics_of(scenario)
    fits = seen.shape[1:] == dynamics.observation_space.shape
    return np.concatenate(dynamics.rows(seen)) if fits else None


def _look_raw(seen: object, scenario: Scenario) -> bool:
    if (rows := _rows(seen, scenario)) is None:
        return False
    return _have_flags(rows) and _fit_the_rate(rows, scenario) and _fit_the_packets(rows, scenario)


def _have_flags(rows: Floats) -> bool:
    return bool(np.isin(rows[:, :2], (0, 1)).all() and rows.min() >= 0)


def _fit_the_rate(rows: Floats, scenario: Scenario) -> bool:
    """Whether the relay's link is up in just those observations whose capacity carries its rate."""
    up, capacity = rows[:, 1] > 0, rows[:, 2] / scenario.relay_rate
    return not capacity.any() or bool(np.where(up, capacity > 0.999, capacity < 1.001).all())


def _fit_the_packets(rows: Floats, scenario: Scenario) -> bool:
    """Packets of whole bits never leave a fraction of one in the queue."""
    start = 0 if isinstance(scenario.initial_queue, str) else scenario.initial_queue
    sizes = scenario.source_rate, scenario.relay_rate, scenario.buffer_size or 0, start
    return scenario.mode != "fixed" or any(x % 1 for x in sizes) or not (rows[:, 3] % 1).any()


def _has_the_bounds(space: spaces.Box, scenario: Scenario) -> bool:
    """Those of the scenario's observations, but for the queue's, which follows the buffer."""
    dynamics = dynamics_of(scenario)
    if space.shape != (raw := dynamics.observation_space).shape:
        return False
    theirs, ours = (np.delete(dynamics.rows(x.high.astype(float)), 3, axis=1) for x in (space, raw))
    return np.array_equal(space.low, raw.low) and np.array_equal(theirs, ours)
