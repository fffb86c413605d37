"""The first release's job folders open whole, and resume without the scores since corrected."""

import json
import math
from pathlib import Path

import pytest

import relay_agents
import relay_baselines
import relay_gym
from relay_agents import Comparison, compare
from relay_agents.comparison import page, tables, task

pytestmark = pytest.mark.usefixtures("_no_files")

PPO = "ppo,n_envs=16,n_steps=16,batch_size=128,net_arch=[4],checkpoints=3,simulation_slots=1000"
PPO += ",label=PPO"
JOBS = {
    "fixed": ({"buffer_size": 6, "max_delay": 3}, [PPO, "greedy"], {}),
    "mixed": ({"mode": "mixed", "buffer_size": 4}, [PPO, "greedy", "conventional_1"], {}),
    "part": ({"trace": "links.csv", "buffer_size": 6}, [PPO, "greedy"], {"train_part": (0, 0.7)}),
    "zip": ({"correlation": 0.5, "buffer_size": 6}, ["model.zip", "greedy"], {}),
}
MARK = 0.123456


@pytest.fixture(autouse=True)
def _same_version_and_no_training(_early_jobs, monkeypatch):
    made_by = json.loads(Path("fixed/results.json").read_text())["made_by"]
    monkeypatch.setattr(relay_gym, "__version__", made_by.split()[-1])
    monkeypatch.setattr(
        "relay_agents.training.run.train", lambda *_, **__: pytest.fail("it trained again")
    )


def resume(name):
    scenario, policies, more = JOBS[name]
    return compare(scenario, policies, steps=1024, slots=320, jobs=1, out=name, **more)


def agent_files(name):
    return {file: file.read_bytes() for file in Path(name).glob("runs/*/agent/*")}


def mark_stored_scores(name):
    def marked(fields):
        return fields | {"throughput": MARK} if "throughput" in fields else fields

    for file in [*Path(name).glob("runs/*/run.json"), *Path(name).glob("runs/*.json")]:
        file.write_text(json.dumps(json.loads(file.read_text(), object_hook=marked)))


@pytest.mark.parametrize(
    ("name", "still_right"),
    [
        ("fixed", {PPO, "greedy"}),
        ("mixed", {"conventional_1"}),
        ("part", {"greedy"}),
        ("zip", set()),
    ],
)
def test_resuming_keeps_the_agents_and_only_the_scores_that_are_still_right(name, still_right):
    agents = agent_files(name)
    mark_stored_scores(name)
    result = resume(name)
    assert (result.failures, result.reused) == ([], len(still_right))
    assert {row.policy for row in result.rows if row.throughput == MARK} == still_right
    assert all(row.error < math.inf for row in result.rows)
    assert result.points[0].reference.throughput != MARK
    assert (len(result.points[0].frontier) > 100) == (name == "fixed")
    assert len(agents) == 2 * (name != "zip")
    assert agent_files(name) == agents
    assert resume(name).reused == len(result.runs)


def test_an_agent_outlives_a_scoring_that_fails(monkeypatch):
    agents = agent_files("mixed")
    with monkeypatch.context() as broken:
        broken.setattr(task, "score_modes", lambda *_: 1 / 0)
        assert len(resume("mixed").failures) == 2
    assert agent_files("mixed") == agents
    run = resume("mixed").runs[0]
    agent = relay_agents.load(Path("mixed", run.folder, "agent"))
    assert run.score.metrics == relay_baselines.evaluate(agent, agent.scenario)


def test_a_stored_score_on_a_grid_has_an_unknown_error_and_one_by_formula_has_none():
    result = Comparison.load("mixed")
    errors = {row.policy: row.error for row in result.rows}
    assert errors == {PPO: math.inf, "greedy": math.inf, "conventional_1": 0}
    [exact] = [line for line in str(result).splitlines() if "exact" in line]
    assert exact.startswith("Conventional Relaying 1")
    assert "bits per slot (error unknown)" in str(result)
    Path("results.json").write_text(result.to_json())
    assert Comparison.load(".") == result


def test_a_stored_simulation_has_the_error_of_its_intervals():
    for row in Comparison.load("zip").rows[:2]:
        assert 0 < row.interval[1] / row.throughput - 1 <= row.error < math.inf


def test_a_correlated_job_opens_with_its_old_bound_and_resumes_with_the_new_one():
    then, now = Comparison.load("zip"), resume("zip")
    assert "Upper bound 0.932825 bits per slot\n" in str(then)
    assert "optimum for an unlimited buffer and delay." in str(then)
    best = relay_baselines.solve(now.points[0].scenario).metrics.throughput
    assert (now.points[0].reference.throughput, best < 0.9) == (best, True)
    assert all(row.exact for row in now.rows)


def test_a_stored_score_on_the_training_rows_stays_but_has_no_share():
    then = json.loads(Path("part/results.json").read_text())["rows"][-1]
    assert (then["variant"], then["share"] > 2) == ("last checkpoint", True)
    Path("results.json").write_text(Comparison.load("part").to_json())
    for result in (Comparison.load("part"), Comparison.load(".")):
        last = result.rows[-1]
        assert (last.throughput, last.share) == (then["throughput"], None)
        assert "last checkpoint (training rows)" in str(result)
    assert f"{then['share']:.2%}" not in page.as_html(result)
    assert str(then["share"]) not in tables.as_csv(result)
