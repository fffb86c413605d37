"""Lagrange multipliers that are learned from the sampled costs, and the env that charges them."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from relay_agents.training import Settings, annealed
from relay_agents.training.vec_env import Columns, Infos, RelayVecEnv
from relay_gym import RelayVectorEnv
from relay_gym.problem import Limit
from relay_gym.support import Floats, Observations

#: shape(observations before a step, those after it, the rewards) -> what the learner gets
Shape = Callable[[Observations, Observations, Floats], Floats]

# How far a price may stray from its start, as a natural logarithm.
_REACH = 7.0


class Multipliers:
    """A proportional-integral controller on the logarithm of each limit's price.

    In logarithms one step size suits prices of any magnitude. The proportional part damps the
    swings that arise because the policy follows the price late.

    Attributes:
        prices: By the limit's name. They start at `first`, which needs only the right magnitudes.
    """

    # One interval's excess counts up to this share, so that a wild early policy does not wind up.
    _largest_excess = 0.5
    # A price may rise to its full reach only after this share of the run, and in proportion before.
    _rising_over = 0.0

    def __init__(
        self, limits: Mapping[str, Limit], first: Mapping[str, float], settings: Settings
    ) -> None:
        self._limits, self._first, self._settings = limits, first, settings
        self.prices = {name: first[name] for name in limits}
        self._integral = dict.fromkeys(limits, 0.0)
        self._sums: dict[str, float] = defaultdict(float)
        self._counted = 0
        self._steps = 0

    def observe(self, measures: Columns, slots: int) -> bool:
        """Count one step of all envs. Returns whether the prices have changed."""
        if not self._limits:
            return False
        for name, column in self._tallied(measures).items():
            self._sums[name] += float(column.sum())
        self._counted += slots
        if self._counted < self._settings["price_interval"]:
            return False
        self._steps += self._counted
        self._update()
        self._sums.clear()
        self._counted = 0
        return True

    def _tallied(self, measures: Columns) -> Columns:
        """The figures whose means `_excess` gets."""
        names = (name for x in self._limits.values() for name in (x.measure, x.per) if name)
        return {name: measures[name] for name in names}

    def _excess(self, name: str, limit: Limit, means: Mapping[str, float]) -> float:
        return limit.excess(limit.level(means))

    def _update(self) -> None:
        settings = self._settings
        means = {measure: total / self._counted for measure, total in self._sums.items()}
        # The policy follows more slowly as its learning rate falls, so the prices slow down too.
        remaining = max(0.0, 1 - self._steps / settings["steps"])
        pace = math.sqrt(annealed(settings["anneal_to"], remaining))
        ceiling = _REACH * (1 - remaining) / self._rising_over if self._rising_over else _REACH
        for name, limit in self._limits.items():
            over_aim = self._excess(name, limit, means) + settings["limit_margin"]
            excess = _clip(over_aim, self._largest_excess)
            total = self._integral[name] + settings["price_step"] * pace * excess
            self._integral[name] = min(_clip(total, _REACH), ceiling)
            kick = settings["price_kick"] * excess
            self.prices[name] = self._first[name] * math.exp(self._integral[name] + kick)


def _clip(value: float, bound: float) -> float:
    return max(-bound, min(bound, value))


class TrainingEnv(RelayVecEnv):
    """No algorithm reads the costs, and building their dicts would take as long as acting."""

    def __init__(self, native: RelayVectorEnv) -> None:
        super().__init__(native)
        self._no_infos: Infos = [{} for _ in range(self.num_envs)]

    def _restart(self, seed: int | None) -> Observations:
        self._before = super()._restart(seed)
        return self._before


class PricedEnv(TrainingEnv):
    """Its rewards are the problem's own at the prices of `multipliers`, and may be shaped."""

    def __init__(
        self, native: RelayVectorEnv, multipliers: Multipliers, shape: Shape | None
    ) -> None:
        super().__init__(native)
        self.multipliers, self._shape = multipliers, shape
        self._reprice()

    def _report(
        self, observations: Observations, rewards: Floats, columns: Columns
    ) -> tuple[Floats, Infos]:
        if self._shape is not None:
            rewards = self._shape(self._before, observations, rewards)
        self._before = observations
        if self.multipliers.observe(columns, self.num_envs):
            self._reprice()
        return rewards, self._no_infos

    def _reprice(self) -> None:
        prices = self.multipliers.prices
        self.native.set_prices(**{f"{name}_price": price for name, price in prices.items()})
