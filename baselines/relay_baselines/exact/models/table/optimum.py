"""The optimum from the start: one stationary policy that keeps the limits in every run."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from relay_baselines.exact.engine.mixture import Mixture
from relay_baselines.exact.models.table.iteration import Values
from relay_baselines.exact.models.table.limits import Mixer, Response, applied
from relay_baselines.exact.models.table.process import Behaviour, Process, are_alike
from relay_gym.declared.listing import MOST_BRANCHES
from relay_gym.problem import Limit, Objective
from relay_gym.support import Flags, Floats, progress

_SAME, _AS_GOOD = 1e-8, 1e-9  # of the terms of an objective or a cost
_SELDOM = 1e-13  # the weight of a part that only joins others
_WELL_MET, _MOST_BLENDS, _STRAYING = 0.01, 60, 1e-3


class Optimum(NamedTuple):
    """`bound` is on the reward, which is the objective or its negative.

    Attributes:
        policy: The probability of each choice. None if only separate runs can share the limits.
        meeting: The share of time in which the least connected of its parts meets the others.
    """

    policy: Floats | None
    behaviour: Behaviour
    prices: Floats
    values: Values
    bound: float
    meeting: float


class _Part(NamedTuple):
    """One of the policies of a mixture."""

    policy: np.ndarray  # actions, or the probabilities of choices
    occupancy: Floats
    means: Floats


def optimum_of(mixer: Mixer, objective: Objective, limits: Mapping[str, Limit]) -> Optimum:
    process, form = mixer.process, mixer.form(objective.measure, objective.sign)
    costs, mixture = mixer.costs(list(limits.values())), mixer.best(form, list(limits.values()))
    _require_an_answer(mixer, mixture, limits)
    assert mixture is not None
    values = mixer.values(form - mixture.prices @ costs, mixture.tried[-1].values)
    parts = [_Part(each.actions, each.occupancy, each.means) for each in mixture.policies]
    target = mixture.mean(lambda policy: policy.means)
    # The prices are good to so many digits, even where the priced terms cancel.
    priced = mixture.prices @ np.abs(costs) @ np.append(np.abs(target), 1.0)
    values = values._replace(tie=max(values.tie, 1e-10 * priced))

    def attempt(parts: list[_Part], weights: Floats) -> Optimum:
        policy = _stationary(process, parts, weights)
        found = process.behaviour(policy)
        fine = not limits or _holds_in_every_run(found, form, costs, target)
        meeting = _meeting(parts)
        return Optimum(
            policy if fine else None, found, mixture.prices, values, values.bound, meeting
        )

    found = attempt(parts, mixture.weights)
    if found.policy is None or found.meeting < _WELL_MET:
        blended = attempt(*_blended(process, values, costs, mixture.prices, parts, mixture.weights))
        found = max(found, blended, key=lambda each: (each.policy is not None, each.meeting))
    if found.policy is None:
        wanderer = _wanderer(mixer, parts[mixture.weights.argmax()], mixture.occupancy)
        joined = attempt([*parts, wanderer], np.append(mixture.weights, _SELDOM))
        found = joined._replace(meeting=_SELDOM)
    return found


def within_masks(
    found: Optimum, mixer: Mixer, masks: Flags, objective: Objective, limits: Mapping[str, Limit]
) -> Optimum:
    """With a policy that takes no masked action, if one does as well."""
    if found.policy is None:
        return found
    process = mixer.process
    _unmask(process, found.policy, masks)
    branches = process.of_rows(np.diff(process.moves.indptr)).sum(axis=1)[process.case].sum()
    if branches > MOST_BRANCHES or not masked_choices(found, masks).any():
        return found
    stand_in = np.where(masks, np.arange(len(masks))[:, None, None], masks.argmax(axis=0))
    try:
        other = optimum_of(Mixer(process.acting_as(stand_in), mixer.names), objective, limits)
    except (ValueError, ArithmeticError):
        return found
    form, (_, run, means, _) = mixer.form(objective.measure, objective.sign)[:-1], found.behaviour
    terms = run.occupancy @ np.abs(found.behaviour.chain.figures @ form)
    if other.policy is None or form @ (means - other.behaviour.means) > _AS_GOOD * terms:
        return found
    policy = np.array([(other.policy * (stand_in == x)).sum(axis=0) for x in range(len(masks))])
    return found._replace(policy=policy, behaviour=other.behaviour, meeting=other.meeting)


def _unmask(process: Process, policy: Floats, masks: Flags) -> None:
    """Move the policy from a masked action to any allowed one that does just the same.

    That is the usual case, where a masked action only wastes the slot, and it needs no new solve.
    """
    masked = np.argwhere((policy > 0) & ~masks)
    for other in range(len(masks)):
        actions, conditions, states = masked.T
        rows = process.case[[actions, np.full_like(actions, other)], conditions] * process.states
        takes = masks[other, conditions, states]
        takes[takes] = are_alike(process.moves, process.means, *(rows + states)[:, takes])
        own = tuple(masked[takes].T)
        np.add.at(policy[other], own[1:], policy[own])
        policy[own], masked = 0.0, masked[~takes]


def masked_choices(found: Optimum, masks: Flags) -> Floats:
    """The probability of each masked choice, in the states that the policy reaches."""
    assert found.policy is not None
    return np.asarray(found.policy * ~masks * found.behaviour.run.reachable)


def _wanderer(mixer: Mixer, guide: _Part, occupancy: Floats) -> _Part:
    """It follows the guide to an end component that has some occupancy, and there goes everywhere.

    A trace of it in a mixture joins the parts that share an end component, at next to no cost.
    """
    process, (label, _, inside) = mixer.process, mixer.components
    is_home = np.isin(label, label[occupancy > 0])
    policy = 1.0 * np.where(is_home, inside[process.case], _probabilities(process, guide.policy))
    policy /= policy.sum(axis=0)
    _, run, means, _ = process.behaviour(policy)
    return _Part(policy, run.occupancy, means)


def _require_an_answer(
    mixer: Mixer, mixture: Mixture[Response] | None, limits: Mapping[str, Limit]
) -> None:
    """To do nothing keeps the cost of any ratio at 0, and so is no way to meet its limit."""
    if mixture is None:
        mixer.require_within_reach(limits)
        raise ValueError(f"no policy can meet the limits {' and '.join(limits)} together")
    means = mixer.named(mixture.mean(lambda policy: policy.means))
    largest = mixer.named(mixer.process.means.max(axis=0))
    for name, limit in limits.items():
        has_room = limit.excess(limit.level(means)) == -np.inf  # as something per nothing may
        if limit.per and means[limit.per] <= 1e-9 * largest[limit.per] and not has_room:
            mixer.require_within_reach(limits)
            if means[limit.per] == 0:
                raise ValueError(
                    f"the limit {name} is a ratio, and at the optimum its denominator is 0: the "
                    f"mean of {limit.per} needs a limit from below, if any policy can raise it"
                )


def _probabilities(process: Process, policy: np.ndarray) -> Floats:
    return policy if policy.ndim == 3 else policy == np.arange(len(process.case))[:, None, None]


def _stationary(process: Process, parts: list[_Part], weights: Floats) -> Floats:
    """It follows each part in proportion to its share of the state's occupancy."""
    shares = weights[:, None] * np.array([part.occupancy for part in parts])
    shares[weights.argmax(), shares.sum(axis=0) == 0] = 1.0
    policy = np.zeros((*process.case.shape, process.states))
    for part, share in zip(parts, shares / shares.sum(axis=0), strict=True):
        for own, taken in zip(policy, _probabilities(process, part.policy), strict=True):
            own += share * taken
    return policy


