import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from numpy.random import default_rng

from relay_agents import compare, suite
from relay_agents.jobs import workers
from relay_gym import Channel, Scenario, SlotLaw

pytestmark = pytest.mark.usefixtures("_no_pictures")

# In Rician fading with memory nothing is solved or drawn, which keeps the workers quick.
SCENARIO = Scenario.from_id("RelayFixed-v0", correlation=0.5, fading="rician", fading_shape=1)
POLICIES = """
    import os, pathlib, time

    def first(seen):
        pathlib.Path("first-ran").touch()
        return (seen[:, 1] > 0).astype(int)

    def second(seen):
        while os.path.exists("hold"):
            pathlib.Path("pid").write_text(str(os.getpid()))
            os.replace("pid", "held")  # whole, wherever this process is ended
            time.sleep(0.05)
        return (seen[:, 3] > 4).astype(int)

    def faulty(seen):
        return 1 / 0 if os.path.exists("fault") else second(seen)

    def fatal(seen):
        os._exit(3)
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


@pytest.mark.skipif(os.name != "posix", reason="asks ps about a process")
def test_a_killed_job_takes_its_workers_along_and_resumes_without_repeating(write):
    write("mine.py", POLICIES)
    Path("hold").touch()
    command = "compare RelayFixed-v0 mine:first mine:second --set correlation=0.5 --no-baselines"
    command += " --set fading=rician --set fading_shape=1"
    command += " --slots 2000 --jobs 1 --out job"
    with subprocess.Popen([sys.executable, "-m", "relay_agents", *command.split()]) as job:
        try:
            wait_until(Path("held").exists)
        finally:
            job.kill()
    wait_until(lambda: not alive(Path("held").read_text()))

    Path("hold").unlink()
    Path("first-ran").unlink()
    policies = ["mine:first", "mine:second"]
    result = compare(SCENARIO, policies, baselines=False, slots=2000, jobs=1, out="job")
    assert (result.reused, len(result.rows), result.failures) == (1, 2, [])
    assert not Path("first-ran").exists()


def test_failed_runs_lose_nothing_else_and_are_tried_again(write):
    write("mine.py", POLICIES)
    Path("fault").touch()
    policies = ["mine:first", "mine:fatal", "mine:faulty", "greedy"]
    result = compare(SCENARIO, policies, slots=2000, jobs=2, out="job")
    fatal, faulty = result.failures
    assert "died" in fatal.error
    assert faulty.error.startswith("mine.py, line 16: ZeroDivisionError")
    assert "Traceback" in Path("job", faulty.folder, "error.txt").read_text()
    assert {row.policy for row in result.rows} == {"mine:first", "greedy"}
    assert "FAILED: mine:fatal" in str(result)

    Path("fault").unlink()
    policies.remove("mine:fatal")
    again = compare(SCENARIO, policies, slots=2000, jobs=2, out="job", overwrite=True)
    assert (again.reused, again.failures) == (2, [])


def test_a_run_is_repeated_when_code_that_it_imports_has_changed(write):
    write("mine.py", "import rule\ndef policy(seen): return (seen[:, 3] >= rule.LEVEL) * 1")
    delays = []
    for level in (2, 8):
        write("rule.py", f"LEVEL = {level}")
        result = compare(
            SCENARIO, "mine:policy", baselines=False, slots=2000, out="job", overwrite=True
        )
        delays.append(result.rows[0].delay)
    assert delays[1] > delays[0] + 2


def test_a_run_is_repeated_when_a_channel_that_has_no_file_has_changed():
    def job(share_up):
        class Blinking(Channel):
            def sample(self, rng, slots, lanes, state):
                snr = 10.0 * (rng.random((2, slots, lanes)) < share_up)
                return *snr, None

            def law(self):
                return SlotLaw.from_samples(*self.sample(default_rng(0), 64, 64, None)[:2], 2)

        return compare(Scenario(fading=Blinking), "greedy", slots=2000, out="job", overwrite=True)

    good, same, bad = job(1.0), job(1.0), job(0.2)
    assert (good.reused, same.reused, bad.reused) == (0, 1, 0)
    assert bad.rows[0].throughput < 0.4 < good.rows[0].throughput
    assert bad.points[0].reference.throughput < 0.5 < good.points[0].reference.throughput


def test_the_same_job_finds_its_folder_again_and_redoes_only_a_damaged_run():
    first = compare("RelayFixed-v0", ["greedy", "random"])
    (first.folder / first.runs[0].folder / "run.json").write_text('{"version": 1, "poi')
    again = compare("RelayFixed-v0", ["greedy", "random"])
    assert (again.folder, again.reused) == (first.folder, 1)
    assert again == first


def test_other_work_in_the_folder_is_never_replaced_unasked():
    compare("RelayFixed-v0", "greedy", out="job")
    with pytest.raises(FileExistsError, match="a different job"):
        compare("RelayFixed-v0", "random", out="job")
    Path("thesis").mkdir()
    Path("thesis/report.html").write_text("mine")
    with pytest.raises(FileExistsError, match="other files"):
        compare("RelayFixed-v0", "greedy", out="thesis")
    assert os.listdir("thesis") == ["report.html"]


@pytest.mark.parametrize(
    ("moment", "overwrite", "cause"),
    [
        ("solving", False, "job holds a different job"),
        ("runs done", True, "a job is running in job"),
        ("writing the report", True, "a job is running in job"),
    ],
)
@pytest.mark.parametrize("command", ["compare", "suite"])
def test_of_two_jobs_in_one_folder_one_is_refused_whenever_they_meet(
    command, moment, overwrite, cause
):
    def meet(_, doing):
        if moment in doing:
            compare("RelayFixed-v0", "random", out="job", overwrite=overwrite)

    asked = {"out": "job", "progress": meet}
    jobs = {
        "compare": lambda: compare("RelayFixed-v0", "greedy", **asked),
        "suite": lambda: suite(lambda *_: None, tasks="HighSnr", seeds=1, **asked),
    }
    with pytest.raises(FileExistsError, match=cause):
        jobs[command]()
    assert compare("RelayFixed-v0", "random", out="job", overwrite=True).rows


def test_a_run_that_ray_kills_for_memory_gets_one_more_try_and_then_fails(stand_in_for_ray):
    tries = []

    def work(version, task, *more):
        tries.append(name := task.contender.spec)
        if name == "greedy" or tries.count(name) == 1:
            raise ray.exceptions.OutOfMemoryError
        return workers._work_on_ray(version, task, *more)

    ray = stand_in_for_ray(work)
    greedy, random = compare("RelayFixed-v0", ["greedy", "random"], ray="stand-in").runs
    assert ray.remote.call_args.kwargs["max_retries"] == 0
    assert (len(tries), random.error) == (4, None)
    assert "ran out of memory" in greedy.error
