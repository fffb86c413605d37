"""The challenge's tasks, floors and scores, against formulas and other routes."""

import itertools
import math

import numpy as np
import pytest

import relay_agents
import relay_gym as rg
from relay_agents.suites import tasks
from relay_agents.suites.challenge import SKILLS
from relay_agents.suites.facts import facts_of
from relay_agents.suites.scores import shipped_for
from relay_baselines import RecordRegret, RecordVectorRegret, evaluate, regret, solve
from relay_baselines.exact.models import model_of
from relay_gym import Scenario
from relay_gym.challenges import Ferry, Pilot, Selection

TASKS = relay_agents.CHALLENGE_TASKS


@pytest.fixture
def scored(run):
    """The row of a learner that takes no step, and returns this policy."""

    def scored(task, policy):
        [row] = run(lambda *_: policy, task, suite="challenge").rows
        return row

    return scored


def test_a_task_is_a_level_or_any_value_of_the_dial():
    typed = " Credit=50, memory, credit=5.0,rare=-2.5, memory=0.5,credit-1"
    found = "memory-1 memory=0.5 memory-2 memory-3 credit-1 credit=50 rare=-2.5"
    assert tasks.chosen(typed, "challenge") == found.split()
    assert tasks.scenario_of("credit=50") == TASKS["credit-1"].replace(slots=50)
    assert len(TASKS) == 3 * len(SKILLS) == 21


@pytest.mark.parametrize(
    ("task", "optimum", "floor"),
    [
        ("credit-2", (0.7 * 2 + 0.3 * 0.6) / 30, (0.6 / 2 + 0.7 * 2 / 4) / 30),
        ("memory-3", 2 * 0.1, 0.1),
        # A packet is held for the 1/p slots until the second link is up, and brings 2 bits.
        ("limits-3", 0.5 * math.exp(-0.3), 0),
    ],
)
def test_the_optimum_and_the_floor_are_those_of_a_formula(task, optimum, floor):
    facts = facts_of(task)
    assert (facts.optimum, facts.floor) == pytest.approx((optimum, floor), rel=1e-8)


def test_the_floor_of_a_long_route_is_the_direct_link_and_its_optimum_a_renewal_reward():
    facts = facts_of("exploration-2")
    assert (facts.floor_policy, facts.floor) == ("Always direct", pytest.approx(0.08))
    # A packet arrives after 0, 1 or 2 failed tries. After a third, the rest of its time is direct.
    arrives = [math.comb(5 + x, x) * 0.9**6 * 0.1**x for x in range(3)]
    doomed = {at: math.comb(at - 1, 2) * 0.1**3 * 0.9 ** (at - 3) for at in range(3, 9)}
    bits = 2 * sum(arrives) + sum(p * (8 - at) * 0.08 for at, p in doomed.items())
    slots = sum(p * (6 + x) for x, p in enumerate(arrives)) + 8 * sum(doomed.values())
    assert facts.optimum == pytest.approx(bits / slots, rel=1e-8)


def test_the_rare_outage_is_that_of_the_same_scenario():
    system = TASKS["rare-3"]
    gains = {"source_gain": system.source_gain, "relay_gain": system.relay_gain}
    twin = Scenario(relays=3, snr_db=15, source_rate=1, relay_rate=1, buffer_size=5, **gains)
    assert solve(system).metrics.objective == pytest.approx(solve(twin).metrics.outage, 1e-6, 0)


def test_far_up_the_dial_the_optimum_fails_only_when_all_links_are_down():
    system = tasks.scenario_of("rare=40")
    down = [-math.expm1(-1e-4 / gain) for gain in system.source_gain + system.relay_gain]
    assert solve(system).metrics.objective == pytest.approx(math.prod(down), rel=1e-9, abs=0)


def test_no_policy_without_memory_beats_the_one_that_is_listed():
    """No action moves the state, so the objective is linear in the policy: chance cannot help."""
    system, seen = Pilot(0.3), list(itertools.product((0, 1), (0, 1, 2)))
    tables = (dict(zip(seen, x, strict=True)) for x in itertools.product((0, 1), repeat=6))
    best = max(evaluate(table, system).objective for table in tables)
    facts = facts_of("memory-2")
    assert facts.memoryless == pytest.approx(best)
    assert facts.score(best) == pytest.approx(0.3)


class Recalling:
    def predict(self, seen, state=None):
        beams = np.where(seen[:, 1] > 0, seen[:, 1], 1 if state is None else state)
        return beams.astype(int) - 1, beams


def test_memory_attains_the_optimum(scored):
    row = scored("memory-3", Recalling())
    assert (row.score, row.simulated, row.bound) == (pytest.approx(1), True, False)


