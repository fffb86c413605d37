"""Meters sit in the env itself, beneath all wrappers, and add up the costs of its slots."""

import uuid
from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import StepRegret
from relay_baselines.exact.models import model_of
from relay_gym import Scenario
from relay_gym.dynamics.outcome import INFO_KEYS, Slots, pricing_of, reward_of
from relay_gym.scenario import without_prices
from relay_gym.support import Floats
from relay_gym.wrapping.layers import layers_of, native_of, visitor

#: The sums over some slots: of the regret, the delay cost and the power cost; and their number.
Due = tuple[float, float, float, float]

NOTHING: Due = (0.0, 0.0, 0.0, 0.0)
_LIMIT_COSTS = slice(INFO_KEYS.index("delay_cost"), INFO_KEYS.index("power_cost") + 1)


class Meter:
    """`due` is what the slots of one env have cost since it was last set to `NOTHING`.

    `before_reset` is the part of it that came before a reset, or None if there was none.
    """

    def __init__(self, scenario: Scenario, costs: StepRegret) -> None:
        self.due = NOTHING
        self.before_reset: Due | None = None
        self._of_slot, self._pricing = costs.of_slot, tuple(pricing_of(scenario))

    def see(self, before: Any, fading: Any, outcome: Any, after: Any) -> None:
        regret, due = self._of_slot(before, fading, outcome, after), self.due
        _, delay, power, _ = reward_of(self._pricing, outcome[0], 0.0, outcome[4], outcome[5])
        self.due = due[0] + regret, due[1] + delay, due[2] + power, due[3] + 1.0

    def see_reset(self) -> None:
        if self.before_reset is None:
            self.before_reset = self.due


def _attach(env: Any, key: str, costs: dict[Scenario, StepRegret]) -> None:
    """`costs` has an entry for the env's scenario."""
    env._observers[key] = Meter(env.scenario, costs[_scenario(env)])


def _collect(env: Any, key: str) -> tuple[Due, Due] | None:
    if (meter := env._observers.get(key)) is None:
        return None
    due, before, meter.due, meter.before_reset = meter.due, meter.before_reset, NOTHING, None
    return due, due if before is None else before


def _scenario(env: Any) -> Scenario:
    return without_prices(env.scenario)


class _NativeMeter:
    def __init__(self, env: Any) -> None:
        self.scenarios = [_scenario(env)] * env.num_envs
        self._costs = model_of(env.scenario).step_regret()
        self._one_slot = np.ones((len(NOTHING), env.num_envs))
        self._due: Floats | None = None
        env._observers[uuid.uuid4().hex] = self

    def see(self, slots: Slots, ended: Any) -> None:
        due = self._one_slot.copy()
        due[0], due[1:3] = self._costs.of_slots(slots), slots.outputs[_LIMIT_COSTS]
        if ended is not None:
            due[:, ended] = 0.0
        self._due = due if self._due is None else self._due + due

    def collect(self, *ends: Any) -> Floats:
        due, self._due = self._due, None
        return np.zeros_like(self._one_slot) if due is None else due


class _MeterInEach:
    """Each copy has its own optimum, which is found here and sent to it."""

    def __init__(self, core: Any) -> None:
        self._visit, self._key = visitor(core), uuid.uuid4().hex
        self.scenarios: list[Scenario] = list(self._visit(_scenario))
        costs = {each: model_of(each).step_regret() for each in set(self.scenarios)}
        self._visit(_attach, self._key, costs)

    def collect(self, *ends: Any) -> Floats:
        if None in (found := self._visit(_collect, self._key)):
            raise ValueError("a wrapper has replaced its env: put RecordRegret around each copy")
        due, before_reset = np.transpose(found, (1, 2, 0))
        return np.ascontiguousarray(np.where(np.any(ends, axis=0), before_reset, due))


def vector_meter(env: Any) -> Any:
    """Its `collect()` gives a column for each copy: the `Due` of its slots since the last call.

    `ends` flag the copies that the vector env has reset since. Slots played in that reset are free.
    """
    core = layers_of(env)[-1]
    native = native_of(core)
    return _MeterInEach(core) if native is None else _NativeMeter(native)
