"""Each example, run from the command line, learns."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import relay_baselines
from relay_gym import Scenario

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(tmp_path):
    def run(name, *arguments):
        done = subprocess.run(
            [sys.executable, EXAMPLES / f"{name}.py", *arguments],
            cwd=tmp_path,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert not list(tmp_path.iterdir())
        return done.stdout

    return run


def printed_scenario(output):
    call = ast.parse(re.search(r"Scenario\(.*\)", output)[0], mode="eval").body
    return Scenario(**{field.arg: ast.literal_eval(field.value) for field in call.keywords})


def assert_learned(output):
    """The policy has come at least three quarters of the way from a coin flip to the optimum."""
    scenario = printed_scenario(output)
    coin = relay_baselines.regret(relay_baselines.make("random", scenario), scenario)
    scores = re.search(r"throughput (\S+), \S+ of the optimum (\S+)", output)
    throughput, optimum = map(float, scores.groups())
    assert optimum == pytest.approx(coin.optimum.metrics.throughput, rel=1e-5)
    assert optimum - throughput < coin.gap / 4, output
    assert float(re.search(r"Regret while learning: (\d+) bits", output)[1]) > 100


def assert_priced(output):
    """The workers hold one price, moved from 0, and it has brought the policy near its limit."""
    (price,) = set(ast.literal_eval(re.search(r"Prices on the workers: (.*)", output)[1]))
    assert price > 0
    excess, side = re.search(r"(\S+)% (above|below) its limit", output).groups()
    assert side == "below" or float(excess) < 25, output


@pytest.mark.parametrize("name", ["sb3_maskable_ppo", "tianshou_dqn", "torchrl_ppo", "zoo_ppo"])
def test_the_example_learns(run_example, name):
    assert_learned(run_example(name))


def test_tensorboard_shows_the_regret_fall_from_that_of_a_coin(run_example, tmp_path_factory):
    logs = tmp_path_factory.mktemp("logs")
    assert_learned(output := run_example("single_file_ppo", logs))
    curve = [each.value for each in EventAccumulator(str(logs)).Reload().Scalars("regret/per_step")]
    scenario = printed_scenario(output)
    coin = relay_baselines.regret(relay_baselines.make("random", scenario), scenario)
    assert curve[0] > coin.gap / 2 > 2 * curve[-1] > 0


@pytest.mark.parametrize("start_method", ["spawn", "forkserver"])
def test_sb3_learns_on_worker_processes_whose_price_changes(run_example, start_method):
    output = run_example("sb3_ppo", start_method)
    assert_learned(output)
    assert_priced(output)

    scenario = printed_scenario(output)
    exact = relay_baselines.evaluate(relay_baselines.make("delay_limited", scenario), scenario)
    earned = float(re.search(r"protocol earns (\S+)", output)[1])
    # The mean of two episodes of 1,000 rewards, each 0 or 1 while the price is still 0.
    standard_error = 0.5 * (1000 / 2) ** 0.5
    assert earned == pytest.approx(1000 * exact.throughput, abs=4 * standard_error)


def test_rllib_learns_on_a_remote_worker_that_got_the_env_config(loopback_only, run_example):
    output = run_example("rllib_ppo")
    assert printed_scenario(output).power_levels == 3  # the example reads it from the worker
    assert_learned(output)
    assert_priced(output)
