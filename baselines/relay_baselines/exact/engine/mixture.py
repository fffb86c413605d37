"""Find the prices of the limits, and the mixture of plans that meets them, by column generation.

A small linear program mixes the plans found so far. Its dual solution gives prices, the best plan
at those prices joins the others, and so on until the new plan adds nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from relay_gym.metrics import Means
from relay_gym.support import Flags, Floats

_MAX_ROUNDS = 150
_LARGEST_ENTRY = 1e8
_HOPELESS = 1e9  # times the current loss: such a plan would only upset the program's tolerances


@dataclass(frozen=True)
class Plan:
    """A deterministic policy, given by the prices and values that it looks ahead with."""

    prices: Floats  # for delay, power and holding a bit, and the bonus for emptying the buffer
    values: Floats
    occupancy: Floats
    means: Means
    #: No policy earns more at these prices, and so none that keeps the limits has more throughput.
    bound: float = math.inf
    emptying: float = 0.0  # the share of slots that empty the buffer
    errors: Any = 0.0  # for a queue that never runs dry: in what it receives, delivers and spends


#: What a plan earns, and then its cost for each limit, whose mean must not be positive.
Terms = Callable[[Plan], Sequence[float]]
#: respond(prices, near) gives the best plan at some prices, and may start from the plan `near`.
Respond = Callable[[Floats, Plan], Plan]


class Mixture(NamedTuple):
    plans: list[Plan]
    weights: Floats
    prices: Floats
    tried: list[Plan]

    @property
    def responses(self) -> list[Plan]:
        """The plans tried that are best at their prices, which leaves out the fallbacks."""
        return [plan for plan in self.tried if np.isfinite(plan.bound)]

    @property
    def means(self) -> Means:
        return Means(*(self.weights @ np.array([plan.means for plan in self.plans])).tolist())

    @property
    def occupancy(self) -> Floats:
        return np.asarray(self.weights @ np.array([plan.occupancy for plan in self.plans]))

    def policy_tables(self) -> tuple[Floats, Floats, Floats]:
        """The prices, values and odds of the stationary policy with the mixture's occupancy."""
        shares = self.weights[:, None] * np.array([plan.occupancy for plan in self.plans])
        # Where no plan ever goes, follow the one that has most reason to come back.
        finite = [plan.prices[0] if np.isfinite(plan.bound) else -1.0 for plan in self.plans]
        shares[np.argmax(finite), shares.sum(axis=0) == 0] = 1.0
        prices, values = zip(*((plan.prices, plan.values) for plan in self.plans), strict=True)
        return np.array(prices), np.array(values), shares / shares.sum(axis=0)


def best_mixture(
    plans: Sequence[Plan], terms: Terms, respond: Respond, cost_scales: Floats, tolerance: float
) -> Mixture:
    """Mix plans to earn most within the limits, to a relative `tolerance`.

    Some mixture of `plans` must keep the limits.
    """
    tried = list(plans)
    weights = np.ones(len(tried))
    table = np.array([terms(plan) for plan in tried])
    unit = np.abs(table[:, 0]).max() or 1.0
    for _ in range(_MAX_ROUNDS):
        previous = np.inf
        while unit < previous / 4:  # until the program is scaled to its own answer
            usable = (weights > 0) | (np.abs(table[:, 0]) < _HOPELESS * unit)
            weights, prices = _mix(table / np.append(unit, cost_scales), usable)
            prices *= unit / cost_scales
            earned = weights @ table[:, 0]
            previous, unit = unit, abs(earned) or unit
        responses = [i for i, plan in enumerate(tried) if np.isfinite(plan.bound)]
        near = max(responses, key=lambda i: table[i, 0] - prices @ table[i, 1:])
        tried.append(respond(prices, tried[near]))
        table = np.vstack([table, terms(tried[-1])])
        weights = np.append(weights, 0.0)
        if table[-1, 0] - prices @ table[-1, 1:] <= earned + tolerance * unit:
            break

    # A plan that does as well alone is better: a far plan of tiny weight makes rare, long detours.
    alone = (table[:, 1:] <= 0).all(axis=1) & (table[:, 0] >= earned - tolerance * unit)
    if alone.any():
        return Mixture([tried[np.flatnonzero(alone)[-1]]], np.ones(1), prices, tried)
    used = np.flatnonzero(weights > 0)
    return Mixture([tried[i] for i in used], weights[used], prices, tried)


def _mix(table: Floats, usable: Flags) -> tuple[Floats, Floats]:
    # A plan that is far from the limits gets a minute weight, which this scales back to about 1.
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
        raise ArithmeticError(f"the plans could not be mixed: {result.message}")
    weights = np.zeros(len(table))
    weights[usable] = np.maximum(result.x, 0.0) / sizes
    return weights, np.maximum(-result.ineqlin.marginals, 0.0)
