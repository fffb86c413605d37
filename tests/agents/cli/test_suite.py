import shutil
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "q_learning.py"
SUITE = "suite q.py:learn --tasks highsnr,TightPower --steps 3000 --seeds 1 --no-shipped"


def test_the_example_learns_and_its_job_resumes_until_its_code_changes(cli):
    shutil.copy(EXAMPLE, "q.py")
    assert len(EXAMPLE.read_text().splitlines()) <= 40
    first = cli(f"{SUITE} --out job --json")
    learned, skipped = first.json["rows"]
    assert (learned["task"], learned["steps"], learned["priced"]) == ("HighSnr", 3000, True)
    assert 0.5 < learned["share_of_optimum"] <= 1 <= learned["outage_ratio"]
    assert skipped["skipped"] == "a table needs discrete actions"

    again = cli(f"{SUITE} --out job --json")
    assert "2 of 2 runs were already finished" in again.err
    assert again.json == first.json == cli("suite job --json").json
    Path("Renamed.JSON").write_bytes(Path("job/results.json").read_bytes())
    assert cli("suite Renamed.JSON --json").json == first.json
    Path("q.py").write_text(EXAMPLE.read_text().replace("0.95", "0.9"))
    assert "holds a different job" in cli(f"{SUITE} --out job").err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("greedy", "unknown learner 'greedy'"),
        ("ppo --tasks RelayFixd-v0", "RelayFixed-v0"),
        ("ppo --steps 0", "steps must be"),
        ("ppo,steps=5", "one budget"),
        ("ppo,gama=1", "no setting 'gama'"),
        ("ppo ppo", "two learners"),
        ("math:sqrt", "learn(make_env, steps, seed)"),
        ("nowhere:learn", "cannot be imported"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(cli, line, cause):
    result = cli(f"suite {line}")
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
    assert not Path("runs").exists()


@pytest.mark.parametrize("command", ["suite", "compare"])
def test_an_error_or_a_label_that_utf8_cannot_hold_stops_no_job(cli, command):
    Path("mine.py").write_text("def act(*_): raise ValueError('no caf\\udce9.npz')")
    rest = {
        "suite": "--tasks HighSnr --seeds 1 --no-shipped mine:act,label=\udce9",
        "compare": "RelayFixed-v0 --set buffer_size=4 mine:act greedy,label=\udce9",
    }
    result = cli(f"{command} {rest[command]} --jobs 1 --out job")
    assert result.status == 1
    assert r"no caf\udce9.npz" in Path("job/report.html").read_text("utf-8")
