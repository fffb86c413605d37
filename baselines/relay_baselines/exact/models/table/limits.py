"""The best mixture of deterministic policies within the limits, or why there is none.

The objective and each cost are linear in the mean measures. A *form* has their weights, and then a
constant.
"""

import decimal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relay_baselines.exact.engine.mixture import (
    DeterministicPolicy,
    Mixture,
    best_mixture,
    feasible_starts,
)
from relay_baselines.exact.models.table.components import components_of
from relay_baselines.exact.models.table.iteration import Values, optimal_values
from relay_baselines.exact.models.table.process import Process, without_rounding
from relay_gym.metrics import ROUNDING
from relay_gym.problem import Limit
from relay_gym.support import Floats, Indices

_TOLERANCE, _UNSOLVED, _ROUNDING = 1e-10, 1e-3, 1e-15


@dataclass(frozen=True, eq=False)
class Response(DeterministicPolicy):
    actions: Indices
    means: Floats
    values: Floats


class Mixer:
    """Solves one process for any objective and limits. `names` are those of its measures."""

    def __init__(self, process: Process, names: Sequence[str]) -> None:
        self.process, self.names = process, names
        self.components = components_of(process)

    def form(self, measure: str, weight: float = 1.0) -> Floats:
        return weight * np.eye(len(self.names) + 1)[self.names.index(measure)]

    def costs(self, limits: Sequence[Limit]) -> Floats:
        forms = np.zeros((len(limits), len(self.names) + 1))
        for form, limit in zip(forms, limits, strict=True):
            form[-1] = limit.cost(dict.fromkeys(self.names, 0.0))
            form += self.form(limit.measure, limit.sign / limit.unit)
            if limit.per is not None:
                form -= self.form(limit.per, limit.sign * limit.bound / limit.unit)
        return forms

    def named(self, means: Floats) -> dict[str, float]:
        return dict(zip(self.names, means.tolist(), strict=True))

    def values(self, form: Floats, near: Floats | None = None) -> Values:
        rewards = self.process.means @ form[:-1] + form[-1]
        rewards = self.process.of_rows(without_rounding(rewards, abs(form[-1])))
        return optimal_values(self.process, self.components, rewards, near)

    def _response(self, form: Floats, prices: Floats, near: list[Response]) -> Response:
        process, found = self.process, self.values(form, near[0].values if near else None)
        of_rows = process.action_values(found.rewards, found.values)
        actions = process.greedy(of_rows, found.barred)
        _, run, means, _ = process.behaviour(actions)
        sizes = np.abs(form) @ np.append(np.abs(means), 1.0)
        rounding = 1e4 * found.tie + _ROUNDING * np.ptp(found.values)
        if not found.bound - applied(form, means) <= _UNSOLVED * sizes + rounding:
            raise ArithmeticError(
                "policy iteration stays far from its bound, as it does where states are joined "
                "only by chances that are too small for floating point, or a measure's values lie "
                "too far apart for it"
            )
        return Response(prices, run.occupancy, found.bound, actions, means, found.values)

    def best(self, objective: Floats, limits: Sequence[Limit]) -> Mixture[Response] | None:
        """None if no mixture keeps the limits. The last that was tried has the optimal prices."""
        costs = self.costs(limits)
        forms, first = np.vstack([objective, costs]), self._response(objective, 0 * costs[:, 0], [])

        def terms(policy: Response) -> list[float]:
            return applied(forms, policy.means).tolist()

        def respond(prices: Floats, near: list[Response], weight: float = 1.0) -> Response:
            return self._response(weight * objective - prices @ costs, prices, near)

        if max(terms(first)[1:], default=0.0) <= 0:
            return Mixture([first], np.ones(1), first.prices, [first])
        scales = np.array([self._scale(limit, first.means) for limit in limits])
        starts = feasible_starts(first, terms, lambda x, _: respond(x, [], weight=0.0), scales)
        if starts is None:
            return None
        return best_mixture([*starts, first], terms, respond, scales, _TOLERANCE, forget=True)

    def _scale(self, limit: Limit, means: Floats) -> float:
        """Of a cost near its limit, which may be far below its size under these means."""
        named = self.named(np.abs(means))
        allowed = abs(limit.bound) * (named[limit.per] if limit.per else 1)
        return (allowed or named[limit.measure] or 1.0) / limit.unit

    def best_level(self, limit: Limit, others: Sequence[Limit]) -> float | None:
        """That a limit's mean or ratio can have while the others hold. None if they cannot."""

        def means_at_best(form: Floats) -> dict[str, float] | None:
            found = self.best(form, others)
            return found and self.named(found.mean(lambda policy: policy.means))

        toward = self.form(limit.measure, -limit.sign)
        means = means_at_best(toward if limit.per is None else self.form(limit.per))
        if means is None or limit.per is None or means[limit.per] == 0:
            return limit.level(means) if means and limit.per is None else None
        level = limit.level(means)
        while True:  # Dinkelbach's method, for the best ratio
            means = means_at_best(toward + self.form(limit.per, limit.sign * level))
            if not means:
                return level
            if not means[limit.per]:  # something per nothing is unbounded
                is_better = limit.sign * means[limit.measure] < 0
                return limit.level(means) if is_better else level
            if limit.sign * (level - limit.level(means)) <= _TOLERANCE * abs(level):
                return level
            level = limit.level(means)

    def require_within_reach(self, limits: Mapping[str, Limit]) -> None:
        """Name a limit that no policy meets alone, or else beside those before it."""
        names = list(limits)
        together = [(name, names[:at]) for at, name in enumerate(names) if at]
        for name, before in [(name, []) for name in names] + together:
            limit = limits[name]
            level = self.best_level(limit, [limits[each] for each in before])
            if level is not None and limit.excess(level) > ROUNDING:
                side, way = ("at_most", "CEILING") if limit.from_above else ("at_least", "FLOOR")
                inward = decimal.Context(prec=6, rounding=f"ROUND_{way}")  # so it can be asked for
                beside = f" beside {' and '.join(before)}" * bool(before)
                raise ValueError(
                    f"no policy can meet the limit {name}, {side}={limit.bound:.12g}{beside}: the "
                    f"best that one can meet is {float(inward.create_decimal(f'{level:.12g}')):.6g}"
                )


def applied(forms: Floats, means: Floats) -> Floats:
    with_one = np.append(means, 1.0)
    return without_rounding(forms @ with_one, np.abs(forms) @ np.abs(with_one))