def test_a_score_is_not_clipped_but_is_at_most_zero_over_a_limit(scored):
    assert scored("credit-1", lambda seen: 0).score == pytest.approx(-0.65 / (1.58 - 0.65))
    greedy = TASKS["limits-3"].policy(lambda s: ("second" if s.queue[0] else "first", 0))
    row = scored("limits-3", greedy)
    assert (row.share_of_optimum > 1.9, row.keeps_limits, row.score) == (True, False, 0)


def test_rare_events_are_scored_by_the_logarithm_of_the_outage(scored):
    system = TASKS["rare-2"]

    def first_usable(seen):
        usable = seen[:, :6] * np.hstack([seen[:, 6:] < 5, seen[:, 6:] > 0])
        return usable[:, [0, 3, 1, 4, 2, 5]].argmax(axis=1)

    result, facts = scored("rare-2", first_usable), facts_of("rare-2")
    outage = evaluate(first_usable, system).objective
    assert result.outage_ratio == pytest.approx(outage / facts.optimum)
    orders = math.log10(facts.floor / outage), math.log10(facts.floor / facts.optimum)
    assert 0.2 < result.score == pytest.approx(orders[0] / orders[1])


def test_a_sampled_policy_gets_no_credit_for_outages_too_rare_to_see():
    best, facts = solve(TASKS["rare-2"]).policy, facts_of("rare-2")

    class Counting:
        def predict(self, seen, state=None):
            count = np.zeros(len(seen)) if state is None else state + 1
            return best.action_probabilities(seen).argmax(axis=1), count

    sampled = regret(Counting(), TASKS["rare-2"], slots=10_000).metrics
    assert sampled.objective == pytest.approx(facts.optimum, rel=1e-3)
    assert facts.counted(sampled) > 2 / 10_000


def test_the_sums_of_a_system_are_those_of_its_envs(run):
    seen = {"regret": 0.0, "queue_cost": 0.0}

    def learn(make_env, steps, seed):
        one, many = RecordRegret(make_env(priced=True)), RecordVectorRegret(make_env(num_envs=4))
        assert one.unwrapped.prices == solve(TASKS["limits-2"]).prices
        for env, count in ((one, 200), (many, 100)):
            env.reset()
            for _ in range(count):
                info = env.step(env.action_space.sample())[4]
                seen.update({name: total + np.sum(info[name]) for name, total in seen.items()})
        return (lambda observation: 0), one

    [row] = run(learn, "limits-2", suite="challenge").rows
    assert (row.steps, row.cumulative_regret) == (600, pytest.approx(seen["regret"]))
    assert row.violation == {"queue": pytest.approx(seen["queue_cost"])}


@pytest.mark.parametrize("learner", ["ppo", "dqn"])
def test_ours_keep_the_budget_with_their_sample_and_log_their_prices(run, learner):
    [found] = run(learner, "limits-2", 3000, suite="challenge").runs
    assert 3000 <= found.total.steps <= 3500
    assert len({price for _, price in found.logged["queue_price"]}) > 1


def test_the_shipped_results_meet_the_targets():
    rows = [row for part in shipped_for(list(TASKS)) for row in part.rows]
    assert {row.seeds for row in rows} == {3}
    scores = {(row.label, row.task): row.score for row in rows}
    assert all(scores["SB3's default PPO", f"{skill}-1"] >= 0.8 for skill in SKILLS)
    made_for = {"exploration": "Posterior sampling", "memory": "Stacked PPO"}
    for skill, label in (made_for | {"credit": "Posterior sampling"}).items():
        assert scores["SB3's default PPO", f"{skill}-3"] <= 0.4
        assert scores[label, f"{skill}-3"] >= 0.8


class Remembering:
    """A constant action with a state, so that it must be sampled."""

    def __init__(self, action):
        self.action = action

    def predict(self, observations, state=None):
        count = len(observations)
        return np.full(count, self.action), np.zeros(count) if state is None else state + 1


@pytest.mark.parametrize("task", ["credit=30000", "memory=1e-5"])
def test_a_task_too_slow_to_sample_fails_a_policy_with_memory(run, task):
    [failure] = run(lambda *_: Remembering(0), task, suite="challenge").failures
    assert "would show only its start" in failure.error


def test_a_slow_system_is_sampled_in_runs_that_span_many_trips():
    """With a link that is always up, a trip's regret has no chance in it."""

    class Sure(Ferry):
        def conditions(self):
            return {"link": rg.Chance(1)}

    found = regret(Remembering(1), Sure(700), slots=130_000).metrics.objective
    assert found == pytest.approx(0.6 / 700, abs=0.01 * 2 / 700)
    assert 0 <= regret(Remembering(0), Sure(700), slots=130_000).metrics.objective < 0.01 * 2 / 700


def test_the_slots_that_sampling_needs_follow_the_time_of_a_trip_or_of_a_wait():
    needs = [model_of(x).least_slots() for x in (Ferry(700), Pilot(0.001), Selection())]
    assert 50_000 < needs[0] < 70_000
    assert 40_000 < needs[1] < 200_000
    assert needs[2] < 2000
