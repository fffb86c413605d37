"""The time and memory of listing and solving declared systems, and the speed of their envs.

    python benchmarks/systems.py

Run it on an idle machine. It exits with status 1 if a target is missed.
"""

import functools
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from speed import single, vector
from textbook import Inventory, Queue, Relays
from timing import in_new_process, print_table, seconds, verdict

import relay_gym as rg

FOLDERS = [str(Path(__file__).parent), str(Path(__file__).parents[1] / "examples")]
THREE = "source_gain=(2, 1, 0.5), relay_gain=(0.5, 1, 2)"
MILLIONS = [
    f"Relays({THREE}, packets=4, cells=4)",
    f"Relays({THREE}, packets=4, cells=4, max_delay=4)",
    f"Relays({THREE}, packets=24, max_delay=10)",
    "RiverSwim(10**6)",
    "Queue(room=10**6 - 1)",
    "Tandem(room=99)",
]
#: The second of each pair has about ten times the branches of the first.
GROWING = [
    (f"Relays({THREE}, packets=3, cells=3)", f"Relays({THREE}, packets=5, cells=5)"),
    ("RiverSwim(10**5)", "RiverSwim(10**6)"),
    ("Queue(room=10**5 - 1)", "Queue(room=10**6 - 1)"),
    ("Tandem(room=45)", "Tandem(room=99)"),
]
TOO_LARGE = ["Tandem(room=999)", "Queue(room=10**7)", f"Relays({THREE}, packets=20, cells=20)"]

_CODE = """
import sys, time
sys.path[:0] = {folders}
import relay_baselines
from harvesting import Harvesting
from relay_gym.kinds import problem_of
from textbook import *

start = time.perf_counter()
try:
    relay_baselines.solve(system := {system})
    table = problem_of(system).dynamics.table
    print(time.perf_counter() - start, len(table.codes) * len(table.chances), len(table.after))
except relay_baselines.NotExact:
    print(time.perf_counter() - start, 0, 0)
"""


class Work(NamedTuple):
    """Of one new process. A system that was refused has no states."""

    seconds: float
    states: float
    branches: float
    megabytes: float


@functools.cache
def work(system: str) -> Work:
    return Work(*in_new_process(_CODE.format(folders=FOLDERS, system=system)))


def named(system: str) -> str:
    return f"`{system.replace(THREE, '3 relays')}`"


def size_rows() -> Iterator[list[str]]:
    start = time.perf_counter()
    small = work("Harvesting()")
    cold = time.perf_counter() - start
    rows = [("Harvesting()", small._replace(seconds=cold), 5, True)]
    work("Tandem(room=20)")  # which compiles the solver, once for each installation
    rows += [(system, work(system), 60, True) for system in MILLIONS]
    rows += [(system, work(system), 10, False) for system in TOO_LARGE]
    for system, (taken, states, branches, megabytes), most, solved in rows:
        met = taken <= most and megabytes < 2000 and solved == bool(states)
        sizes = [f"{states:,.0f}", f"{branches:,.0f}"] if states else ["refused", ""]
        figures = f"{taken:.1f} s", f"{megabytes:,.0f} MB", verdict(f"{most} s, 2 GB", met)
        yield [named(system), *sizes, *figures]


def growth_rows() -> Iterator[list[str]]:
    for pair in GROWING:
        taken, _, branches, memory = (y / x for x, y in zip(*map(work, pair), strict=True))
        target = verdict(f"{1.2 * branches:.1f}×", max(taken, memory) <= 1.2 * branches)
        yield [*map(named, pair), *(f"{x:.1f}×" for x in (branches, taken, memory)), target]


def env_rows() -> Iterator[list[str]]:
    sys.path[:0] = FOLDERS
    from harvesting import Harvesting

    three = Relays(source_gain=(1,) * 3, relay_gain=(1,) * 3, cells=3)
    for at, system in enumerate([Harvesting(), Inventory(), Queue(), three]):
        rg.register(env_id := f"Timed-v{at}", system)
        jobs = [make(each) for make in (single, vector) for each in (env_id, "CartPole-v1")]
        one, its_peer, many, their_peer = seconds(*(job.run for job in jobs), rounds=15)
        ratios = its_peer / one, their_peer / many
        target = verdict("1× and 2×", ratios[0] >= 1 and ratios[1] >= 2)
        yield [f"`{type(system).__name__}`", *(f"{x:.1f}×" for x in ratios), target]


if __name__ == "__main__":
    met = [
        print_table(["system", "states", "branches", "time", "memory", "target"], size_rows()),
        print_table(["from", "to", "branches", "time", "memory", "target"], growth_rows()),
        print_table(["system", "one env", "1,024 envs", "target"], env_rows()),
    ]
    sys.exit(not all(met))
