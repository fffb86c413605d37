"""The totals that every recorder gives."""

from typing import Any, NamedTuple

import numpy as np

from relay_baselines.recording import limits
from relay_baselines.recording.meters import NOTHING, vector_meter
from relay_gym import Scenario
from relay_gym.scenario.limits import LIMITS
from relay_gym.support import Flags, Floats
from relay_gym.wrapping.entry import warn_of_other_problem


class Account(NamedTuple):
    """The sums over the recorded slots of one scenario."""

    scenario: Scenario
    delay_cost: float
    power_cost: float
    slots: float
    episodes: float

    @property
    def costs(self) -> dict[str, float]:
        return {limit.name: getattr(self, f"{limit.name}_cost") for limit in LIMITS}

    def worth(self) -> float:
        return limits.worth(limits.prices_of(self.scenario), self.costs)

    def floor(self) -> float:
        costs = limits.optimal_costs(self.scenario, self.slots / max(self.episodes, 1))
        return limits.sampling_floor(costs.values(), self.slots)


class Totals:
    """Each is a number for one env, and an array with an entry for each copy of a vector env."""

    total_regret: Any

    def _accounts(self) -> list[Account]:
        raise NotImplementedError

    def _joined(self, figures: list[float]) -> Any:
        """A total, from a figure for each account."""
        raise NotImplementedError

    @property
    def constrained_regret(self) -> Any:
        """`total_regret`, plus for each limit its optimal price times the size of its summed cost.

        Within the limits this is the bits that the policy really loses.
        """
        return self.total_regret + self._joined([each.worth() for each in self._accounts()])

    @property
    def violation(self) -> dict[str, Any]:
        """For each limit, the sum of its cost in the info, or 0 if that is negative."""
        accounts = self._accounts()
        names = [x.name for x in LIMITS if any(x in each.scenario.limits for each in accounts)]
        return {x: self._joined([max(each.costs[x], 0.0) for each in accounts]) for x in names}

    @property
    def sampling_floor(self) -> Any:
        """The optimum's mean `constrained_regret` in as many slots and episodes.

        Under a priced limit, the first reading in a process plays the optimum for a few seconds.
        """
        return self._joined([each.floor() for each in self._accounts()])


class VectorTotals(Totals):
    def _start_recording(self, env: Any) -> None:
        self._meter = vector_meter(env)
        warn_of_other_problem(env)
        self._sums = np.zeros((len(NOTHING), env.num_envs))
        self._episodes = np.zeros(env.num_envs)  # that have ended
        self._ended_at = np.zeros(env.num_envs)  # the count of slots at the last end
        self.total_regret = np.zeros(env.num_envs)

    def _record(self, due: Floats, *ends: Flags) -> Floats:
        """Add a step to the totals, and return its regret. `ends` flag the episodes that end."""
        regret: Floats = due[0]
        self.total_regret = self.total_regret + regret  # a new array: the user may keep the old
        self._sums += due
        if any(map(np.count_nonzero, ends)):  # seldom, and asking is quicker than adding
            self._end_episodes(np.any(ends, axis=0))
        return regret

    def _end_episodes(self, copies: Any = True) -> None:
        """A reset ends one too. One without a slot does not count."""
        slots = self._sums[-1]
        self._episodes += copies & (slots > self._ended_at)
        self._ended_at = np.where(copies, slots, self._ended_at)

    def _accounts(self) -> list[Account]:
        episodes = self._episodes + (self._sums[-1] > self._ended_at)
        columns = zip(self._meter.scenarios, *self._sums[1:], episodes, strict=True)
        return list(map(Account._make, columns))

    def _joined(self, figures: list[float]) -> Floats:
        return np.array(figures, float)
