"""A network as a `FiniteModel`."""

from typing import Any

import numpy as np

from relay_baselines.exact.engine.model import (
    Bound,
    FiniteModel,
    Occupancy,
    SlotCost,
    Solution,
    StepRegret,
)
from relay_baselines.exact.models.network.costs import NetworkCosts
from relay_baselines.exact.models.network.links import links_of
from relay_baselines.exact.models.network.listing import State, described, listing_of
from relay_baselines.exact.models.network.optimum import (
    Optimum,
    optimum_of,
    policy_of,
    problem_of,
    require_solvable,
)
from relay_baselines.exact.models.network.scoring import Behaviour, behaviour_of, effects_of
from relay_baselines.exact.models.network.unlimited import unlimited_optimum
from relay_baselines.protocols import unlimited_optimum as one_unlimited_relay
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.network.dynamics import Network
from relay_gym.metrics import error_text, full_rate
from relay_gym.support import Floats, progress

_METHOD = "Lagrange duality on the exact chain of the queues"
_UNLIMITED = "the optimum of unlimited buffers, with no delay limit or deadline"
_THROUGHPUT_GAP, _OUTAGE_GAP = 1e-6, 1e-3


class Listed(FiniteModel):
    approximation = "by iteration"
    too_rough = "no iteration on the queues scores this policy"

    @classmethod
    def covers(cls, scenario: Scenario) -> bool:
        return Network.covers(scenario)

    def check(self) -> None:
        require_solvable(self.scenario)

    def solved(self) -> Optimum:
        return optimum_of(problem_of(self.scenario))

    def adopt(self, solved: Any) -> None:
        optimum_of.remember(problem_of(self.scenario), solved)  # type: ignore[attr-defined]

    def solution(self) -> Solution:
        found = self.solved()
        policy, price = policy_of(self.scenario, found.plans), found.values.price
        return Solution(policy, found.metrics, found.most_throughput, price, 0.0, True, _METHOD)

    def shortfall(self) -> str | None:
        found = self.solved()
        throughput, outage, error = (
            found.metrics.throughput,
            found.metrics.outage,
            found.metrics.error,
        )
        near = throughput >= (1 - _THROUGHPUT_GAP) * found.most_throughput
        if (
            near
            and (outage or 0.0) <= (1 + _OUTAGE_GAP) * found.least_outage + 1e-250
            and not error
        ):
            return None
        doubt = f" (its scores are {error_text(min(error, 1.0))})" if error else ""
        return (
            f"the optimum is not pinned down here: the best policy found makes {throughput:.7g} "
            f"with outage {outage:.4g}{doubt}, and the bounds are {found.most_throughput:.7g} and "
            f"{found.least_outage:.4g}"
        )

    def loose_bound(self) -> Bound:
        scenario = self.scenario
        if scenario.relays == 1:  # its two links may depend on each other
            return Bound(one_unlimited_relay(scenario)[0].throughput, True, _UNLIMITED)
        share = unlimited_optimum(links_of(scenario))[0]
        return Bound(share * full_rate(scenario), True, _UNLIMITED)

    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        return self._behaviour(policy, deterministic).metrics

    def occupancy(self, policy: Any, deterministic: bool | None) -> Occupancy:
        self.check()
        metrics, chain, occupancy = self._behaviour(policy, deterministic)
        values, listing = self.solved().values, listing_of(self.scenario)
        rate, visited = self.scenario.source_rate, np.flatnonzero(occupancy)
        change = chain.moves @ values.ahead - chain.moves.sum(axis=1) * values.ahead
        taken = np.minimum(chain.figures @ values.weights + change, values.gains)
        states, visits = listing.states(visited), occupancy[visited]

        def describe(row: int) -> State:
            return described(states[row].tolist(), self.scenario.relays, rate)

        def effects(cost: SlotCost) -> list[Floats]:
            optimal = self._behaviour(self.solution().policy, None).chain
            return [visits * x[visited] for x in effects_of(chain, optimal, cost, self.scenario)]

        taken, best = (rate * visits * each[visited] for each in (taken, values.gains))
        return Occupancy(metrics, np.arange(len(visited)), visits, taken, best, describe, effects)

    def step_regret(self) -> StepRegret:
        values = self.solved().values
        return NetworkCosts(self.scenario, listing_of(self.scenario), values)

    def _behaviour(self, policy: Any, deterministic: bool | None) -> Behaviour:
        with progress.work("Scoring the policy"):
            return behaviour_of(policy, self.scenario, deterministic)
