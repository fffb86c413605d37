"""The Lagrange multipliers of any number of limits, and the mixture of policies that keeps them.

This is column generation. A small linear program mixes the deterministic policies found so far. Its
dual solution gives the multipliers, the best policy at those joins the others, and so on until the
new policy adds nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from relay_gym.support import Flags, Floats

_MAX_ROUNDS = 150
_LARGEST_ENTRY = 1e8
_HOPELESS = 1e9  # times the current loss: such a policy would only upset the program's tolerances


@dataclass(frozen=True, eq=False)
class DeterministicPolicy:
    """A model's subclass adds how the policy acts, and its long-run means."""

    prices: Floats  # the multipliers at which it was found
    occupancy: Floats
    #: No policy earns more at these prices, and so none that keeps the limits has a greater gain.
    #: It is infinite for a *fallback*, which is best at no price, and only helps to keep a limit.
    bound: float

    @property
    def is_response(self) -> bool:
        """Whether it is best at its prices, and so is no fallback."""
        return math.isfinite(self.bound)


Policy = TypeVar("Policy", bound=DeterministicPolicy)
#: What a policy earns, and then its cost for each limit, whose mean must not be positive.
Terms = Callable[[Policy], Sequence[float]]
#: respond(prices, near) gives the best policy at some prices. It may start from the earlier
#: responses in `near`, of which the first does best at these prices.
Respond = Callable[[Floats, list[Policy]], Policy]


class Mixture(NamedTuple, Generic[Policy]):
    policies: list[Policy]
    weights: Floats
    prices: Floats
    tried: list[Policy]

    @property
    def responses(self) -> list[Policy]:
        return [policy for policy in self.tried if policy.is_response]

    def mean(self, figure: Callable[[Policy], ArrayLike]) -> Floats:
        return np.asarray(self.weights @ np.array([figure(policy) for policy in self.policies]))

    @property
    def occupancy(self) -> Floats:
        return self.mean(lambda policy: policy.occupancy)

    def probabilities(self) -> Floats:
        """Of following each policy in each state, for a stationary policy with this occupancy."""
        shares = self.weights[:, None] * np.array([policy.occupancy for policy in self.policies])
        # Where no policy ever goes, follow the one that has most reason to come back.
        reasons = [each.prices[:1].sum() if each.is_response else -1.0 for each in self.policies]
        shares[np.argmax(reasons), shares.sum(axis=0) == 0] = 1.0
        return np.asarray(shares / shares.sum(axis=0))


def best_mixture(
    starts: Sequence[Policy],
    terms: Terms[Policy],
    respond: Respond[Policy],
    cost_scales: Floats,
    tolerance: float,
    *,
    prefer_one: bool = True,
    forget: bool = False,
) -> Mixture[Policy]:
    """Mix policies to earn most within the limits, to a relative `tolerance`.

    Args:
        starts: Some mixture of them must keep the limits.
        cost_scales: The usual size of each cost.
        prefer_one: Whether to take a policy that does as well alone. A far policy of tiny weight
            makes rare, long detours.
        forget: Whether to save memory by dropping each policy that has left the mixture.
    """
    tried = list(starts)
    weights = np.ones(len(tried))
    table = np.array([terms(policy) for policy in tried])
    unit = np.abs(table[:, 0]).max() or 1.0
    for _ in range(_MAX_ROUNDS):
        weights, prices, unit = _mix(table, weights > 0, unit, cost_scales)
        earned = weights @ table[:, 0]
        priced = np.array([row[0] - prices @ row[1:] for row in table])
        if forget:
            kept = np.flatnonzero((weights > 0) | (priced >= earned - tolerance * unit))
            tried = [tried[at] for at in kept]
            table, weights, priced = table[kept], weights[kept], priced[kept]
        near = [tried[at] for at in np.argsort(-priced, kind="stable") if tried[at].is_response]
        tried.append(respond(prices, near))
        table = np.vstack([table, terms(tried[-1])])
        weights = np.append(weights, 0.0)
        if table[-1, 0] - prices @ table[-1, 1:] <= earned + tolerance * unit:
            break

    alone = (table[:, 1:] <= 0).all(axis=1) & (table[:, 0] >= earned - tolerance * unit)
    if prefer_one and alone.any():
        return Mixture([tried[np.flatnonzero(alone)[-1]]], np.ones(1), prices, tried)
    used = np.flatnonzero(weights > 0)
    return Mixture([tried[at] for at in used], weights[used], prices, tried)


