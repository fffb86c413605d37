"""The time and the memory of `solve` in networks, and a general solver's on the same problem.

    python benchmarks/network_solver.py

Run it on an idle machine, with mdpsolver installed. It exits with status 1 if a target is missed.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import mdpsolver
import numpy as np
from timing import in_new_process, print_table, verdict

import relay_baselines
from relay_baselines.exact.models.network.links import link_states
from relay_baselines.exact.models.network.transitions import (
    DELIVERED,
    count_states,
    shape_of,
    transitions_of,
)
from relay_gym import Scenario

GAINS = (2, 1.8, 1.6, 1.4, 1.2, 1, 0.8, 0.7, 0.6, 0.5)
TEN = Scenario(relays=10, snr_db=0, buffer_size=6, source_gain=GAINS, relay_gain=GAINS[::-1])
FIVE = Scenario(relays=5, snr_db=3, buffer_size=30, source_gain=GAINS[::2], relay_gain=GAINS[::-2])
#: Each with the seconds that it may take.
PROBLEMS = {
    "`RelayNetworkDelay-v0`": (Scenario.from_id("RelayNetworkDelay-v0"), None),
    "`RelayNetworkDeadline-v0`": (Scenario.from_id("RelayNetworkDeadline-v0"), None),
    "`RelayNetworkLarge-v0`": (Scenario.from_id("RelayNetworkLarge-v0"), 20),
    "10 relays of 3 packets": (TEN, 60),
    "5 relays of 15 packets": (FIVE, 60),
    "3 relays of 100 packets": (Scenario.from_id("RelayNetwork-v0", buffer_size=200), 60),
    "3 relays, deadline 10": (Scenario.from_id("RelayNetwork-v0", buffer_size=20, deadline=10), 60),
    "3 relays of 60 packets, delay limit 5": (Scenario(relays=3, max_delay=5), None),
}
MEGABYTES = 1000

# A process of its own, since `solve` remembers its answers. Small problems load the compiled code.
SOLVE = """
import time, relay_baselines, relay_gym
for fields in {{"deadline": 8, "relays": 2}}, {{"max_delay": 1.5, "relays": 2, "buffer_size": 4}}:
    relay_baselines.solve(fields)
start = time.perf_counter()
best = relay_baselines.solve(relay_gym.Scenario.from_json({stored!r}))
print(time.perf_counter() - start, best.metrics.throughput, best.upper_bound)
"""


def solved(scenario: Scenario) -> list[float]:
    """The seconds, the optimum, its bound and the peak memory of the whole process."""
    return in_new_process(SOLVE.format(stored=scenario.to_json()))


def by_mdpsolver(scenario: Scenario) -> tuple[float, float]:
    """The seconds of its solve alone, over all states of the queues and the links, and the exact
    throughput of its policy."""
    transitions, (ups, probabilities) = transitions_of(scenario), link_states(scenario)
    columns = np.where(ups, np.arange(ups.shape[1]), -1)
    after, event = (table[:, columns].reshape(-1, ups.shape[1]) for table in transitions[2:4])
    targets = after[..., None] * len(ups) + np.arange(len(ups))
    model = mdpsolver.model()
    model.mdp(
        rewards=(scenario.source_rate * (event & DELIVERED)).tolist(),
        tranMatProbs=np.broadcast_to(probabilities, targets.shape).tolist(),
        tranMatColumns=targets.tolist(),
    )
    start = time.perf_counter()
    model.solve(criterion="average", tolerance=1e-6)
    taken, actions = time.perf_counter() - start, np.reshape(model.getPolicy(), (-1, len(ups)))

    def policy(seen: Any) -> Any:
        rows, relays = seen.reshape(len(seen), scenario.relays, -1), np.arange(scenario.relays)
        queues = rows[..., 3] / scenario.source_rate @ (transitions.shape.room + 1) ** relays
        return actions[queues.astype(int), (rows[..., :2] @ (1, 2) @ 4**relays).astype(int)]

    return taken, relay_baselines.evaluate(policy, scenario).throughput


def peer_rows() -> Iterator[list[str]]:
    scenario = Scenario.from_id("RelayNetwork-v0")
    (ours, optimum, *_), (theirs, found) = solved(scenario), by_mdpsolver(scenario)
    quicker = f"{theirs / ours:.0f}×", verdict("100×", theirs > 100 * ours)
    yield ["`solve`", f"{optimum:.9f}", f"{ours:.2g} s", *quicker]
    yield ["mdpsolver", f"{found:.9f}", f"{theirs:.2g} s", "", ""]


def size_rows() -> Iterator[list[str]]:
    for name, (scenario, limit) in PROBLEMS.items():
        taken, optimum, bound, memory = solved(scenario)
        met = limit is None or (taken < limit and memory < MEGABYTES)
        yield [
            name,
            f"{count_states(shape_of(scenario)):,.0f}",
            f"{optimum:.9f}",
            f"{bound - optimum:.0e}",
            f"{taken:.2g} s",
            f"{memory:.0f} MB",
            "" if limit is None else verdict(f"{limit} s, 1 GB", met),
        ]


if __name__ == "__main__":
    met = [
        print_table(["`RelayNetwork-v0` by", "optimum", "time", "quicker", "target"], peer_rows()),
        print_table(
            ["problem", "states", "optimum", "bound above it", "time", "memory", "target"],
            size_rows(),
        ),
    ]
    sys.exit(not all(met))
