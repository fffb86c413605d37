"""The suite's own count of steps, regret and limits, and the score of what a learner returns."""

import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN

import relay_agents
from relay_agents.results.scoring import Sampling, Score
from relay_baselines import RecordRegret, RecordVectorRegret, make, regret, solve
from relay_gym import ENV_IDS, Scenario
from relay_gym.scenario import without_prices

TASKS = relay_agents.SUITE_TASKS


def forward(seen):
    return (seen[:, 3] > 0) * 1


def play(env, steps):
    env.reset()
    for _ in range(steps):
        env.step(env.action_space.sample())


def test_the_tasks_are_the_ids_and_three_more():
    assert list(TASKS)[12:] == ["HighSnr", "TightPower", "OneBit"]
    assert {
        name: without_prices(Scenario.from_id(name)) for name in ENV_IDS
    }.items() <= TASKS.items()


@pytest.mark.parametrize("task", ["RelayFixedDelay-v0", "RelayNetworkDelay-v0", "TightPower"])
def test_the_sums_are_those_of_all_envs_and_no_reset_is_a_step(run, task):
    seen = {"regret": 0.0, "delivered": 0.0, "queue": 0.0, "power": 0.0}
    seen |= {"delay_cost": 0.0, "power_cost": 0.0}

    def learn(make_env, steps, seed):
        one = RecordRegret(make_env())
        many = RecordVectorRegret(make_env(num_envs=4, max_episode_steps=10))
        for env, count in ((one, 200), (many, 110)):
            env.reset()
            for _ in range(count):
                info = env.step(env.action_space.sample())[4]
                seen.update({name: total + np.sum(info[name]) for name, total in seen.items()})
        return make("greedy", one.unwrapped.scenario)

    [row], scenario = run(learn, task).rows, TASKS[task]
    assert row.steps == 600
    assert row.cumulative_regret == pytest.approx(seen["regret"])
    costs = {each: seen[f"{each.name}_cost"] for each in scenario.limits}
    worth = sum(getattr(solve(scenario), each.price) * abs(cost) for each, cost in costs.items())
    assert row.constrained_regret - seen["regret"] == pytest.approx(worth, rel=0.02)
    assert row.violation == pytest.approx({each.name: max(x, 0) for each, x in costs.items()})
    delay, power = seen["queue"] / seen["delivered"], seen["power"] / 600
    limited = {"delay": delay / (scenario.max_delay or 1), "power": power / scenario.power_budget}
    assert row.learning_excess == pytest.approx(
        {each.name: limited[each.name] - 1 for each in scenario.limits}
    )
    exact = regret(make("greedy", scenario), scenario)
    assert row.share_of_optimum == pytest.approx(exact.share_of_optimum)
    assert row.outage_ratio == pytest.approx(exact.outage_ratio)
    assert row.keeps_limits is exact.feasible


def test_there_are_no_prices_unless_the_learner_asks(run):
    prices = {}

    def learner(priced):
        def learn(make_env, steps, seed):
            prices[priced] = make_env(priced=priced).unwrapped.scenario.delay_price
            return forward

        return learn

    result = run({"asks": learner(True), "does not": learner(False)})
    assert prices == {True: solve("RelayFixedDelay-v0").delay_price, False: 0}
    assert [row.priced for row in result.rows] == [True, False]
    assert "asks *" in str(result)
    assert "does not *" not in str(result)


def test_copies_count_and_a_seed_repeats(run):
    def learn(make_env, steps, seed):
        env = make_env()
        for each in (env, copy.deepcopy(env), copy.deepcopy(make_env)()):
            play(each, 200)
        return forward

    first, again = (run(learn, seeds=2).runs for _ in range(2))
    assert [each.total.steps for each in first] == [600, 600]
    assert first[0].marks == again[0].marks != first[1].marks


def greedy_for_steps(make_env, steps, seed):
    try:
        play(make_env(), 10 * steps)
    finally:
        return forward  # noqa: B012


def elsewhere(make_env, steps, seed):
    return DQN("MlpPolicy", gym.make("RelayFixedDelay-v0"), buffer_size=100).learn(50)


@pytest.mark.parametrize(
    ("learn", "cause"),
    [
        (greedy_for_steps, "past its budget of 600 steps"),
        (elsewhere, "only 0 were taken in envs from make_env"),
        (lambda make_env, *_: pickle.dumps(make_env), "cannot go to another"),
        (lambda make_env, *_: make_env(snr_db=30), "snr_db is not the learner's to change"),
        (lambda *_: None, "a learner returns a policy"),
        (lambda *_: (forward, gym.make("RelayFixed-v0")), "not one from make_env"),
        (lambda make_env, *_: make_env().acton_space, "acton_space"),
        (lambda make_env, *_: make_env(num_envs=2).action_space.n, "no attribute 'n'"),
        (lambda make_env, *_: gym.ObservationWrapper(make_env()).reset(), "NotImplementedError"),
    ],
)
def test_a_run_that_cannot_be_trusted_fails_and_scores_nothing(run, learn, cause):
    result = run(learn)
    assert cause in result.failures[0].error
    assert (result.rows[0].share_of_optimum, result.overall[0].iqm) == (None, 0)
    assert cause in " ".join(str(result).split())


