"""Random systems against a linear program, which is written from their arrays and not their table.

It is Hordijk and Kallenberg's, for multichain processes: x is the long-run occupancy, and y the
flow that leads there from the start.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

import relay_baselines as rb
import relay_gym as rg

KINDS = ("dense", "sparse", "periodic", "multichain", "tied")


@dataclass(frozen=True)
class Drawn(rg.System):
    """`after`, `chances` and `amounts` are indexed by state, weather, action and branch."""

    weather: np.ndarray
    after: np.ndarray
    chances: np.ndarray
    amounts: np.ndarray
    bounds: tuple
    minimises: bool

    actions = (0, 1, 2)
    maximize = property(lambda self: None if self.minimises else "m0")
    minimize = property(lambda self: "m0" if self.minimises else None)

    def state(self):
        return {"x": len(self.after) - 1}

    def conditions(self):
        return {"weather": rg.Levels(self.weather)}

    def limits(self):
        return {
            f"l{k}": rg.Limit(f"m{k}", per=per, **{side: bound})
            for k, (side, bound, per) in enumerate(self.bounds, 1)
        }

    def step(self, s, action, draw):
        at = s.x, s.weather, action
        branch = draw(rg.Levels(self.chances[at]))
        s.x = self.after[at][branch]
        return {f"m{k}": amount for k, amount in enumerate(self.amounts[at][branch])}


def drawn(kind, seed, limits):
    rng = np.random.default_rng([KINDS.index(kind), seed, limits])
    count, skies = 2 * rng.integers(2, 6), rng.integers(1, 3)
    branches = 3 if kind == "dense" else rng.integers(1, 3)
    shape, own = (count, skies, 3, branches), np.arange(count).reshape(-1, 1, 1, 1)
    after = rng.integers(count, size=shape)
    if kind == "periodic":
        after = after // 2 * 2 + 1 - own % 2
    if kind == "multichain":  # pairs of states, and no way back to an earlier pair
        after = np.where(rng.random(shape) < 0.8, own // 2 * 2 + after % 2, np.maximum(after, own))
    amounts = rng.random((*shape, 5))
    amounts = np.round(2 * amounts) if kind == "tied" else amounts
    amounts[..., 0] -= rng.integers(2)
    amounts[..., 4] += 0.5
    sides = rng.choice(["at_most", "at_least"], limits).tolist()
    bounds = []
    for side, is_ratio in zip(sides, rng.random(limits) < 0.3, strict=True):
        bound = (1 + (kind == "tied")) * rng.uniform(0.4, 0.6)
        bounds.append((side, bound, "m4" if is_ratio else None))
    chances, weather = rng.dirichlet([2] * branches, shape[:3]), rng.dirichlet([2] * skies)
    return Drawn(weather, after, chances, amounts, tuple(bounds), bool(rng.integers(2)))


def matrices(system):
    """For each state with its weather and each action: the next such state, and the measures."""
    count = len(system.after)
    moves = np.einsum(
        "swab,swabt,v->swatv", system.chances, np.eye(count)[system.after], system.weather
    )
    means = np.einsum("swab,swabk->swak", system.chances, system.amounts).reshape(-1, 5)
    return moves.reshape(len(means), -1), means, np.kron(np.eye(count)[0], system.weather)


def costs_of(system, means):
    sides = {"at_most": 1, "at_least": -1}
    rows = [
        sides[side] * (means[:, k] - bound * (means[:, 4] if per else 1))
        for k, (side, bound, per) in enumerate(system.bounds, 1)
    ]
    return np.reshape(rows, (len(rows), len(means)))


def by_linear_program(system):
    """The optimum, and the number of closed classes in its occupancy. None if it has no answer."""
    moves, means, start = matrices(system)
    leaving = np.eye(len(start)).repeat(3, axis=1)
    flow, sign, costs = leaving - moves.T, 1 if system.minimises else -1, costs_of(system, means)
    found = linprog(
        np.append(sign * means[:, 0], 0 * means[:, 0]),
        np.hstack([costs, 0 * costs]),
        np.zeros(len(costs)),
        np.block([[flow, 0 * flow], [leaving, flow]]),
        np.append(0 * start, start),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if found.status == 2:
        return None
    used = found.x[: len(means)] > 1e-12
    graph, visited = (leaving * used) @ moves > 0, leaving @ used > 0
    return sign * found.fun, connected_components(graph[visited][:, visited])[0]


def long_run(system, policy):
    """For each state that the start leads to, the long-run measures from there."""
    moves, means, start = matrices(system)
    count, reached = len(start), start > 0
    choice, asked = np.zeros((count, len(means))), np.zeros(count, bool)
    while (new := np.flatnonzero(reached & ~asked)).size:
        seen = np.column_stack(np.divmod(new, len(system.weather))[::-1])
        choice[new[:, None], 3 * new[:, None] + np.arange(3)] = policy.action_probabilities(seen)
        asked[new] = True
        reached = reached | (asked @ choice @ moves > 0)
    power = ((choice @ moves)[asked][:, asked] + np.eye(asked.sum())) / 2
    for _ in range(80):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return start[asked], power @ (choice @ means)[asked]


def verdict(kind, seed, limits):
    system = drawn(kind, seed, limits)
    if (expected := by_linear_program(system)) is None:
        with pytest.raises(ValueError, match=r"no policy can meet the limit l.*the best"):
            rb.solve(system)
        return "out of reach"
    optimum, classes = expected
    assert rb.upper_bound(system).value == pytest.approx(optimum, abs=1e-8)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            best = rb.solve(system)
    except rb.NotExact as refusal:
        assert "only on average over separate runs" in str(refusal)  # noqa: PT017
        assert limits
        assert classes > 1
        return "refused"
    for warning in caught:
        assert "a run of any usual length shows only one" in str(warning.message)
        assert classes > 1
    start, from_each = long_run(system, best.policy)
    assert best.metrics.objective == pytest.approx(optimum, abs=1e-8)
    assert start @ from_each[:, 0] == pytest.approx(optimum, abs=1e-8)
    assert costs_of(system, from_each).max(initial=0) < 1e-8  # in every run

    coin = rb.make("random", system)
    found, (start, from_each) = rb.regret(coin, system), long_run(system, coin)
    assert found.metrics.objective == pytest.approx(start @ from_each[:, 0], abs=1e-9)
    assert found.unexplained == pytest.approx(0, abs=1e-7)
    return "solved"


@pytest.mark.filterwarnings("ignore:the optimum keeps the limits by switching")
@pytest.mark.parametrize("limits", [0, 1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_the_linear_program_or_is_refused_for_a_reason(kind, limits):
    assert "solved" in [verdict(kind, seed, limits) for seed in range(4)] or limits == 3
