"""The optimum of each shipped system, beside its rules and PPO.

    python benchmarks/shipped_systems.py

It prints a table of the manual, and exits with status 1 if PPO misses a target.
Times are CPU seconds.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

from system_training import measure, summary
from timing import print_table, verdict

import relay_baselines
import relay_gym as rg
from relay_gym.kinds import problem_of

SEEDS, MEDIAN, SECONDS = 3, 0.99, 120
#: The targets are for these settings, which use the time that the shipped ones leave.
PATIENT = {"steps": 12_000_000, "gamma": 0.998}


def rule_cell(name: str, system: rg.System) -> str:
    found = relay_baselines.regret(relay_baselines.make(name, system), system)
    excuse = "" if found.metrics.keeps_limits(system) else ", over a limit"
    return f"`{name}` {found.share_of_optimum:.2%}{excuse}"


def ppo_cell(system: rg.System, **settings: float) -> tuple[str, bool]:
    """And whether the targets are met."""
    runs = [measure(system, "ppo", seed, **settings) for seed in range(SEEDS)]
    median, worst, longest = summary(runs)
    met = median >= MEDIAN and longest <= SECONDS
    return f"{median:.2%} / {worst:.2%}, {longest:.0f} s", met


def row(env_id: str) -> list[str]:
    system = problem_of(env_id).scenario
    assert isinstance(system, rg.System)
    return [
        f"`{env_id}`",
        f"{relay_baselines.solve(system).metrics.objective:.6f}",
        "; ".join(rule_cell(name, system) for name in system.baselines()),
        ppo_cell(system)[0],
        verdict(*ppo_cell(system, **PATIENT)),
    ]


if __name__ == "__main__":
    header = ["ID", "optimum", "its rules", "PPO as shipped", "patient PPO"]
    with ProcessPoolExecutor(2) as pool:
        sys.exit(not print_table(header, pool.map(row, rg.SYSTEM_IDS)))