def declines(*_):
    raise NotImplementedError("not my kind")


@pytest.mark.parametrize(
    ("learner", "reason"),
    [
        ("dqn", "it needs discrete actions"),
        (declines, "not my kind"),
        (lambda make_env, *_: make_env().action_space.n, "which a Box space lacks"),
        (lambda make_env, *_: DQN("MlpPolicy", make_env()), "does not support these actions"),
    ],
)
def test_a_task_that_a_learner_cannot_act_in_is_skipped(run, learner, reason):
    result = run(learner, "TightPower")
    assert reason in result.rows[0].skipped
    assert (result.failures, result.overall[0].tasks) == ([], [])


def test_a_policy_is_scored_through_the_env_that_comes_with_it(run):
    def learn(make_env, steps, seed):
        env = make_env(priced=True)
        return forward, gym.wrappers.TransformAction(env, lambda x: 1 - x, env.action_space)

    flipped, plain = run({"flipped": learn, "plain": lambda *_: forward}).rows
    assert flipped.share_of_optimum == 0
    assert plain.share_of_optimum == pytest.approx(
        np.exp(-0.3) / solve("RelayFixedDelay-v0").metrics.throughput
    )


@pytest.mark.parametrize("learner", ["ppo", "dqn", "ppo,tuned=false,n_steps=128,n_epochs=1"])
def test_our_learners_are_counted_like_any_other(run, learner):
    [row] = run(learner, steps=512).rows
    assert (row.steps, row.priced, row.seeds) == (512, False, 1)
    assert row.cumulative_regret > 0


def test_a_torch_module_counts_in_its_better_mode(run):
    class Unsure(torch.nn.Module):
        def forward(self, seen):
            relay = 0.2 * (seen[:, 3] * seen[:, 1] > 0) - 0.1
            return torch.distributions.Categorical(logits=torch.stack([-relay, relay], dim=1))

    [final] = (each.final for each in run(lambda *_: Unsure()).runs)
    greedy = regret(make("greedy", "RelayFixedDelay-v0"), "RelayFixedDelay-v0")
    assert (final.mode, final.keeps_limits) == ("deterministic", True)
    assert final.share_of_optimum == pytest.approx(greedy.share_of_optimum)


def test_a_module_of_action_values_is_not_blamed_for_having_no_sampled_mode(run):
    class Values(torch.nn.Module):
        def forward(self, seen):
            relay = 4.0 * (seen[:, 3] * seen[:, 1] > 0)
            return torch.stack([torch.full_like(relay, 3.0), relay], dim=1)

    [only] = run(lambda *_: Values()).runs
    assert (only.final.mode, list(only.warnings)) == ("deterministic", [])


@pytest.mark.parametrize("default", [False, True])
def test_a_module_is_told_the_mode_if_its_forward_asks(default):
    class Told(torch.nn.Module):
        def forward(self, seen, deterministic=default):
            return forward(seen * seen[:, 1:2]) if deterministic else torch.zeros(len(seen)).long()

    greedy = regret(make("greedy", "RelayFixed-v0"), "RelayFixed-v0").metrics.throughput
    found = [regret(Told(), "RelayFixed-v0", mode).metrics.throughput for mode in (True, False)]
    assert found == pytest.approx([greedy, 0])


def test_a_sampled_outage_ratio_shows_its_doubt(run):
    def eager(seen):
        return forward(seen * seen[:, 1:2])

    def tossing(seen):
        idle = (seen[:, 0] == 0) & (seen[:, 1] == 0)  # so the coin changes nothing
        return np.where(idle | (seen[:, 0] + seen[:, 3] == 0), rng.integers(2), eager(seen))

    rng, true = np.random.default_rng(0), regret(eager, TASKS["HighSnr"]).outage_ratio
    result = run(lambda *_: tossing, tasks="HighSnr", seeds=2)
    for each in (each.final for each in result.runs):
        assert each.outage_ratio == pytest.approx(true, rel=0.2)
        assert each.outage_ratio_ci[0] < each.outage_ratio < each.outage_ratio_ci[1] < 1.3 * true
    low, high = result.rows[0].outage_ratio_ci
    assert high - low > 0.01
    assert f"~{result.rows[0].outage_ratio:.0f}" in str(result)
    assert "a run's ratio is good only to ±" in " ".join(str(result).split())
    assert relay_agents.SuiteResults.load(result.folder) == result


def test_a_sampled_policy_gets_no_looser_limit(run, monkeypatch):
    best = solve("RelayFixedDelay-v0").metrics
    over = {"mean_queue": 1.012 * best.mean_queue, "delay": 1.012 * 3.1, "delay_ci": (3.1, 3.2)}
    sampled = Score(dataclasses.replace(best, throughput_ci=(0.8, 1), **over), "it has memory")
    monkeypatch.setattr(Sampling, "score", lambda *_: sampled)
    result = run(lambda *_: forward)
    assert (result.rows[0].keeps_limits, result.overall[0].iqm) == (False, 0)
