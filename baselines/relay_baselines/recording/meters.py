"""Meters sit in the env itself, beneath all wrappers, and add up the costs of its slots."""

import math
import uuid
from typing import Any

import numpy as np

from relay_baselines.exact.finite.model import Costs
from relay_baselines.exact.models import model_of
from relay_gym.support import Floats
from relay_gym.systems.outcome import Slots
from relay_gym.wrapping.layers import layers_of, native_of, visitor


class Meter:
    """`due` is what the slots of one env have cost since it was last set to 0.

    `before_reset` is the part of it that came before a reset, or None if there was none.
    """

    def __init__(self, costs: Costs) -> None:
        self.due = 0.0
        self.before_reset: float | None = None
        self._of_slot = costs.of_slot

    def see(self, before: Any, fading: Any, outcome: Any, after: Any) -> None:
        self.due += self._of_slot(before, fading, outcome, after)

    def see_reset(self) -> None:
        if self.before_reset is None:
            self.before_reset = self.due


def _attach(env: Any, key: str, costs: dict[Any, Costs]) -> None:
    """`costs` has an entry for the env's scenario."""
    env._observers[key] = Meter(costs[env.scenario])


def _collect(env: Any, key: str) -> tuple[float, float]:
    if (meter := env._observers.get(key)) is None:
        return math.nan, math.nan
    due, before, meter.due, meter.before_reset = meter.due, meter.before_reset, 0.0, None
    return due, due if before is None else before


def _scenario(env: Any) -> Any:
    return env.scenario


class _NativeMeter:
    def __init__(self, env: Any) -> None:
        self._costs, self._count = model_of(env.scenario).costs(), env.num_envs
        self._due: Floats | None = None
        env._observers[uuid.uuid4().hex] = self

    def see(self, slots: Slots, ended: Any) -> None:
        costs = self._costs.of_slots(slots)
        if ended is not None:
            costs[ended] = 0.0
        self._due = costs if self._due is None else self._due + costs

    def collect(self, *ends: Any) -> Floats:
        due, self._due = self._due, None
        return np.zeros(self._count) if due is None else due


class _MeterInEach:
    """Each copy has its own optimum, which is found here and sent to it."""

    def __init__(self, core: Any) -> None:
        self._visit, self._key = visitor(core), uuid.uuid4().hex
        costs = {each: model_of(each).costs() for each in set(self._visit(_scenario))}
        self._visit(_attach, self._key, costs)

    def collect(self, *ends: Any) -> Floats:
        due, before_reset = zip(*self._visit(_collect, self._key), strict=True)
        if math.isnan(sum(due)):
            raise ValueError("a wrapper has replaced its env: put RecordRegret around each copy")
        if due == before_reset:
            return np.array(due)
        return np.where(np.any(ends, axis=0), before_reset, due)


def vector_meter(env: Any) -> Any:
    """Its `collect()` gives what the slots of each copy have cost since the last call.

    `ends` flag the copies that the vector env has reset since. Slots played in that reset are free.
    """
    core = layers_of(env)[-1]
    native = native_of(core)
    return _MeterInEach(core) if native is None else _NativeMeter(native)
