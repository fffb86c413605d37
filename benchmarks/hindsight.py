"""The time of `upper_bound` on synthetic traces, beside a simulation of as many slots.

It also measures how far the looser bounds, which stand in past a cap on the states, lie above.

    python benchmarks/hindsight.py

Run it on an idle machine. It exits with status 1 if a bound takes more than a minute.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from timing import in_new_process, print_table, verdict

from relay_baselines import upper_bound
from relay_baselines.exact import hindsight
from relay_gym import Scenario
from relay_gym.channels.feed import make_channel

SECONDS, ROWS = 60, 10**7
PROBLEMS: list[tuple[float, int, dict[str, Any]]] = [
    (0.99, ROWS // 10, {}),
    (0.99, ROWS, {}),
    (0, ROWS, {}),
    (0.99, ROWS, {"buffer_size": None, "max_delay": 20}),
    (0.99, ROWS, {"buffer_size": 500, "retransmit": False}),
    (0.99, ROWS, {"relay_rate": 1.37}),
    (0.99, ROWS, {"deadline": 8}),
]
HEADER = ["correlation", "rows", "changes", "bound", "`upper_bound`", "over `simulate`", "target"]
LOOSER: list[dict[str, Any]] = [
    *({"max_delay": delay} for delay in (30, 3.1, 1.5)),
    *({"max_delay": delay, "relay_rate": 1.37} for delay in (3.1, 1.5, 1)),
    {"max_delay": None, "deadline": 13},
]

# A process of its own, since bounds are remembered. A short part loads the compiled code.
BOUND = """
import time, relay_baselines, relay_gym
scenario = relay_gym.Scenario.from_json({stored!r})
relay_baselines.upper_bound(scenario.replace(trace_part=(0, 0.001)))
greedy = relay_baselines.make("greedy", scenario)
relay_gym.simulate(greedy, scenario, 1000)
start = time.perf_counter()
print(relay_baselines.upper_bound(scenario).value, (middle := time.perf_counter()) - start)
relay_gym.simulate(greedy, scenario, {rows})
print(time.perf_counter() - middle)
"""


def on_fading(path: Path, count: int, fields: dict[str, Any], **fading: Any) -> Scenario:
    channel = make_channel(Scenario(**fading))
    *links, _ = channel.sample(np.random.default_rng(0), count, 1, None)
    np.save(path, 10 * np.log10(np.hstack(links)))
    return Scenario.from_id("RelayFixedDelay-v0", trace=str(path), **fields)


def changes(fields: dict[str, Any]) -> str:
    return ", ".join(f"`{name}={value}`" for name, value in fields.items())


def excesses(path: Path) -> Iterator[list[str]]:
    for fields in LOOSER:
        cells = []
        for snr_db in (10, 5):
            scenario = on_fading(path, 6000, fields, correlation=0.99, snr_db=snr_db)
            best = upper_bound(scenario).value
            cap = 128 if scenario.deadline else 1
            with mock.patch.object(hindsight, "_MOST_STATES", cap):
                # Another scenario of the same problem, since bounds are remembered.
                looser = upper_bound(scenario.replace(observe_snr=False)).value
            cells.append(f"{looser / best - 1:.1%}" if best > 1e-9 else f"{looser:.2f} over 0")
        yield [changes(fields), *cells]


def rows(path: Path) -> Iterator[list[str]]:
    for correlation, count, fields in PROBLEMS:
        stored = on_fading(path, count, fields, correlation=correlation).to_json()
        bound, taken, simulated, _ = in_new_process(BOUND.format(stored=stored, rows=count))
        yield [
            f"{correlation:g}",
            f"{count:,}",
            changes(fields),
            f"{bound:.5f}",
            f"{taken:.1f} s",
            f"{taken / simulated:.0f}×",
            verdict(f"{SECONDS} s", taken <= SECONDS),
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table(["changes", "at 10 dB", "at 5 dB"], excesses(Path(folder, "short.npy")))
        sys.exit(not print_table(HEADER, rows(Path(folder, "links.npy"))))
