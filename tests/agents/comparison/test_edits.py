"""A score stands under a name only if it is of the files that the name stood for."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from relay_agents import SuiteResults, compare, suite
from relay_gym import Scenario

pytestmark = pytest.mark.usefixtures("_no_pictures")

# Each is the body of a function that returns the LEVEL in lab/rule.py.
WAYS = {
    "statement": "from lab.rule import LEVEL; return LEVEL",
    "name": "import importlib; return importlib.import_module('lab.' + 'rule').LEVEL",
    "path": "import sys; sys.path.insert(0, 'lab'); import rule; return rule.LEVEL",
    "file": "import runpy; return runpy.run_path('lab/rule.py')['LEVEL']",
}
MINE = """
import functools
@functools.cache
def level(): {way}
def act(seen): return (seen[:, 3] > level()) * 1
def learn(make_env, steps, seed):
    env = make_env()
    env.reset(seed=seed)
    env.step(0)
    return act
"""
NEVER_SENDS = 999


@pytest.fixture(autouse=True)
def _in_this_process(monkeypatch):
    """As in a worker that has served earlier runs, and without the wait for one."""
    monkeypatch.setitem(sys.modules, "joblib", None)
    monkeypatch.setattr(SuiteResults, "save", lambda *_, **__: [])
    Path("lab").mkdir()


def lay(way, level):
    Path("mine.py").write_text(MINE.format(way=WAYS.get(way, way)))
    Path("lab/rule.py").write_text(f"LEVEL = {level}")


def compared(**asked):
    asked |= {"baselines": False, "sweep": {"snr_db": [10, 11]}}
    result = compare(Scenario(buffer_size=4), "mine:act", **asked)
    return result.reused, [run.error or run.score.metrics.throughput > 0 for run in result.runs]


def learned(**asked):
    result = suite("mine:learn", tasks="HighSnr", steps=1, seeds=2, shipped=False, **asked)
    return result.reused, [run.error or run.final.throughput > 0 for run in result.runs]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("job", [compared, learned])
def test_runs_are_repeated_after_an_edit_however_the_code_was_reached(job, way):
    lay(way, NEVER_SENDS)
    assert job() == (0, [False, False])
    lay(way, 0)
    assert job() == (0, [True, True])
    assert job() == (2, [True, True])


@pytest.mark.parametrize("way", ["statement", "name", "return int(open('lab/rule.py').read()[7:])"])
@pytest.mark.parametrize("job", [compared, learned])
def test_a_run_that_meets_an_edit_fails_and_is_repeated_once_that_is_undone(job, way):
    def edit(_, doing):
        if "1 of 2 runs done" in doing:
            lay(way, NEVER_SENDS)

    include = [] if way in WAYS else ["lab/rule.py"]
    lay(way, 0)
    _, (first, second) = job(progress=edit, include=include)
    assert first is True
    assert second.startswith("rule.py changed while the job ran")
    lay(way, 0)
    assert job(include=include) == (1, [True, True])


def test_an_edit_that_is_undone_before_the_run_ends_is_seen_too():
    edit = "open('lab/rule.py', 'w').write('LEVEL = {}')"
    lay(f"{edit.format(NEVER_SENDS)}; from lab.rule import LEVEL; {edit.format(0)}; return 0", 0)
    assert all("rule.py changed" in error for error in learned()[1])


def test_a_copy_of_a_project_answers_for_its_own_files():
    lay("name", NEVER_SENDS)
    learned()
    shutil.copytree(".", "copy")
    os.chdir("copy")
    lay("name", 0)
    assert learned() == (0, [True, True])


def test_code_that_a_run_writes_for_itself_does_not_stop_it_from_resuming():
    write = "open('made.py', 'w').write('LEVEL = 0')"
    lay(f"import os, runpy; {write}; runpy.run_path('made.py'); os.remove('made.py'); return 0", 0)
    assert (learned(), learned()) == ((0, [True, True]), (2, [True, True]))


def test_a_trace_that_is_replaced_meanwhile_fails_the_runs_that_are_left():
    def replace_trace(_, doing):
        if "1 of 2 runs done" in doing:
            Path("links.csv").write_text("source_snr_db,relay_snr_db\n" + "20,0\n0,0\n" * 200)

    Path("links.csv").write_text("source_snr_db,relay_snr_db\n" + "20,0\n0,20\n" * 200)
    scenario = Scenario(trace="links.csv", buffer_size=4)
    result = compare(scenario, ["greedy", "random"], slots=2000, progress=replace_trace)
    assert [run.error and run.error[:17] for run in result.runs] == [None, "links.csv changed"]
