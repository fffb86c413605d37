"""A declared system as a `FiniteModel`, and the regret of each of its steps."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from relay_baselines.exact.engine.linear import one_thread
from relay_baselines.exact.engine.model import (
    Bound,
    FiniteModel,
    NotExact,
    Occupancy,
    SlotCost,
    Solution,
    StepRegret,
    SystemSolution,
)
from relay_baselines.exact.models.table import evaluation
from relay_baselines.exact.models.table.limits import Mixer
from relay_baselines.exact.models.table.optimum import (
    Optimum,
    masked_choices,
    optimum_of,
    within_masks,
)
from relay_baselines.exact.models.table.process import Behaviour, Process
from relay_baselines.exact.reading.answers import probability_reader
from relay_baselines.protocols.declared import ByTable, SystemBaseline
from relay_gym import Metrics, System
from relay_gym.declared.branches import TooLarge
from relay_gym.declared.dynamics import Tabled, Unlisted
from relay_gym.declared.masks import masks_of
from relay_gym.declared.problem import SystemProblem
from relay_gym.declared.table import Table
from relay_gym.dynamics.outcome import Slots
from relay_gym.metrics import system_metrics
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Flags, Floats, Indices, progress

_METHOD = "Lagrange duality on the system's table"
_MOST_NAMED, _OTHERS = 50_000, "the other states"
_GAP, _SELDOM, _ROUNDING = 1e-6, 1e-6, 1e-9
_USUAL, _SETTLINGS = 0.9, 100  # the share of the slots in usual states; see `least_slots`

#: What is known of a table is kept for as long as the table is.
_PROCESSES: weakref.WeakKeyDictionary[Table, Process] = weakref.WeakKeyDictionary()
_OPTIMA: weakref.WeakKeyDictionary[Table, Optimum | str] = weakref.WeakKeyDictionary()


class OnTable(FiniteModel):
    approximation = "by iteration"
    too_rough = "no iteration scores this policy"
    hidden = "the hidden fields"
    problem: SystemProblem

    @classmethod
    def covers(cls, scenario: object) -> bool:
        return isinstance(scenario, System)

    @functools.cached_property
    def dynamics(self) -> Tabled:
        if isinstance(found := self.problem.dynamics, Unlisted):
            raise NotExact.because(f"{found.layout.name} is too large to list: {found.reason}")
        assert isinstance(found, Tabled)
        return found

    @property
    def process(self) -> Process:
        if (table := self.dynamics.table) not in _PROCESSES:
            _PROCESSES[table] = Process(table)
        return _PROCESSES[table]

    @functools.cached_property
    def masks(self) -> Flags | None:
        """Of each choice. None if the system has none, or they take too long to ask for."""
        if type(self.scenario).allowed is System.allowed:
            return None
        try:
            return masks_of(self.problem.layout, self.dynamics.table)
        except TooLarge:
            return None

    @property
    def optimum(self) -> Optimum:
        """Raises a `ValueError` for limits that no policy meets."""
        table, layout = self.dynamics.table, self.problem.layout
        if table not in _OPTIMA:
            with progress.work(f"Solving {layout.name}"), one_thread():
                mixer, masks = Mixer(self.process, table.names), self.masks
                try:
                    best = optimum_of(mixer, layout.objective, layout.limits)
                    if masks is not None:
                        best = within_masks(best, mixer, masks, layout.objective, layout.limits)
                    _OPTIMA[table] = best
                except NotExact:
                    raise
                except ArithmeticError as error:
                    raise NotExact.because(str(error)) from error
                except ValueError as error:
                    _OPTIMA[table] = f"{layout.name}: {error}"
        if isinstance(found := _OPTIMA[table], str):
            raise ValueError(found)
        return found

    def check(self) -> None:
        if self.optimum.policy is None:
            raise NotExact(
                f"{self.problem.layout.name} has no optimum within one run: the best mixture of "
                f"policies makes {self.loose_bound().value:.6g}, but its runs end up in states "
                "that do not meet, so it keeps the limits only on average over separate runs; "
                "relay_baselines.upper_bound gives that as a bound"
            )

    def solution(self) -> Solution:
        self.check()
        found, layout = self.optimum, self.problem.layout
        revealed: Any = self.problem.replace(hidden=()) if layout.hidden else self.problem
        rule = ByTable(revealed.layout, self.dynamics.table, found.policy)
        label = "Optimum with full sight" if layout.hidden else "Exact optimum"
        policy = SystemBaseline("exact", label, self.scenario, revealed.layout, rule)
        prices = dict(zip(layout.limits, found.prices.tolist(), strict=True))
        figures: dict[str, Any] = {"bound": self.loose_bound().value, "prices": prices}
        metrics = self._metrics(found.behaviour)
        return SystemSolution(
            policy=policy, metrics=metrics, proved=True, method=_METHOD, **figures
        )

    def loose_bound(self) -> Bound:
        found, objective = self.optimum, self.problem.objective
        bound, reached = found.bound, objective.sign * self._metrics(found.behaviour).objective
        if found.policy is not None and abs(reached - bound) < 1e-9 * abs(bound) + found.values.tie:
            bound = max(bound, reached)  # or rounding would put the optimum past its own bound
        return Bound(objective.sign * bound + 0.0, True, _METHOD)

    def shortfall(self) -> str | None:
        return "; ".join(self._caveats()) or None

    def _caveats(self) -> Iterator[str]:
        found, best = self.optimum, self.solution()
        own, bound, error = best.metrics.objective, best.bound, best.metrics.error
        run, at = found.behaviour.run, self.dynamics.names.index(self.problem.objective.measure)
        terms = run.occupancy @ np.abs(found.behaviour.chain.figures[:, at])
        rounding = _ROUNDING * terms if own else 100 * found.values.tie
        near = abs(own - bound) <= _GAP * abs(bound) + rounding
        if not (near and best.metrics.keeps_limits(self.problem, _GAP) and error < _GAP):
            accuracy = f" (its means may be off by {error:.1g} of themselves)" * bool(error)
            yield (
                f"the optimum is not pinned down here: the best policy found makes {own:.9g}"
                f"{accuracy}, and the bound is {bound:.9g}"
            )
        if found.meeting < _SELDOM:
            yield (
                "the optimum keeps the limits by switching between policies that meet in "
                f"{found.meeting:.1g} of the slots, so a run of any usual length shows only one"
            )
        if self.masks is not None and (masked := masked_choices(found, self.masks)).any():
            process, values = self.process, found.values
            of_rows = process.action_values(values.rewards, values.values)
            gained = of_rows[process.case] - process.best(of_rows, ~self.masks)
            worth = np.where(
                masked > 0, gained * (self._visits(found.behaviour) + _SELDOM), -np.inf
            )
            action, place = divmod(int(worth.argmax()), worth[0].size)
            yield (
                f"the optimum takes {self.problem.layout.actions[action]!r} at "
                f"{self.describe(place)}, which `allowed` masks: masks do not bind the "
                "optimum, so to forbid an action, let step do nothing for it"
            )

    def _metrics(self, found: Behaviour) -> Metrics:
        means = dict(zip(self.dynamics.names, found.means.tolist(), strict=True))
        return system_metrics(self.problem, means, error=found.error)

    def _visits(self, found: Behaviour) -> Floats:
        return np.outer(self.process.chances, found.run.occupancy)

    def describe(self, place: int) -> Hashable:
        """Some conditions in a state, by their place in a flattened array."""
        conditions, state = divmod(place, self.process.states)
        layout = self.problem.layout
        return layout.named(self.dynamics.table.levels(layout, state, conditions)[0].tolist())

    def _played(self, policy: ReadPolicy) -> tuple[Floats, Behaviour]:
        dynamics, ask = self.dynamics, probability_reader(policy, self.problem)
        with progress.work("Scoring the policy"):
            found = evaluation.policy_of(ask, dynamics, self.process)
            with one_thread():
                return found, self.process.behaviour(found)

    def outcome(self, policy: ReadPolicy) -> Metrics:
        return self._metrics(self._played(policy)[1])

    def occupancy(self, policy: ReadPolicy) -> Occupancy:
        self.check()
        own, best, process = self._played(policy), self.optimum, self.process
        lost, visits = evaluation.losses(process, *own, best.values), self._visits(own[1])
        rows = np.flatnonzero((visits > 0) | (lost != 0))
        lost, visits = lost.ravel()[rows], visits.ravel()[rows]
        # Of very many states, only the costliest and the most visited are named.
        named = np.union1d(*(np.argsort(-x)[: _MOST_NAMED // 2] for x in (lost, visits)))
        states = np.full(len(rows), len(named))
        states[named] = np.arange(len(named))

        def describe(state: int) -> Hashable:
            return self.describe(int(rows[named[state]])) if state < len(named) else _OTHERS

        def effects(cost: SlotCost) -> list[Floats]:
            optimal: Any = best.policy, best.behaviour
            found = evaluation.effects(process, self.dynamics.names, own, optimal, cost)
            return [each.ravel()[rows] for each in found]

        return Occupancy(self._metrics(own[1]), states, visits, -lost, 0 * lost, describe, effects)

    def step_regret(self) -> "TableRegret":
        self.check()
        return TableRegret(self.process, self.optimum, self.describe)

    def least_slots(self) -> int:
        """Many times what the optimum needs at least to reach its usual states, and to move on.

        A step takes as long as its state is held on average.
        """
        chain, (occupancy, _, _), *_ = self.optimum.behaviour
        leaving, steps = chain.moves.sum(axis=1), chain.moves.copy()
        held = np.divide(1, leaving, out=np.zeros(len(leaving)), where=leaving > 0)
        steps.data = held.repeat(np.diff(steps.indptr))
        starts = np.flatnonzero(self.process.start)
        times = csgraph.dijkstra(steps, indices=starts, min_only=True) + held * (1 - occupancy)
        order = np.argsort(times)
        usual = times[order[np.searchsorted(occupancy[order].cumsum(), _USUAL)]]
        return max(1, math.ceil(_SETTLINGS * min(usual, 1e15)))

    def cost_of_a_mistake(self) -> float:
        """That of the worst action, where the optimum is."""
        steps = self.step_regret()
        worst = steps.best + self.process.best(-steps.of_rows)
        return float((worst * self._visits(self.optimum.behaviour)).sum())

    def at_gap(self, own: Metrics, best: Metrics, gap: float, ends: tuple[float, float]) -> Metrics:
        measure, sign = self.problem.objective.measure, self.problem.objective.sign
        seen = self.process.means[:, self.dynamics.names.index(measure)]
        estimates = best.objective - sign * np.array([gap, *ends])
        mean, *bounds = estimates.clip(seen.min(), seen.max()).tolist()
        interval = tuple(sorted(bounds))
        figures: dict[str, Any] = {"objective": mean, "objective_ci": interval}
        figures["means"] = own.means | {measure: mean}
        figures["means_ci"] = vars(own)["means_ci"] | {measure: interval}
        return dataclasses.replace(own, **figures)


class TableRegret(StepRegret):
    """In a state with less gain than the start had, each slot also costs that difference."""

    def __init__(
        self, process: Process, optimum: Optimum, describe: Callable[[int], Hashable]
    ) -> None:
        values, self._case, self._describe = optimum.values, process.case, describe
        self.of_rows = process.action_values(values.rewards, values.values)
        self.best, self._gain = process.best(self.of_rows, values.barred), values.gain
        if values.prospects is not None:
            self.best += process.start @ values.prospects.gains - values.prospects.gains

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_describe": None}  # a worker only adds up

    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        state, conditions = int(before[0]), int(fading[0][0])
        case = self._case.item(int(outcome[-1]), conditions)
        return float(self.best.item(conditions, state) - self.of_rows.item(case, state))

    def of_slots(self, slots: Slots) -> Floats:
        conditions, states = np.divmod(self.states(slots), self.best.shape[1])
        cases = self._case[slots.outputs[-1].astype(np.int64), conditions]
        return np.asarray(self.best[conditions, states] - self.of_rows[cases, states])

    def gains(self, states: Floats) -> Floats:
        return np.full(len(states), self._gain)

    def states(self, slots: Slots) -> Indices:
        return (slots.fading[0][:, 0] * self.best.shape[1] + slots.before[:, 0]).astype(np.int64)

    def describe(self, state: int, unbounded: bool) -> Hashable:
        return self._describe(state)
