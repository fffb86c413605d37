"""The engine solves a flat table of any finite MDP, as a linear program over occupancies does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linprog

from relay_baselines.exact.engine.chains import reachable_table
from relay_baselines.exact.engine.iteration import SparseIteration
from relay_baselines.exact.engine.mixture import DeterministicPolicy, best_mixture, feasible_starts

STATES, ACTIONS, OUTCOMES = 12, 3, 2


class Flat:
    """A random MDP. A branch measures its probability, the reward, and the cost of each limit."""

    def __init__(self, seed, bounds):
        rng, shape = np.random.default_rng(seed), (STATES, ACTIONS, OUTCOMES)
        after = rng.integers(STATES, size=shape)
        after[..., 0] = (np.arange(STATES)[:, None] + 1) % STATES  # so that all states communicate
        chances = rng.dirichlet(np.full(OUTCOMES, 3), shape[:2])
        amounts = rng.random((*shape, 1 + len(bounds))) - [0, *bounds]

        def branches(state):
            for at in np.ndindex(ACTIONS, OUTCOMES):
                yield after[state][at], (chances[state][at], *amounts[state][at])

        _, self.table = reachable_table([0], branches, STATES)
        measures = self.table.measures[self.table.event].reshape(*shape, -1)
        self.after, self.chances = self.table.after.reshape(shape), measures[..., 0]
        self.terms = np.einsum("sao,saok->sak", self.chances, measures[..., 1:])

    def chain(self, policy):
        return self.table.chain((policy[..., None] * self.chances).reshape(STATES, -1))

    def long_run(self, policy):
        chain = self.chain(policy)
        occupancy = chain.long_run(np.eye(STATES)[0])[0].occupancy
        return occupancy, occupancy @ chain.figures[:, 1:]

    def best(self, prices, reward=1.0):
        step = Iteration(self, self.terms @ [reward, *-prices]).run(np.zeros(STATES))
        occupancy, terms = self.long_run(step.policy)
        return Policy(prices, occupancy, step.gains.max(), step.policy, terms)

    def by_linear_program(self):
        arriving = np.einsum("sao,saot->tsa", self.chances, np.eye(STATES)[self.after])
        balance = (arriving - np.eye(STATES)[:, :, None]).reshape(STATES, -1)
        reward, *costs = self.terms.reshape(STATES * ACTIONS, -1).T
        limits = np.reshape(costs, (len(costs), len(reward))), np.zeros(len(costs))
        return linprog(-reward, *limits, [*balance, np.ones(len(reward))], np.eye(STATES + 1)[-1])


class Step(NamedTuple):
    policy: np.ndarray
    gains: np.ndarray
    gain: float
    span: float


@dataclass(frozen=True, eq=False)
class Policy(DeterministicPolicy):
    actions: np.ndarray
    terms: np.ndarray


class Iteration(SparseIteration):
    def __init__(self, mdp, rewards):
        super().__init__(warm=False)
        self.mdp, self.rewards = mdp, rewards

    def greedy(self, values):
        worth = self.rewards + (self.mdp.chances * values[self.mdp.after]).sum(axis=2)
        gains = worth.max(axis=1) - values
        return Step(np.eye(ACTIONS)[worth.argmax(axis=1)], gains, gains[0], np.ptp(gains))

    def moves(self, step):
        return self.mdp.chain(step.policy).moves

    def scale(self, step):
        return 1.0


def terms_of(policy):
    return policy.terms


def starts_of(mdp, count):
    first, scales = mdp.best(np.zeros(count)), np.ones(count)
    return feasible_starts(first, terms_of, lambda prices, _: mdp.best(prices, 0.0), scales)


@pytest.mark.parametrize("forget", [False, True])
@pytest.mark.parametrize("bounds", [(), (0.4,), (0.44, 0.44), (0.47, 0.47, 0.47)])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_and_its_multipliers_are_those_of_the_linear_program(seed, bounds, forget):
    mdp, count = Flat(seed, bounds), len(bounds)
    expected, starts = mdp.by_linear_program(), starts_of(mdp, count)
    assert (starts is not None) == expected.success
    if starts is None:
        return
    mixture = best_mixture(
        starts, terms_of, lambda prices, _: mdp.best(prices), np.ones(count), 1e-10, forget=forget
    )
    assert mixture.prices == pytest.approx(-expected.ineqlin.marginals, abs=1e-7)
    assert mixture.tried[-1].bound == pytest.approx(-expected.fun, abs=1e-8)

    actions = [policy.actions for policy in mixture.policies]
    reward, *costs = mdp.long_run(np.einsum("ps,psa->sa", mixture.probabilities(), actions))[1]
    assert reward == pytest.approx(-expected.fun, abs=1e-8)
    assert max(costs, default=0) < 1e-9


@pytest.mark.parametrize("bounds", [(0.05,), (0.05, 0.9)])
def test_limits_that_no_policy_keeps_have_no_start(bounds):
    assert starts_of(Flat(0, bounds), len(bounds)) is None


def test_only_reachable_states_are_listed_and_missing_branches_stay():
    def halves(state):
        return [(state // 2, (1.0,))] + [(state, (2.0,))] * (state == 8)

    states, table = reachable_table([8], halves, 5)
    assert states == [8, 4, 2, 1, 0]
    assert table.after.tolist() == [[1, 0], [2, 1], [3, 2], [4, 3], [4, 4]]
    assert table.measures[table.event][:2, :, 0].tolist() == [[1, 2], [1, 0]]
    assert reachable_table([8], halves, 4) is None
