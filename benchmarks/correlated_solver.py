"""The time of `solve` under correlation, and its policy in the real, continuous fading.

    python benchmarks/correlated_solver.py

Run it on an idle machine. It exits with status 1 if a target is missed.
"""

import sys
from collections.abc import Iterator
from typing import Any

from timing import in_new_process, print_table, verdict

from relay_gym import Scenario

SECONDS, SLOTS = 20, 2 * 10**8
PROBLEMS: list[dict[str, Any]] = [
    {},
    {"correlation": 0.99},
    {"correlation": 0.99, "max_delay": 25},
    {"correlation": 0.99, "max_delay": 6, "source_rate": 1.5},
]
HEADER = ["ID", "changes", "optimum", "`error`", "bound", "simulated"]
HEADER += ["simulated delay", "`solve`", "target"]

# A process of its own, since `solve` remembers its answers. A small one loads the compiled code.
SOLVE = """
import time, relay_baselines, relay_gym
relay_baselines.solve(dict(correlation=0.5, buffer_size=4, max_delay=2))
scenario = relay_gym.Scenario.from_json({stored!r})
start = time.perf_counter()
best = relay_baselines.solve(scenario)
print(time.perf_counter() - start, best.metrics.throughput, best.metrics.error, best.upper_bound)
run = relay_gym.simulate(best.policy, scenario, {slots})
print(run.throughput, run.throughput_ci[1], run.delay, run.delay_ci[1])
"""


def rows() -> Iterator[list[str]]:
    for env_id in "RelayCorrelated-v0", "RelayOutdated-v0":
        for fields in PROBLEMS:
            stored = Scenario.from_id(env_id, **fields).to_json()
            taken, optimum, error, bound, throughput, most, delay, longest, _ = in_new_process(
                SOLVE.format(stored=stored, slots=SLOTS)
            )
            yield [
                f"`{env_id}`",
                ", ".join(f"{name}={value}" for name, value in fields.items()),
                f"{optimum:.5f}",
                f"{error:.2%}",
                f"{bound:.5f}",
                f"{throughput:.5f} ± {most - throughput:.5f}",
                f"{delay:.3f} ± {longest - delay:.3f}",
                f"{taken:.1f} s",
                verdict(f"{SECONDS} s", taken <= SECONDS),
            ]


if __name__ == "__main__":
    sys.exit(not print_table(HEADER, rows()))
