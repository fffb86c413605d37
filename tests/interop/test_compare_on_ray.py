"""`relay-gym compare --ray` against a real cluster on this machine. Run it under .ci/offline."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from relay_agents import Comparison, SuiteResults, load

TINY = "ppo,n_envs=16,batch_size=128,checkpoints=2,simulation_slots=1000,label=PPO"

# Each call leaves a note in the test's folder, with the file that it was imported from.
POLICIES = """
import os, pathlib, time
import rule

NOTES = pathlib.Path(NOTES_FOLDER)

def first(seen):
    (NOTES / "first-ran").write_text(__file__)
    return (seen[:, 3] >= rule.LEVEL * int(open("scale.txt").read())) * 1

def second(seen):
    while (NOTES / "hold").exists():
        (NOTES / "held").touch()
        time.sleep(0.05)
    return (seen[:, 3] > 4) * 1

def faulty(seen):
    return 1 / 0

def fatal(seen):
    os._exit(3)
"""

CHANNEL = """
import relay_gym

class Dim(relay_gym.Channel):
    def sample(self, rng, slots, lanes, state):
        return *rng.exponential(5.0, (2, slots, lanes)), None
"""

SYSTEM = """
from dataclasses import dataclass
import relay_gym as rg
import rule

@dataclass(frozen=True)
class Stairs(rg.System):
    slip: float = 0.5
    actions = ("up", "down")
    maximize = "paid"

    def state(self):
        return {"height": 1}

    def step(self, s, action, draw):
        s.height = int(action == "up" and not draw(self.slip))
        return {"paid": rule.LEVEL * s.height}
