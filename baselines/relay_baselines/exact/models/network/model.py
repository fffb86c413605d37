"""A network as a `FiniteModel`, and the regret of each of its steps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import Bound, Occupancy, SlotCost, Solution, StepRegret
from relay_baselines.exact.models.network.evaluation import Behaviour, behaviour_of, effects_of
from relay_baselines.exact.models.network.links import links_of, unlimited_optimum
from relay_baselines.exact.models.network.optimum import (
    Optimum,
    Values,
    optimum_of,
    policy_of,
    require_solvable,
    with_both_snrs,
    worths_of,
)
from relay_baselines.exact.models.network.transitions import (
    Shape,
    State,
    described,
    event_of,
    transitions_of,
)
from relay_baselines.exact.relay_model import RelayModel
from relay_baselines.protocols.ranking import place_of
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.network.dynamics import Network
from relay_gym.dynamics.network.slot import network_parameters, snr_of
from relay_gym.dynamics.outcome import Slots, outcome_of
from relay_gym.metrics import error_text, full_rate
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Floats, Indices, progress
from relay_gym.support.compiler import lazily_compiled, specialised

_METHOD = "Lagrange duality on the exact chain of the queues"
_UNLIMITED = "the optimum of unlimited buffers, with no delay limit or deadline"
_THROUGHPUT_GAP, _OUTAGE_GAP = 1e-6, 1e-3

#: The shape, threshold and rate; the table's `codes`, `after` and `event`; `rewards` and `ahead`.
_Given = tuple[tuple[Shape, float, float], Indices, Indices, Indices, Floats, Floats]
#: The SNRs of the first hops, and of the second.
_Fading = Sequence[Floats]


class Listed(RelayModel):
    approximation = "by iteration"
    too_rough = "no iteration on the queues scores this policy"

    @classmethod
    def covers(cls, scenario: object) -> bool:
        return isinstance(scenario, Scenario) and Network.covers(scenario)

    def check(self) -> None:
        require_solvable(self.scenario)

    def solved(self) -> Optimum:
        return optimum_of(with_both_snrs(self.scenario))

    def adopt(self, solved: object) -> None:
        optimum_of.remember(with_both_snrs(self.scenario), solved)  # type: ignore[attr-defined]

    def solution(self) -> Solution:
        found = self.solved()
        policy, price = policy_of(self.scenario, found.tables), found.values.price
        return Solution(policy, found.metrics, found.most_throughput, price, 0.0, True, _METHOD)

    def shortfall(self) -> str | None:
        found = self.solved()
        metrics = found.metrics
        throughput, outage, error = metrics.throughput, metrics.outage, metrics.error
        near = throughput >= (1 - _THROUGHPUT_GAP) * found.most_throughput
        near &= (outage or 0.0) <= (1 + _OUTAGE_GAP) * found.least_outage + 1e-250
        if near and not error:
            return None
        accuracy = f" (its scores are {error_text(min(error, 1.0))})" if error else ""
        return (
            f"the optimum is not pinned down here: the best policy found makes {throughput:.7g} "
            f"with outage {outage:.4g}{accuracy}, and the bounds are {found.most_throughput:.7g} "
            f"and {found.least_outage:.4g}"
        )

    def loose_bound(self) -> Bound:
        if self.scenario.relays == 1:  # its two links may depend on each other
            return super().loose_bound()._replace(method=_UNLIMITED)
        share = unlimited_optimum(links_of(self.scenario))[0]
        return Bound(share * full_rate(self.scenario), True, _UNLIMITED)

    def outcome(self, policy: ReadPolicy) -> Metrics:
        return self._behaviour(policy).metrics

    def occupancy(self, policy: ReadPolicy) -> Occupancy:
        self.check()
        metrics, chain, occupancy = self._behaviour(policy)
        values, table = self.solved().values, transitions_of(self.scenario)
        rate, visited = self.scenario.source_rate, np.flatnonzero(occupancy)
        change = chain.mean_change(values.ahead)
        taken = np.minimum(chain.figures @ values.weights + change, values.gains)
        states, visits = table.states(visited), occupancy[visited]

        def describe(row: int) -> State:
            return described(states[row].tolist(), self.scenario.relays, rate)

        def effects(cost: SlotCost) -> list[Floats]:
            optimal = self._behaviour(self.solution().policy).chain
            return [visits * x[visited] for x in effects_of(chain, optimal, cost, self.scenario)]

        taken, best = (rate * visits * each[visited] for each in (taken, values.gains))
        return Occupancy(metrics, np.arange(len(visited)), visits, taken, best, describe, effects)

    def step_regret(self) -> StepRegret:
        return NetworkRegret(self.scenario, self.solved().values)

    def _behaviour(self, policy: ReadPolicy) -> Behaviour:
        with progress.work("Scoring the policy"):
            return behaviour_of(policy, self.scenario)


class NetworkRegret(StepRegret):
    def __init__(self, scenario: Scenario, values: Values) -> None:
        params, table = network_parameters(scenario), transitions_of(scenario)
        self._table, self._values, self._rate = table, values, params.rate
        numbers = tuple(table.shape), params.threshold, params.rate
        self._given = numbers, table.codes, table.after, table.event, *values[:2]

    @functools.cached_property
    def _one(self) -> Callable[..., float]:
        row = np.zeros(2)
        return specialised(_regret, self._given, row, np.zeros((2, 2)), (0.0,) * 6, row, row)

    def of_slot(self, before: Any, fading: Any, outcome: Any, after: Any) -> float:
        keys = np.empty(2 * len(fading[0]))
        slot = np.array(before), np.array(fading), tuple(map(float, outcome)), np.array(after)
        return float(self._one(self._given, *slot, keys))

    def of_slots(self, slots: Slots) -> Floats:
        outcomes = np.array(outcome_of(slots.outputs))
        return np.asarray(_regrets(self._given, slots.before, slots.fading, outcomes, slots.after))

    def gains(self, states: Floats) -> Floats:
        return self._rate * (self._values.base + self._values.gains[self._table.places(states)])

    def states(self, slots: Slots) -> Indices:
        return self._table.places(slots.before)

    def describe(self, state: int, unbounded: bool) -> State:
        found = self._table.states([state])[0].tolist()
        return described(found, self._table.shape.relays, self._rate)


def _regret(
    given: _Given, before: Floats, fading: _Fading, outcome: Floats, after: Floats, keys: Floats
) -> float:
    ((relays, deadline, room), threshold, rate), codes, leads_to, event, rewards, ahead = given
    place = place_of(codes, before, relays, deadline, room)
    best = worths_of(leads_to[place], event[place], rewards, ahead, keys)
    for link in range(len(keys)):
        if snr_of(fading, link) >= threshold:
            best = max(best, keys[link])
    taken = rewards[event_of(outcome)] + ahead[place_of(codes, after, relays, deadline, room)]
    return float(rate * (best - taken))


@lazily_compiled
def _regrets(
    given: _Given, before: Floats, fading: _Fading, outcomes: Floats, after: Floats
) -> Floats:
    regrets, keys = np.empty(len(before)), np.empty(2 * fading[0].shape[1])
    for row in range(len(regrets)):
        slot = fading[0][row], fading[1][row]
        regrets[row] = _regret(given, before[row], slot, outcomes[:, row], after[row], keys)
    return regrets