def feasible_starts(
    first: Policy, terms: Terms[Policy], least_cost: Respond[Policy], cost_scales: Floats
) -> list[Policy] | None:
    """Fallbacks of which some mixture keeps the limits, or None if there are none.

    This is the first phase of the simplex method: an artificial policy keeps every limit, and its
    weight is driven to 0. `least_cost` responds as if there were no reward, but only the costs.
    """
    artificial = replace(first, bound=math.inf)

    def without_reward(policy: Policy) -> Sequence[float]:
        return (-1.0, *-cost_scales) if policy is artificial else (0.0, *terms(policy)[1:])

    found = best_mixture([artificial, first], without_reward, least_cost, cost_scales, 1e-9)
    if any(policy is artificial for policy in found.policies):
        return None
    return [replace(policy, bound=math.inf) for policy in found.policies]


def _mix(
    table: Floats, used: Flags, unit: float, cost_scales: Floats
) -> tuple[Floats, Floats, float]:
    """The best weights for these terms, the multipliers, and the size of what the mixture earns."""
    if len(cost_scales) == 1:
        weights, prices = _mix_two(*table.T)
        return weights, prices, float(weights @ np.abs(table[:, 0])) or unit
    previous = np.inf
    while unit < previous / 4:  # until the program is scaled to its own answer
        usable = used | (np.abs(table[:, 0]) < _HOPELESS * unit)
        weights, prices = _linear_program(table / np.append(unit, cost_scales), usable)
        prices *= unit / cost_scales
        used, previous, unit = weights > 0, unit, float(weights @ np.abs(table[:, 0])) or unit
    return weights, prices, unit


def _mix_two(earned: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """For one limit the program has a closed form, which is exact and far quicker.

    The multiplier is the least at which a policy within the limit earns as much as all beyond it.
    """
    weights, within, beyond = np.zeros(len(costs)), *map(np.flatnonzero, (costs <= 0, costs > 0))
    if not len(within):
        raise ArithmeticError("the policies could not be mixed: none keeps the limit")
    ties = (earned[beyond] - earned[within, None]) / (costs[beyond] - costs[within, None])
    prices = ties.max(axis=1, initial=0.0)
    if prices[best := prices.argmin()] == 0:
        weights[within[earned[within].argmax()]] = 1.0
    else:
        pair = [within[best], beyond[ties[best].argmax()]]
        under, over = costs[pair]
        weights[pair] = over / (over - under), -under / (over - under)
    return weights, prices[[best]]


def _linear_program(table: Floats, usable: Flags) -> tuple[Floats, Floats]:
    # A policy that is far from the limits gets a minute weight, which this scales back to about 1.
    sizes = np.maximum(np.abs(table[usable]).max(axis=1) / _LARGEST_ENTRY, 1.0)
    rows = table[usable] / sizes[:, None]
    result = linprog(
        -rows[:, 0],
        A_ub=rows[:, 1:].T,
        b_ub=np.zeros(table.shape[1] - 1),
        A_eq=[1 / sizes],
        b_eq=[1.0],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise ArithmeticError(f"the policies could not be mixed: {result.message}")
    weights = np.zeros(len(table))
    weights[usable] = np.maximum(result.x, 0.0) / sizes
    return weights, np.maximum(-result.ineqlin.marginals, 0.0)
