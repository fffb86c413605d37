"""Without [train], on Python 3.11 with the oldest dependencies, and on Python 3.13."""

import json
import shutil

import pytest

WRITES = {
    "evaluate RelayFixedDelay-v0 agents.mine:policy --map map.png": "map.png",
    "compare RelayFixedDelay-v0 --jobs 1 --out job": "job/report.html",
    "figures 2 --slots 1e4": "figures/figure2.pdf",
    "watch RelayFixed-v0 --slots 2 --gif slots.gif": "slots.gif",
}


def test_the_core_tests_pass(without_train, unpacked_sdist, tmp_path):
    # Away from the sources, the tests can only import what is installed.
    for folder in ("tests", "examples", "benchmarks"):  # the tests' systems are in the last two
        shutil.copytree(unpacked_sdist / folder, tmp_path / folder)
    shutil.copy(unpacked_sdist / "pyproject.toml", tmp_path)
    constraints = unpacked_sdist / "constraints.txt"
    without_train.install("pytest", "hypothesis", "--constraint", constraints)
    without_train.run("pytest", "-q", "--tb=line", "tests/gym", cwd=tmp_path)


def test_it_lists_and_solves(without_train):
    assert "RelayPowerDelay-v0" in without_train.run("relay-gym", "list").stdout
    solved = without_train.run("relay-gym", "solve", "RelayMixedDelay-v0", "--json")
    result = json.loads(solved.stdout)
    assert result["optimum"]["delay"] == pytest.approx(5, rel=1e-3)
    assert result["optimum"]["throughput"] == pytest.approx(result["upper_bound"], rel=2e-3)


@pytest.mark.parametrize("command", WRITES, ids=lambda command: command.split()[0])
def test_a_command_writes_its_file(without_train, project, command):
    without_train.run("relay-gym", *command.split(), cwd=project)
    assert (project / WRITES[command]).stat().st_size > 1000


@pytest.mark.parametrize("command", ["train RelayFixed-v0", "compare RelayFixed-v0 ppo"])
def test_a_command_that_trains_names_the_extra_in_one_line(without_train, tmp_path, command):
    done = without_train.run("relay-gym", *command.split(), cwd=tmp_path, status=2)
    (line,) = done.stderr.splitlines()
    assert "[train]" in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("function", ["train", "make_vec_env"])
def test_a_function_that_trains_names_the_extra(without_train, function):
    code = f"import relay_agents; relay_agents.{function}('RelayFixed-v0')"
    done = without_train.run("python", "-c", code, status=1)
    assert "[train]" in done.stderr.splitlines()[-1]


def test_it_simulates_where_no_cache_can_be_written(without_train):
    code = (
        "import relay_baselines, relay_gym;"
        "policy = relay_baselines.make('optimal', 'RelayFixed-v0', seed=0);"
        "print(relay_gym.simulate(policy, 'RelayFixed-v0', slots=10**4, seed=0).throughput)"
    )
    # This home lies inside the install, and so is read-only too.
    locked = {"HOME": without_train.path, "XDG_CACHE_HOME": without_train.path}
    from_read_only = without_train.run("python", "-c", code, read_only=True, **locked)
    assert from_read_only.stdout == without_train.run("python", "-c", code).stdout
    assert not from_read_only.stderr
