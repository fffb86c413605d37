"""Which states put a policy over a limit, or leave a priced limit unused.

The priced gap cannot tell: where the optimum tosses a coin both choices cost nothing, and the
coin's bias alone keeps the limit. So the performance difference lemma is applied to the limit's
own cost c. With d the policy's visits and Q the optimum's action values for c,

    mean of c under the policy − under the optimum = Σ d(s) [Q(s, policy) − Q(s, optimum)].

The same bracket with the policy's own action values tells what copying the optimum in s alone
would do, by the same lemma. A state is named as a cause only where both brackets agree.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from relay_baselines.exact.engine.model import Occupancy, SlotCost, Solution
from relay_gym import Metrics
from relay_gym.kinds import problem_of
from relay_gym.problem import Limit
from relay_gym.support import Floats

#: A policy that is nearer to a limit than this share of it is at the limit.
AT_LIMIT = 5e-4
#: A part that is so much smaller than another goes unsaid.
MINOR = 0.05
_ROUNDING = 1e-6  # of the excess, or of the objective

State = TypeVar("State")


class Blame(NamedTuple):
    """The arrays have an entry for each row of an `Occupancy`, or for each group of rows."""

    excess: float  # the level that the limit bounds: the policy's less the optimum's
    worth: float  # of a unit of that excess, in the objective at the optimal price
    parts: Floats  # of the excess
    by_own_values: Floats

    def grouped(self, sums: Callable[[Floats], Floats]) -> "Blame":
        return self._replace(parts=sums(self.parts), by_own_values=sums(self.by_own_values))

    @property
    def causes(self) -> Floats:
        """The size of each part that copying the optimum there would mend, and else 0."""
        parts, own = self.parts / self.excess, self.by_own_values / self.excess
        return np.where(np.minimum(parts, own) > _ROUNDING, np.abs(self.parts), 0.0)


def blames(occupancy: Occupancy, optimum: Solution) -> dict[str, Blame]:
    """For each limit that the policy passes, or leaves unused at a cost that matters."""
    own, best, found = occupancy.metrics, optimum.metrics, {}
    loss = float((occupancy.best - occupancy.taken).sum())
    least = max(_ROUNDING * abs(best.objective), loss / 100)  # that an unused limit must be worth
    for name, limit in problem_of(optimum.policy.scenario).limits.items():
        level = limit.level(own.means)
        excess = level - limit.level(best.means)
        # A price is that of the limit's cost, which is the level's excess times this.
        cost_of_level = (1.0 if limit.per is None else own.means[limit.per]) / limit.unit
        worth = optimum.prices[name] * cost_of_level
        margin, toward_limit = AT_LIMIT + own.error, limit.sign * excess
        unused = toward_limit < -margin * abs(limit.bound) and worth * -toward_limit > least
        passed = margin < limit.excess(level) < math.inf
        matters = _is_served(limit, best) and (unused or passed)
        if matters and occupancy.effects and (parts := occupancy.effects(_cost(limit, own, best))):
            found[name] = Blame(excess, worth, *parts)
    return found


def blames_by_state(
    occupancy: Occupancy, optimum: Solution, visited: Mapping[int, State]
) -> tuple[dict[str, dict[State, float]], dict[str, list[tuple[State, float]]]]:
    """`Regret.by_limit` and `Regret.causes`. `visited` describes the states by their numbers."""
    by_limit, causes = {}, {}
    for name, by_row in blames(occupancy, optimum).items():
        blame = by_row.grouped(lambda parts: np.bincount(occupancy.states, parts).astype(float))
        parts = {at: (state, float(blame.parts[at])) for at, state in visited.items()}
        largest = np.argsort(-blame.causes, kind="stable")[: np.count_nonzero(blame.causes)]
        by_limit[name], causes[name] = dict(parts.values()), [parts[at] for at in largest]
    return by_limit, causes


def dwarfs(found: Iterable[Blame], priced_gap: float) -> bool:
    """Whether the limits matter so much more that the costliest states would only mislead."""
    return priced_gap < MINOR * sum(each.worth * abs(each.excess) for each in found)


def _is_served(limit: Limit, best: Metrics) -> bool:
    """Whether the optimum has a level of the limit: a ratio needs a denominator."""
    return limit.per is None or best.means[limit.per] > 0


def _cost(limit: Limit, own: Metrics, best: Metrics) -> SlotCost:
    """One whose means under the two policies differ by just the excess."""
    measure, per = limit.measure, limit.per
    if per is None:
        return lambda means: means.measures[measure]
    level = limit.level(own.means)  # a ratio of means: the cost has mean 0 under the policy
    return lambda means: (means.measures[measure] - level * means.measures[per]) / best.means[per]


def main_causes(causes: list[tuple[State, float]], count: int) -> list[tuple[State, float]]:
    """Of the first `count` states and their parts, those that are not dwarfed by the first."""
    return [(state, part) for state, part in causes[:count] if part / causes[0][1] > MINOR]
