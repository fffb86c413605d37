"""Programs written against a release, and what they stored, work with today's code."""

import dataclasses
import json
import runpy
import shutil
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import stable_baselines3

import relay_agents
from relay_gym import __version__

HERE = Path(__file__).parent
today = SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))


@pytest.fixture(params=sorted((HERE / "data").glob("*.zip")), ids=lambda path: path.stem)
def release(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    with np.load("arrays.npz") as arrays:
        return SimpleNamespace(**json.loads(Path("facts.json").read_text()), arrays=dict(arrays))


def test_every_exported_name_takes_the_calls_that_it_took(release):
    # One default, which says who made a result, holds the version.
    names = json.loads(
        json.dumps(today.names()).replace(f"relay-gym {__version__}", "relay-gym 0.1.0")
    )
    assert not release.names.keys() - names.keys()
    for name, then in release.names.items():
        now = names[name]
        ordered = [each for each in then if each[1].startswith("POSITIONAL")]
        assert now[: len(ordered)] == ordered, name
        assert all(each in now for each in then), name
        assert not [new for new in now if new not in then and "_empty" in new[2]], name


def test_flags_and_entry_points_stay(release):
    for name, (required, multiple, is_flag) in release.flags.items():
        # An option may come to take several values.
        assert today.flags()[name] in ([required, multiple, is_flag], [required, True, is_flag])
    assert release.registrations.items() <= today.registrations().items()
    [script] = metadata.entry_points(group="console_scripts", name="relay-gym")
    assert script.load() is today.main


@pytest.mark.parametrize("line", today.COMMANDS, ids=lambda line: line.split()[0])
def test_the_json_of_a_command_keeps_its_keys(release, line):
    shutil.rmtree("job")
    assert not {*release.keys[line]} - today.key_paths(today.run(line))


@pytest.mark.parametrize("env_id", today.OWN_VARIANTS)
def test_a_seed_gives_the_same_trajectory(release, env_id):
    for name, rows in today.trajectories(env_id).items():
        then = release.arrays[f"{env_id}, {name}"]
        np.testing.assert_allclose(rows, then, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("algo", today.AGENTS)
def test_a_saved_agent_acts_as_it_did(release, algo):
    by_sb3 = getattr(stable_baselines3, algo.upper()).load(f"{algo}/model.zip")
    for policy in (relay_agents.load(algo), relay_agents.load_zip(f"{algo}/model.zip"), by_sb3):
        np.testing.assert_allclose(today.actions_of(policy), release.arrays[algo], atol=1e-5)
    assert by_sb3.lr_schedule(0.0) < by_sb3.lr_schedule(1.0)  # a class of ours, named in the zip


def test_a_finished_job_opens_whole_and_is_not_run_again(release):
    result = relay_agents.Comparison.load("job")
    rows = json.loads(json.dumps([dataclasses.asdict(row) for row in result.rows]))
    for row, then in zip(rows, release.rows, strict=True):
        corrected = then["seeds"] > 1 and not then["keeps_limits"]  # a mean held seeds over a limit
        same = ("policy", "variant", "seeds", "seeds_keeping", "broken") if corrected else then
        assert then.keys() <= row.keys()
        assert {key: row[key] for key in same} == {key: then[key] for key in same}
    runs = {file: file.read_bytes() for file in Path("job/runs").glob("*/run.json")}
    assert len(today.run(today.JOB)["runs"]) == len(runs)
    assert runs == {file: file.read_bytes() for file in Path("job/runs").glob("*/run.json")}
