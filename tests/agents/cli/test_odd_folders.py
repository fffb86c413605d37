import zipfile
from pathlib import Path

import pytest

from relay_agents import Comparison

JOB = "compare RelayFixed-v0 greedy random --set buffer_size=3 --out"


@pytest.fixture
def stopped(cli, monkeypatch):
    """Run a job up to its report."""

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    def run(folder):
        monkeypatch.setattr(Comparison, "save", interrupt)
        assert cli(f"{JOB} {folder}").status == 130

    return run


def test_an_unfinished_job_says_what_is_kept_and_how_to_resume(cli, stopped):
    stopped("job")
    for line in (
        *(f"{name} job" for name in ("compare", "solve", "evaluate", "train", "watch", "list")),
        *(f"{name} RelayFixed-v0 job" for name in ("compare", "evaluate", "watch")),
        "compare job/results.json",
        "compare job/job.json",
        "compare job greedy",
    ):
        status, _, err = cli(line)
        assert (status, err.count("\n")) == (2, 1), line
        assert "job is an unfinished job" in err, line
        assert "2 runs are kept" in err
        assert "original compare command again to resume" in err


def test_failed_and_damaged_runs_do_not_count_as_kept(stopped):
    stopped("job")
    first, second = Path("job").glob("runs/*/run.json")
    first.write_text(first.read_text().replace('"error": null', '"error": "it died"'))
    with pytest.raises(FileNotFoundError, match=r"unfinished.* 1 run is kept"):
        Comparison.load("job")
    second.write_text("{")
    with pytest.raises(FileNotFoundError, match="no run is kept"):
        Comparison.load("job/results.json")


def test_a_job_that_is_named_after_its_scenario_resumes(stopped):
    stopped("RelayFixed-v0")
    stopped("RelayFixed-v0")


def test_a_finished_job_is_neither_a_scenario_nor_a_policy(cli, stopped):
    stopped("job")
    Path("job/results.json").write_text("{}")
    assert "a finished job, not a scenario" in cli("solve job").err
    assert "a finished job, not a policy" in cli("evaluate RelayFixed-v0 job").err


@pytest.mark.parametrize(
    ("text", "cause"), [("{\n oops}", "2, column 2"), ("[" * 10**5, "deep")], ids=["typo", "deep"]
)
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("solve in/mine.json", "in/mine.json"),
        ("evaluate in", "in/agent.json"),
        ("compare in", "in/results.json"),
        ("compare in", "in/job.json"),
        ("evaluate RelayFixed-v0 in/model.zip", "in/model.zip"),
    ],
)
def test_invalid_json_is_named_wherever_it_is_given(cli, line, file, text, cause):
    Path("in").mkdir()
    Path(file).write_text(text)
    with zipfile.ZipFile("in/model.zip", "w") as archive:
        archive.writestr("data", text)
    status, _, err = cli(line)
    assert (status, err.count("\n")) == (2, 1)
    assert all(part in err for part in (file, "not valid JSON", cause)), err


@pytest.mark.parametrize(
    "line", ["evaluate in", "solve in", "compare in", "watch in", "evaluate RelayFixed-v0 in"]
)
def test_an_agent_that_has_lost_its_record_is_told_so(cli, line):
    Path("in").mkdir()
    Path("in/model.zip").touch()
    assert "it lacks agent.json" in cli(line).err


@pytest.mark.parametrize(
    "value", ["[" * 5000 + "]" * 5000, "{a=" * 5000, f"[{{{'a.' * 1500}a=1}}]"], ids=len
)
def test_deeply_nested_toml_gets_one_line(cli, value):
    Path("deep.toml").write_text(f"source_gain = {value}")
    status, _, err = cli("solve deep.toml")
    assert (status, err.count("\n"), "deep.toml" in err) == (2, 1, True)