def _holds_in_every_run(found: Behaviour, form: Floats, costs: Floats, target: Floats) -> bool:
    """Whether it earns what the mixture does, and keeps the limits wherever it ends up."""
    (occupancy, classes, _), figures = found.run, found.chain.figures
    sizes = np.append(occupancy @ np.abs(figures), 1.0)
    if form[:-1] @ (target - found.means) > _SAME * np.abs(form) @ sizes:
        return False
    means = (occupancy[x] @ figures[x] / occupancy[x].sum() for x in classes if occupancy[x].any())
    return all((applied(costs, each) <= _SAME * np.abs(costs) @ sizes).all() for each in means)


def _meeting(parts: list[_Part]) -> float:
    """With each part joined to those that it shares states with, the weakest link needed."""
    occupancies = [part.occupancy for part in parts]
    joined, weakest = occupancies.pop(), 1.0
    while occupancies:
        shared = [np.minimum(joined, each).sum() for each in occupancies]
        joined = np.maximum(joined, occupancies.pop(int(np.argmax(shared))))
        weakest = min(weakest, max(shared))
    return float(weakest)


def _blended(
    process: Process,
    values: Values,
    costs: Floats,
    prices: Floats,
    parts: list[_Part],
    weights: Floats,
) -> tuple[list[_Part], Floats]:
    """As good a mixture whose parts meet, where ties allow one.

    Any policy that takes only best actions at the optimal prices is as good as any other at those
    prices. So a coin between the parts in each slot can take the place of one of them. Done again
    and again this is a bisection, after which the parts are nearly the same policy.
    """
    of_rows = process.action_values(values.rewards, values.values)
    is_best = of_rows[process.case] >= process.best(of_rows, values.barred) - 100 * values.tie
    is_best &= True if values.barred is None else ~values.barred
    any_best = is_best / is_best.sum(axis=0)
    for round_ in range(_MOST_BLENDS):
        policy = functools.reduce(np.add, (1.0 * _probabilities(process, x.policy) for x in parts))
        policy = policy * is_best + _STRAYING * any_best
        policy /= policy.sum(axis=0)
        _, run, means, _ = process.behaviour(policy)
        every = [*parts, _Part(policy, run.occupancy, means)]
        table = np.array([applied(costs, part.means) for part in every]).T
        table /= np.maximum(np.abs(table).max(axis=1, keepdims=True), 1e-300)
        priced = np.vstack([table[prices > 0], np.ones(len(every))])
        last = np.eye(len(every))[-1]
        found = linprog(
            -last, table, 0 * prices, priced, np.eye(len(priced))[-1], method="highs-ds"
        )
        if not found.success or found.x[-1] <= 0:
            break
        parts, weights = (
            [x for x, w in zip(every, found.x, strict=True) if w > 0],
            found.x[found.x > 0],
        )
        progress.pulse()
        if round_ and _meeting(parts) > 0.5:
            break
    return parts, weights
