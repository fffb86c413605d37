import math

import gymnasium as gym
import numpy as np
import pytest

import relay_gym
from relay_gym import Scenario
from relay_gym.kinds import problem_of
from relay_gym.problem import Level, Limit, Objective

MOST, LEAST = Objective("gain", "gain"), Objective("loss", "loss", maximized=False)


@pytest.mark.parametrize(
    ("objective", "own", "best", "gap", "share"),
    [
        (MOST, 3, 4, 1, 0.75),
        (MOST, 0, 4, 4, 0),
        (MOST, -4, -3, 1, 0.75),
        (LEAST, 4, 3, 1, 0.75),
        (LEAST, -3, -4, 1, 0.75),
        (LEAST, 2, 4, -2, 2),
        (LEAST, 1, 0, 1, None),
        (MOST, -1, 4, 5, None),
    ],
)
def test_a_worse_policy_has_a_positive_gap_and_a_share_below_1(objective, own, best, gap, share):
    assert (objective.gap(own, best), objective.share(own, best)) == (gap, share)


@pytest.mark.parametrize("from_above", [True, False])
@pytest.mark.parametrize("bound", [-3, 0, 1, 2.5, 3])
@pytest.mark.parametrize("per", [None, "served"])
def test_the_cost_the_excess_and_the_verdict_of_a_limit_agree(from_above, bound, per):
    limit, means = (
        Limit("held", per=per, **{"at_most" if from_above else "at_least": bound}),
        {"held": 5.0, "served": 2.0},
    )
    level = 2.5 if per else 5.0
    past = np.sign(level - bound if from_above else bound - level)
    assert limit.level(means) == level
    assert np.sign(limit.cost(means)) == np.sign(limit.excess(level)) == past
    assert limit.keeps(Level(level, level, level)) == (past <= 0)


def test_what_waits_and_is_never_served_passes_any_limit():
    limit = Limit("held", at_most=1e9, per="served")
    assert limit.excess(limit.level({"held": 1.0, "served": 0.0})) == math.inf
    assert limit.level({"held": 0.0, "served": 0.0}) == 0


@pytest.mark.parametrize("env_id", relay_gym.ENV_IDS)
def test_a_problem_describes_its_env(env_id):
    env = gym.make(env_id)
    problem = problem_of(env)
    assert problem == problem_of(env_id) == problem_of(problem)
    assert problem.observation_space == env.observation_space
    assert problem.action_space == env.action_space
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(100):
        _, reward, _, _, info = env.step(env.action_space.sample())
        measures = {name: info[name] for name in problem.measures}
        costs = {name: limit.cost(measures) for name, limit in problem.limits.items()}
        assert costs == pytest.approx({name: info[f"{name}_cost"] for name in costs})
        charged = sum(problem.prices[name] * cost for name, cost in costs.items())
        earned = problem.objective.sign * measures[problem.objective.measure]
        assert reward == pytest.approx(earned - charged)


def test_prices_are_no_part_of_a_problem():
    problem = problem_of(Scenario(mode="power", max_delay=4, arrival_credit=0.5))
    priced = problem.priced({"delay": 0.1, "power": 0.2})
    assert priced.prices == {"delay": 0.1, "power": 0.2}
    assert priced.unpriced() == problem_of(Scenario(mode="power", max_delay=4))


def test_the_identity_follows_the_content_of_a_trace(tmp_path):
    file = tmp_path / "links.csv"
    file.write_text("source_snr_db,relay_snr_db\n1,12\n13,2\n")
    problem = problem_of(Scenario(trace=str(file)))
    before = problem.identity()
    file.write_text("source_snr_db,relay_snr_db\n1,12\n13,2\n14,15\n")
    assert problem.identity() != before


def test_the_means_of_a_simulation_are_named_as_in_the_info():
    scenario = Scenario(buffer_size=4, retransmit=False)
    found = relay_gym.simulate(lambda seen: (seen[:, 3] > 2).astype(int), scenario, 4000)
    assert tuple(found.means) == problem_of(scenario).measures
    assert found.objective == found.means["delivered"] == found.throughput > 0
    assert (found.means["queue"], found.means["dropped"]) == (found.mean_queue, found.dropped)
