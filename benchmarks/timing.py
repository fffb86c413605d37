"""What the benchmarks share: timing rivals in turn, and Markdown tables."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence

MISSED = "**missed**"


def seconds(*jobs: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each job's median time. They take turns, so that a slow spell of the machine hits all."""
    for job in jobs:  # compile, and fill the caches
        job()
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, taken in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def in_new_process(code: str) -> list[float]:
    """The numbers that `code` prints, then the peak memory of its process in MB. Linux only."""
    # getrusage would count the memory that the process had as a copy of this one.
    code += """
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)"""
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
    return [float(word) for word in done.stdout.split()]


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> bool:
    """Print rows as they are measured, and return whether every target was met."""
    met = True
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
        met &= not any(MISSED in cell for cell in row)
    print()
    return met


def verdict(target: str, met: bool) -> str:
    return target if met else f"{target}: {MISSED}"
