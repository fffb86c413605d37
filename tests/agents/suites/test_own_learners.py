"""What a researcher's own learner can do in either suite: log, yield, and find its faults."""

import math
import time

import numpy as np
import pytest
import torch

import relay_agents
from relay_baselines import regret

SMALL = {"tasks": "RelayFixedDelay-v0"}, {"tasks": "limits-2", "suite": "challenge"}


def forward(seen):
    return (seen[:, -1] > 0) * 1


def test_logged_values_are_thinned_and_keep_their_steps(run):
    def learn(make_env, steps, seed):
        env = make_env()
        env.reset()
        make_env.log({"a/b": math.nan})
        for step in range(1, steps + 1):
            env.step(0)
            make_env.log(double=torch.tensor(2.0 * step, requires_grad=True))
        with pytest.raises(ValueError, match="log takes numbers, and text is 'high'"):
            make_env.log(text="high")
        return forward

    result = run(learn)
    logged = result.runs[0].logged
    assert logged["a/b"] == [(0, None)]
    assert 100 <= len(logged["double"]) <= 102
    assert all(value == 2 * steps for steps, value in logged["double"])
    assert (logged["double"][0][0], logged["double"][-1][0]) == (1, 600)
    assert relay_agents.SuiteResults.load(result.folder) == result


@pytest.mark.parametrize("task", SMALL, ids=["standard", "challenge"])
def test_the_last_policy_yielded_is_final_and_scoring_does_not_disturb_the_learner(run, task):
    def yielding(make_env, steps, seed):
        np.random.seed(seed)  # noqa: NPY002
        env = make_env()
        env.reset()
        for step in range(steps):
            if step == 300:
                yield lambda seen: (np.random.random(len(seen)) < 2) * 1, env  # noqa: NPY002
            env.step(np.random.randint(2))  # noqa: NPY002
        yield forward

    def returning(*arguments):
        return list(yielding(*arguments))[-1]

    first, second = run([yielding, returning], **task).runs
    assert (first.marks, first.final) == (second.marks, second.final)
    assert first.curve == [(300, 0), (600, second.score)]
    assert second.curve == []


@pytest.mark.parametrize("task", ["HighSnr", "RelayNetworkDeadline-v0", "noise-1"])
def test_each_run_keeps_its_costliest_states_and_its_map(tmp_path, monkeypatch, task):
    monkeypatch.setattr("relay_agents.suites.page._grid", lambda *_: b"")
    suite = "challenge" if task in relay_agents.CHALLENGE_TASKS else "standard"
    asked = {"suite": suite, "tasks": task, "seeds": 1, "shipped": False, "out": tmp_path}
    [found] = relay_agents.suite(lambda *_: forward, **asked).runs
    problem = {**relay_agents.SUITE_TASKS, **relay_agents.CHALLENGE_TASKS}[task]
    [(state, loss)] = regret(forward, problem).worst(1)
    assert (found.costliest[0].state, found.costliest[0].loss) == (str(state), pytest.approx(loss))
    assert (tmp_path / found.folder / "map.png").read_bytes().startswith(b"\x89PNG")
    html = (tmp_path / "report.html").read_text("utf-8")
    assert str(state) in html
    assert "The map of" in html


def test_a_learner_cannot_swallow_its_time_limit(run):
    def learn(*_):
        try:
            time.sleep(100)
        except BaseException:
            return forward

    [found] = run(learn, time_limit=0.3).runs
    assert found.error == "TimeoutError: it ran past its time limit of 0.3 s"
    assert found.score == 0
