"""Programs written against a release, and what they stored, work with today's code."""

import dataclasses
import functools
import json
import re
import runpy
import shutil
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import stable_baselines3

import relay_agents

today = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("record.py"))))
trajectories = functools.cache(today.trajectories)


def unversioned(names):
    """One default, which says who made a result, holds the version."""
    return json.loads(re.sub(r"relay-gym \d[\w.]*", "relay-gym", json.dumps(names)))


def as_stored(records):
    return json.loads(json.dumps([dataclasses.asdict(each) for each in records]))


def holds(now, then):
    """Whether all that was stored is still there. An object may have gained keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return now == then


def stored_runs(folder):
    return {file: file.read_bytes() for file in Path(folder, "runs").glob("*/run.json")}


def test_every_exported_name_takes_the_calls_that_it_took(release):
    names = unversioned(today.names())
    assert not release.names.keys() - names.keys()
    for name, then in unversioned(release.names).items():
        now = names[name]
        ordered = [each for each in then if each[1].startswith("POSITIONAL")]
        assert now[: len(ordered)] == ordered, name
        assert all(each in now for each in then), name
        added = [new for new in now if new not in then and not new[1].startswith("VAR_")]
        assert not [new for new in added if "_empty" in new[2]], name


def test_flags_and_entry_points_stay(release):
    for name, (required, multiple, is_flag) in release.flags.items():
        # An option may come to take several values.
        assert today.flags()[name] in ([required, multiple, is_flag], [required, True, is_flag])
    assert holds(json.loads(json.dumps(today.registrations())), release.registrations)
    [script] = metadata.entry_points(group="console_scripts", name="relay-gym")
    assert script.load() is today.main


def test_the_json_of_each_command_keeps_its_keys(release):
    for folder in ("job", "suite"):
        shutil.rmtree(folder, ignore_errors=True)
    for line, keys in release.keys.items():
        assert not {*keys} - today.key_paths(today.run(line)), line


def test_a_seed_gives_the_same_trajectory(release):
    recorded = [key for key in release.arrays if key not in today.AGENTS]
    assert len(recorded) == 12 * len(release.registrations)
    for key in recorded:
        env_id, name = key.split(", ", 1)
        now, then = trajectories(env_id)[name], release.arrays[key]
        np.testing.assert_allclose(now, then, rtol=1e-9, atol=1e-12, err_msg=key)


def test_each_saved_agent_acts_as_it_did(release):
    saved = [file.parent.name for file in Path().glob("*/model.zip")]
    assert len(saved) >= 3
    for name in saved:
        file = f"{name}/model.zip"
        by_sb3 = getattr(stable_baselines3, name[:3].upper()).load(file)
        for policy in (relay_agents.load(name), relay_agents.load_zip(file), by_sb3):
            actions = today.actions_of(policy, name)
            np.testing.assert_allclose(actions, release.arrays[name], atol=1e-5, err_msg=name)
        assert by_sb3.lr_schedule(0.0) < by_sb3.lr_schedule(1.0)  # our class, named in the zip


def test_a_finished_job_opens_whole_and_is_not_run_again(release):
    rows = as_stored(relay_agents.Comparison.load("job").rows)
    for row, then in zip(rows, release.rows, strict=True):
        corrected = then["seeds"] > 1 and not then["keeps_limits"]  # a mean held seeds over a limit
        same = ("policy", "variant", "seeds", "seeds_keeping", "broken") if corrected else then
        assert then.keys() <= row.keys()
        assert {key: row[key] for key in same} == {key: then[key] for key in same}
    runs = stored_runs("job")
    assert len(today.run(today.JOB)["runs"]) == len(runs)
    assert runs == stored_runs("job")


def test_a_finished_suite_opens_whole_and_is_not_run_again(second_release):
    result, stored = relay_agents.SuiteResults.load("suite"), Path("suite/results.json").read_text()
    runs = json.loads(result.to_json())["runs"]
    for run, then in zip(runs, json.loads(stored)["runs"], strict=True):
        assert holds(run, then)
    for row, then in zip(as_stored(result.rows), second_release.suite_rows, strict=True):
        assert then.keys() <= row.keys()
        assert row["cumulative_regret"] == pytest.approx(then["cumulative_regret"], rel=1e-12)
    runs = stored_runs("suite")
    assert len(today.run(today.SUITE)["runs"]) == len(runs) == 4
    assert runs == stored_runs("suite")


def test_the_tasks_of_the_suite_stay(second_release):
    tasks = {name: json.loads(each.to_json()) for name, each in relay_agents.SUITE_TASKS.items()}
    assert list(tasks) == list(second_release.tasks)
    assert holds(tasks, second_release.tasks)


def test_a_stored_trace_scores_as_it_did_and_its_log_gives_the_same_file(second_release):
    assert today.on_trace() == pytest.approx(second_release.on_trace, rel=1e-9)
    stored = Path("links.csv").read_bytes()
    today.run(f"{today.TRACE} --overwrite")
    assert Path("links.csv").read_bytes() == stored
