import json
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
        (f"{EXAMPLE}:learn,kp=1", "unexpected keyword argument 'kp'"),
        (f"{EXAMPLE}:learn,seed=1", "multiple values for argument 'seed'"),
        ("ppo --time-limit 0", "time_limit must be"),
        ("ppo --suite hard", "'standard' or 'challenge'"),
        ("ppo --tasks memory-1", "one of the suite challenge"),
        ("ppo --suite challenge --tasks memory-4", "a level from 1 to 3"),
        ("ppo --suite challenge --tasks credit=2.5", "slots, the dial of credit, must be a whole"),
        ("ppo --suite challenge --tasks exploration=1", "nothing to learn"),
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


HANGING = """
import time

def learn(make_env, steps, seed, how):
    while how == "loops" and seed == 0:
        try:
            time.sleep(100)
        except BaseException:
            pass
    return lambda seen: 0
"""


def test_a_run_that_hangs_fails_at_the_time_limit_and_the_others_finish(cli):
    Path("mine.py").write_text(HANGING)
    line = "suite mine.py:learn,how=loops --suite challenge --tasks memory-1 --seeds 2 --no-shipped"
    result = cli(f"{line} --time-limit 12 --jobs 2 --out job --json")
    hung, finished = json.loads(result.out)["runs"]
    assert (result.status, hung["error"]) == (1, "it ran past its time limit of 12 s")
    assert 'mine.py", line 7 in learn' in Path("job", hung["folder"], "error.txt").read_text()
    assert finished["final"]["score"] == pytest.approx(0)


def test_the_challenge_has_its_report_and_its_export(cli):
    shutil.copy(EXAMPLE.with_name("posterior_sampling.py"), "ps.py")
    learners = "ps.py:learn,every=100 ps.py:learn,every=10000,label=<b>$x^$"
    line = f"suite {learners} --suite challenge --tasks Exploration=4,credit-1 --steps 3000"
    result = cli(f"{line} --seeds 1 --jobs 1 --out job --json").json
    rows = [(x["task"], x["skill"], x["level"], x["dial"]) for x in result["rows"]]
    assert rows[::2] == [("exploration=4", "exploration", None, 4), ("credit-1", "credit", 1, 5)]
    assert result["rows"][0]["score"] > 0.95
    regrets = [row["cumulative_regret"] for row in result["rows"]]
    assert regrets[0] < regrets[1]  # the second never plans, so its setting has arrived
    assert cli("suite job --json").json == result
    assert "--suite challenge --tasks exploration=4,credit-1" in result["command"]

    html = Path("job/report.html").read_text("utf-8")
    assert "<b>" not in html
    assert all(x in html for x in ("diameter", "Logged values", "The map of", "Posterior sampling"))
    assert cli("export job --out paper").status == 0
    names = {file.name for file in Path("paper").iterdir()}
    assert {"skills.pdf", "dial-credit.pdf", "curve-credit-1.pdf", "hardness.tex"} <= names
