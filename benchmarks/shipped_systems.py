"""The optimum of each shipped system, beside its rules and PPO.

    python benchmarks/shipped_systems.py

It prints the table of docs/results.md, and exits with status 1 if PPO misses a target.
PPO has the shipped settings, with three times the steps. Times are CPU seconds.
"""

import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

from system_training import measure
from timing import print_table, verdict

import relay_baselines
import relay_gym as rg
from relay_gym.kinds import problem_of

SEEDS, STEPS, MEDIAN, SECONDS = 3, 12_000_000, 0.99, 120


def rule_cell(name: str, system: rg.System) -> str:
    found = relay_baselines.regret(relay_baselines.make(name, system), system)
    excuse = "" if found.metrics.keeps_limits(system) else ", over a limit"
    return f"`{name}` {found.share_of_optimum:.2%}{excuse}"


def row(env_id: str) -> list[str]:
    system = problem_of(env_id).scenario
    assert isinstance(system, rg.System)
    runs = [measure(system, "ppo", seed, STEPS) for seed in range(SEEDS)]
    shares = [run.share * run.kept for run in runs]  # passing a limit buys objective
    median, longest = statistics.median(shares), max(run.seconds for run in runs)
    return [
        f"`{env_id}`",
        f"{relay_baselines.solve(system).metrics.objective:.6f}",
        "; ".join(rule_cell(name, system) for name in system.baselines()),
        verdict(f"{median:.2%} / {min(shares):.2%}", median >= MEDIAN),
        verdict(f"{longest:.0f} s", longest <= SECONDS),
    ]


if __name__ == "__main__":
    header = ["ID", "optimum", "its rules", "PPO, median / worst", "time"]
    with ProcessPoolExecutor(2) as pool:
        sys.exit(not print_table(header, pool.map(row, rg.SYSTEM_IDS)))
