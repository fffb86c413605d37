import json

import pytest

# Theorem 2 at 10 dB, which a buffer of 60 packets matches to six digits.
OPTIMUM = 0.932825


@pytest.mark.parametrize(
    ("with_train", "read_only"),
    [("git", False), ("wheel", True)],
    ids=["from git", "from a read-only wheel"],
    indirect=["with_train"],
)
def test_the_main_job_runs_in_a_users_project(with_train, read_only, project, tmp_path):
    # Unlike the script, `python -m` lets the project's packages shadow installed ones.
    command = "-m relay_agents compare RelayFixed-v0 ppo agents.mine:policy baselines"
    command += " --jobs 1 --out job"
    cache = tmp_path / "cache"
    with_train.run(
        "python", *command.split(), cwd=project, read_only=read_only, XDG_CACHE_HOME=cache
    )

    runs = json.loads((project / "job/results.json").read_text())["runs"]
    throughput = {run["policy"]: run["score"]["metrics"]["throughput"] for run in runs}
    assert throughput["exact"] == pytest.approx(OPTIMUM, abs=1e-6)
    assert throughput["agents.mine:policy"] == pytest.approx(throughput["greedy"])
    assert throughput["ppo"] > 0.99 * OPTIMUM
    assert "agents.mine:policy" in (project / "job/report.html").read_text()
    # Compiled code is kept beside the package, or else in the user's cache.
    assert any(cache.rglob("*.nbi")) == read_only