"""


def wait_until(condition, process, log=lambda: ""):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, f"it ended with status {process.returncode}\n{log()}"
        assert time.monotonic() < deadline, f"it took too long\n{log()}"
        time.sleep(0.1)


def logs_in(home):
    """What `ray start` printed, and the errors of the processes that it started."""
    files = [Path(home, "start.log"), *sorted(Path(home).glob("session_latest/logs/*.err"))]
    return "\n".join(f"--- {file.name}\n{file.read_text(errors='replace')}" for file in files)


@pytest.fixture(scope="module")
def address(loopback_only):
    # A short folder, since Ray keeps sockets in it.
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        log = Path(home, "start.log")
        announced = Path(home, "ray_current_cluster")  # Ray picks the port, and writes it here
        start = [Path(sys.executable).with_name("ray"), "start", "--head", "--block"]
        start += ["--port=0", f"--temp-dir={home}", "--num-cpus=2"]
        start += ["--include-dashboard=false", "--disable-usage-stats"]
        start += ["--object-store-memory=100000000"]
        with log.open("w") as stream:
            head = subprocess.Popen(
                start,
                cwd=home,
                env=os.environ | {"PYTHONUNBUFFERED": "1"},
                stdout=stream,
                stderr=stream,
                start_new_session=True,
            )
        try:
            wait_until(
                lambda: announced.exists() and announced.read_text(), head, lambda: logs_in(home)
            )
            yield announced.read_text()
        finally:
            # `ray stop` would end every cluster on the machine.
            head.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                head.wait(30)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(head.pid, signal.SIGKILL)
            head.wait()


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(POLICIES.replace("NOTES_FOLDER", repr(str(tmp_path))))
    Path("rule.py").write_text("LEVEL = 2")
    Path("scale.txt").write_text("3")
    Path("channel.py").write_text(CHANNEL)


def command(line):
    start = [sys.executable, "-m", "relay_agents", "compare", "RelayFixed-v0"]
    return [*start, "--slots=2000", "--include=scale.txt", "--no-baselines", *line.split()]


def compare(line, status=0):
    done = subprocess.run(command(line), capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def test_a_job_gives_the_same_scores_on_ray_as_here_with_its_files_sent_along(address, tmp_path):
    synthetic = 10 * np.log10(np.random.default_rng(0).exponential(10, (500, 2)))
    np.savetxt(
        "links.csv", synthetic, "%.2f", ",", header="source_snr_db,relay_snr_db", comments=""
    )
    job = f"{TINY} mine:first greedy --steps 1024 --seeds 2"
    job += " --set trace=links.csv --train-part 0,0.6"
    compare(f"{job} --ray {address} --out there")
    assert Path(Path("first-ran").read_text()) != tmp_path / "mine.py"
    compare(f"{job} --jobs 2 --out here")

    there, here = Comparison.load("there"), Comparison.load("here")
    assert there.rows == here.rows
    assert len(there.runs) == 4
    agent = Path("there", there.runs[0].folder, "agent")
    assert load(agent).scenario == here.points[0].scenario.replace(trace_part=(0, 0.6))

    compare(f"{agent} {agent}/model.zip --ray {address} --out saved")
    as_folder, as_zip = Comparison.load("saved").runs
    assert as_folder.details == as_zip.details != {}


def test_failed_runs_lose_nothing_else_on_a_users_own_channel(address):
    job = "mine:fatal mine:faulty mine:first greedy --set fading=channel:Dim"
    compare(f"{job} --ray {address} --out job", status=1)
    result = Comparison.load("job")
    fatal, faulty = result.failures
    assert "died" in fatal.error
    assert "ZeroDivisionError" in faulty.error
    assert {row.policy for row in result.rows} == {"mine:first", "greedy"}


def test_files_of_one_name_are_sent_along_with_their_siblings(address, tmp_path, monkeypatch):
    for folder, level in {"lab a": 1, "lab-b": 3}.items():
        Path(folder).mkdir()
        Path(folder, "mine.py").write_text(Path("mine.py").read_text())
        Path(folder, "rule.py").write_text(f"LEVEL = {level}")
    monkeypatch.chdir("lab a")
    Path("scale.txt").write_text("2")
    compare(f"mine.py:first ../lab-b/mine.py:first --set correlation=0.5 --ray {address} --out job")
    short, long = (run.score.metrics.delay for run in Comparison.load("job").runs)
    assert long > short + 1
    assert not Path((tmp_path / "first-ran").read_text()).is_relative_to(tmp_path)


def test_a_system_is_sent_along_with_what_it_imports(address):
    Path("stairs.py").write_text(SYSTEM)
    job = [sys.executable, "-m", "relay_agents", "compare", "stairs.py:Stairs", "baselines"]
    job += ["--sweep=slip=0.25,0.5", f"--ray={address}", "--out=job"]
    done = subprocess.run(job, capture_output=True, encoding="utf-8", timeout=600, check=True)
    assert "cannot be sent" not in done.stderr
    assert [row.objective for row in Comparison.load("job").rows] == pytest.approx(
        [1.5, 0.75, 1, 0.5]
    )


def test_a_killed_job_resumes_without_repeating_finished_runs(address):
    job = f"mine:first mine:second --set correlation=0.5 --ray {address} --out job"
    Path("hold").touch()
    with subprocess.Popen(command(job)) as driver:
        try:
            finished = "job/runs/mine-first-*/run.json"
            wait_until(lambda: Path("held").exists() and any(Path().glob(finished)), driver)
        finally:
            driver.kill()
    Path("hold").unlink()
    Path("first-ran").unlink()
    assert "1 of 2 runs were already finished" in compare(job).stderr
    assert len(Comparison.load("job").rows) == 2
    assert not Path("first-ran").exists()


@pytest.mark.usefixtures("loopback_only")
def test_an_address_without_a_cluster_is_refused_in_one_line():
    with socket.socket() as reserved:  # bound, and not listening
        reserved.bind(("127.0.0.1", 0))
        done = compare(f"greedy --ray 127.0.0.1:{reserved.getsockname()[1]} --out job", status=2)
    assert "no Ray cluster answers" in done.stderr
    assert "on a node of the cluster" in done.stderr
    assert not Path("job").exists()


def test_a_suite_gives_the_same_rows_on_ray_as_here(address):
    example = Path(__file__).parents[2] / "examples" / "q_learning.py"
    Path("learner.py").write_text(example.read_text())
    job = [sys.executable, "-m", "relay_agents", "suite", "ppo", "learner.py:learn"]
    job += ["--tasks=HighSnr,RelayNetworkDelay-v0", "--steps=1024", "--seeds=1", "--no-shipped"]
    subprocess.run([*job, f"--ray={address}", "--out=there"], check=True, timeout=600)
    subprocess.run([*job, "--out=here"], check=True, timeout=600)
    there, here = SuiteResults.load("there"), SuiteResults.load("here")
    assert there.rows == here.rows
    assert [row.steps for row in there.rows] == [1024] * 4
