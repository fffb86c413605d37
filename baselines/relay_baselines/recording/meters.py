"""Meters sit in the env itself, beneath all wrappers, and add up the costs of its slots."""

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import StepRegret
from relay_baselines.exact.models import model_of
from relay_baselines.recording.limits import Account, Totals, limit_names
from relay_gym import RelayEnv, RelayVectorEnv
from relay_gym.dynamics.outcome import Slots
from relay_gym.problem import Problem
from relay_gym.support import Flags, Floats
from relay_gym.wrapping.entry import warn_of_other_problem
from relay_gym.wrapping.layers import layers_of, native_of, visitor

#: The sums over some slots: of the regret, their number, and then the cost of each named limit.
Due = list[float]
REGRET, SLOTS, FIRST_COST = range(3)


def _places(problem: Problem, names: Sequence[str]) -> list[tuple[int, str]]:
    """For each limit of the problem: where its cost stands in a `Due`, and in the info."""
    return [(FIRST_COST + names.index(name), f"{name}_cost") for name in problem.limits]


def account_of(problem: Problem, names: Sequence[str], sums: Due, episodes: float) -> Account:
    costs = {name: sums[FIRST_COST + names.index(name)] for name in problem.limits}
    return Account(problem, costs, sums[SLOTS], episodes)


class Meter:
    """It adds each slot of one env to `due`, in place.

    `before_reset` is the part of it that came before a reset, or None if there was none.
    """

    def __init__(self, problem: Problem, step_regret: StepRegret, names: Sequence[str]) -> None:
        self.due: Due = [0.0] * (FIRST_COST + len(names))
        self.before_reset: Due | None = None
        self._of_slot, self._places = step_regret.of_slot, _places(problem, names)

    def see(
        self, before: object, fading: object, outcome: object, after: object, info: dict[str, float]
    ) -> None:
        due = self.due
        due[REGRET] += self._of_slot(before, fading, outcome, after)
        due[SLOTS] += 1.0
        for at, key in self._places:
            due[at] += info[key]

    def see_reset(self) -> None:
        if self.before_reset is None:
            self.before_reset = self.due.copy()


def unpriced_problem(env: RelayEnv | RelayVectorEnv) -> Problem:
    return env.problem.unpriced()


def _attach(env: RelayEnv, key: str, regrets: dict[Problem, StepRegret], names: list[str]) -> None:
    """`regrets` has an entry for the env's problem."""
    problem = unpriced_problem(env)
    env._observers[key] = Meter(problem, regrets[problem], names)


def _collect(env: RelayEnv, key: str) -> tuple[Due, Due] | None:
    if (meter := env._observers.get(key)) is None:
        return None
    due, before = meter.due, meter.before_reset
    meter.due, meter.before_reset = [0.0] * len(due), None
    return due, due if before is None else before


class _MeterInEach:
    """Each copy has its own optimum, which is found here and sent to it."""

    def __init__(self, core: object) -> None:
        self._visit, self._key = visitor(core), uuid.uuid4().hex
        self.problems: list[Problem] = list(self._visit(unpriced_problem))
        self.names = limit_names(self.problems)
        regrets = {each: model_of(each).step_regret() for each in set(self.problems)}
        self._visit(_attach, self._key, regrets, self.names)

    def collect(self, *ends: Flags) -> Floats:
        """A column for each copy: the `Due` of its slots since the last call.

        `ends` flag the copies that the vector env has reset since. Slots of that reset are free.
        """
        if None in (found := self._visit(_collect, self._key)):
            raise ValueError("a wrapper has replaced its env: put RecordRegret around each copy")
        due, before_reset = np.transpose(found, (1, 2, 0))
        return np.ascontiguousarray(np.where(np.any(ends, axis=0), before_reset, due))


class _NativeMeter:
    """As `_MeterInEach`, for a native vector env, whose resets play no slots."""

    def __init__(self, env: RelayVectorEnv) -> None:
        problem = unpriced_problem(env)
        self.problems, self.names = [problem] * env.num_envs, limit_names([problem])
        self._of_slots = model_of(problem).step_regret().of_slots
        self._places = [(at, env._keys.index(key)) for at, key in _places(problem, self.names)]
        self._one_slot = np.ones((FIRST_COST + len(self.names), env.num_envs))
        self._due: Floats | None = None
        env._observers[uuid.uuid4().hex] = self

    def see(self, slots: Slots, ended: Flags | None) -> None:
        due = self._one_slot.copy()
        due[REGRET] = self._of_slots(slots)
        for at, row in self._places:
            due[at] = slots.outputs[row]
        if ended is not None:
            due[:, ended] = 0.0
        self._due = due if self._due is None else self._due + due

    def collect(self, *ends: Flags) -> Floats:
        due, self._due = self._due, None
        return np.zeros_like(self._one_slot) if due is None else due


class VectorTotals(Totals[Floats]):
    def _start_recording(self, env: Any) -> None:
        core = layers_of(env)[-1]
        native = native_of(core)
        self._meter = _MeterInEach(core) if native is None else _NativeMeter(native)
        warn_of_other_problem(env)
        self._sums = np.zeros((FIRST_COST + len(self._meter.names), env.num_envs))
        self._episodes = np.zeros(env.num_envs)  # that have ended
        self._ended_at = np.zeros(env.num_envs)  # the count of slots at the last end
        self.total_regret = np.zeros(env.num_envs)

    def _record(self, due: Floats, *ends: Flags) -> Floats:
        """Add a step to the totals, and return its regret. `ends` flag the episodes that end."""
        regret: Floats = due[REGRET]
        self.total_regret = self.total_regret + regret  # a new array: the user may keep the old
        self._sums += due
        if any(map(np.count_nonzero, ends)):  # seldom, and asking is quicker than adding
            self._end_episodes(np.any(ends, axis=0))
        return regret

    def _end_episodes(self, copies: Flags | np.bool_ | bool = True) -> None:
        """A reset ends one too. One without a slot does not count."""
        slots = self._sums[SLOTS]
        self._episodes += copies & (slots > self._ended_at)
        self._ended_at = np.where(copies, slots, self._ended_at)

    def _accounts(self) -> list[Account]:
        episodes, names = self._episodes + (self._sums[SLOTS] > self._ended_at), self._meter.names
        copies = zip(self._meter.problems, self._sums.T.tolist(), episodes.tolist(), strict=True)
        return [account_of(problem, names, sums, count) for problem, sums, count in copies]

    def _joined(self, figures: list[float]) -> Floats:
        return np.array(figures, float)
