"""The time and the accuracy of `solve` and `evaluate`, for one relay.

    python benchmarks/solver.py

Run it on an idle machine. It exits with status 1 if a target is missed.
"""

import sys
from collections.abc import Iterator

import torch
from timing import in_new_process, print_table, seconds, verdict

import relay_agents
import relay_baselines
from relay_gym import ENV_IDS, Scenario, simulate

ONE_RELAY = [each for each in ENV_IDS if Scenario.from_id(each).relays == 1]
SECONDS = {"fixed": 1, "mixed": 5, "power": 20}

# A process of its own, since `solve` remembers its answers. A tiny problem loads the compiled code.
SOLVE = """
import time, tracemalloc, relay_baselines, relay_gym
scenario = relay_gym.Scenario.from_id({env_id!r}, buffer_size={size})
relay_baselines.solve(scenario.replace(buffer_size=4))
if {traced}: tracemalloc.start()
start = time.perf_counter()
relay_baselines.solve(scenario)
print(time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 2**20)
"""


def cost_rows() -> Iterator[list[str]]:
    for env_id in ONE_RELAY:
        (time, memory), (long_time, long_memory) = (
            [
                in_new_process(SOLVE.format(env_id=env_id, size=size, traced=traced))[traced]
                for traced in (0, 1)
            ]
            for size in (120, 1200)
        )
        limit = SECONDS[Scenario.from_id(env_id).mode]
        growth = long_time / time, long_memory / memory
        yield [
            env_id,
            f"{time:.2g} s",
            verdict(f"{limit} s", time < limit),
            f"{memory:.2g} MB" if memory < 10 else f"{memory:.0f} MB",
            verdict("{:.1f}×, {:.1f}×".format(*growth), max(growth) < 20),
        ]


def optimum_rows() -> Iterator[list[str]]:
    for env_id in ONE_RELAY:
        best = relay_baselines.solve(env_id)
        run = simulate(best.policy, env_id, 10**8 if best.proved else 4 * 10**7)
        assert run.throughput_ci is not None
        limits = ", ".join(f"{name} {share:+.2%}" for name, share in run.excess(env_id).items())
        digits = 9 if best.proved else 5
        yield [
            env_id,
            f"{best.metrics.throughput:.{digits}f}",
            f"{best.upper_bound:.{digits}f}",
            verdict(
                f"{run.throughput:.5f} ± {run.throughput_ci[1] - run.throughput:.5f}",
                run.throughput > 0.998 * best.upper_bound,
            ),
            limits,
        ]


def evaluate_rows() -> Iterator[list[str]]:
    torch.set_num_threads(1)
    for env_id in ONE_RELAY:
        agent = relay_agents.train(env_id, algo="ppo", seed=0, steps=200_000)
        model = agent.sb3_model
        exact, simulated = seconds(
            lambda model=model, env_id=env_id: relay_baselines.evaluate(model, env_id),
            lambda model=model, env_id=env_id: simulate(model, env_id, 10**7),
            rounds=1,
        )
        ratio = simulated / exact
        yield [env_id, f"{exact:.2g} s", f"{ratio:.0f}×", verdict("20×", ratio >= 20)]


if __name__ == "__main__":
    met = [
        print_table(
            ["ID", "`solve`", "target", "memory", "time, memory at 10× the buffer"], cost_rows()
        ),
        print_table(
            ["ID", "optimum", "upper bound", "simulated", "against the limits"], optimum_rows()
        ),
        print_table(["ID", "`evaluate`", "quicker than `simulate`", "target"], evaluate_rows()),
    ]
    sys.exit(not all(met))
