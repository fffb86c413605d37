"""The banded chain as a `FiniteModel`, which values each choice of a policy beside the best."""

import functools
from collections.abc import Callable

import numpy as np

from relay_baselines.exact.engine.linear import Equations
from relay_baselines.exact.engine.mixture import Mixture
from relay_baselines.exact.engine.model import (
    GRID_ACCURACY,
    Occupancy,
    SlotCost,
    Solution,
    StepRegret,
)
from relay_baselines.exact.models.banded.evaluation import behaviour_of
from relay_baselines.exact.models.banded.optimum import optimal_values, optimum_of, require_solvable
from relay_baselines.exact.models.banded.refinement import Behaviour
from relay_baselines.exact.models.banded.step_regret import QueueRegret
from relay_baselines.exact.models.banded.transitions import (
    Decisions,
    chain_of,
    decide_again,
    outcomes_of,
)
from relay_baselines.exact.reading.readers import reader_of
from relay_baselines.exact.relay_model import (
    RelayModel,
    has_one_relay,
    occupancy_states,
    short_of,
    state_numbers,
)
from relay_gym import Metrics, Scenario
from relay_gym.metrics import Means
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Floats

_PROMISED = 0.995  # of the bound


class Banded(RelayModel):
    too_rough = "no grid of the queue scores this policy"

    @classmethod
    def covers(cls, scenario: object) -> bool:
        """In any channel: the paper's theorems need only the law of one slot."""
        return has_one_relay(scenario)

    def check(self) -> None:
        require_solvable(self.scenario)

    def solution(self) -> Solution:
        return optimum_of(self.scenario).solution

    def shortfall(self) -> str | None:
        solution = self.solution()
        return short_of(solution, self.scenario, _PROMISED) if solution.metrics.error else None

    def outcome(self, policy: ReadPolicy) -> Metrics:
        return behaviour_of(policy, self.scenario).metrics

    def occupancy(self, policy: ReadPolicy) -> Occupancy:
        return occupancy_of(policy, self.scenario)[1]

    def step_regret(self) -> StepRegret:
        return QueueRegret(self.scenario)


def occupancy_of(policy: ReadPolicy, scenario: Scenario) -> tuple[Behaviour, Occupancy]:
    """The occupancy has a row for each row of the behaviour's decisions."""
    optimum = optimum_of(scenario)
    size = optimum.mdp.model.params.buffer_size if optimum.mdp else 0.0
    behaviour = behaviour_of(policy, scenario, size)
    mdp, greedy = optimal_values(behaviour.model, optimum)
    model, rows = mdp.model, behaviour.decisions

    def worth(decisions: Decisions) -> Floats:
        means, change, _ = outcomes_of(model, decisions, greedy.values[:, None])
        # The reward's constant term belongs to a whole slot, and is the same for both policies.
        return np.asarray(mdp.reward(means, greedy.prices) - constant + change[:, 0])

    constant = mdp.reward(Means(*np.zeros(len(Means._fields))), greedy.prices)
    occupancy = behaviour.run.occupancy[np.searchsorted(behaviour.model.grid.levels, rows.queue)]
    asked = rows
    if optimum.greedy is None:  # the theorems' queue never runs dry, so an empty one is a loss too
        asked = rows._replace(queue=np.full_like(rows.queue, model.grid.levels[model.saturated]))
    read = mdp.mixed_rule(Mixture([greedy], np.ones(1), greedy.prices, [greedy])).choices
    best = decide_again(read, model, asked, GRID_ACCURACY / 100)
    figures = rows.mass.sum(axis=1), worth(rows), np.bincount(best.origin, worth(best))
    visits, taken, most = occupancy * np.array(figures)
    numbers = state_numbers(scenario, rows.queue, rows.source_up, rows.relay_up)
    states, describe = occupancy_states(numbers, behaviour.metrics.unbounded)
    effects = _effects(behaviour, occupancy, optimum.solution)
    return behaviour, Occupancy(behaviour.metrics, states, visits, taken, most, describe, effects)


def _effects(
    own: Behaviour, occupancy: Floats, optimum: Solution
) -> Callable[[SlotCost], list[Floats]]:
    """The optimum is followed on the policy's grid. `occupancy` is that of each row's queue."""
    model = own.model

    @functools.cache
    def optimal() -> Decisions:
        read = reader_of(optimum.policy, model.scenario)
        return decide_again(read, model, own.decisions, GRID_ACCURACY / 100)

    def effects(cost: SlotCost) -> list[Floats]:
        values, best = np.zeros((model.states, 2)), optimal()
        if not own.metrics.unbounded:  # else no choice changes a later one
            discount = model.discount(optimum.metrics.throughput)
            for column, chain in enumerate((chain_of(model, best), own.chain)):
                values[:, column] = Equations(chain.moves, discount).solve(cost(chain.means))[1]
        taken, copied = (
            cost(means) + change.T
            for means, change, _ in (outcomes_of(model, x, values) for x in (own.decisions, best))
        )
        return [
            occupancy * (mine - np.bincount(best.origin, theirs))
            for mine, theirs in zip(taken, copied, strict=True)
        ]

    return effects
