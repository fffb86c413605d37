"""Hold sampled regret to the exact one, and to what `simulate` needs for the same accuracy.

    python benchmarks/sampled.py [RUNS]

Each policy has an exact score, which is sampled all the same. It exits with status 1 on a miss.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binom
from timing import print_table, verdict

import relay_baselines
from relay_baselines.exact.models import model_of
from relay_baselines.exact.regret import sampled_regret
from relay_gym import Scenario, simulate
from relay_gym.simulation.reading import read

SLOTS, NEAR = 10**5, 0.995
ANOTHER = {"snr_db": 14, "relay_gain": 0.4, "source_rate": 3, "buffer_size": 18}
#: A name, a scenario, and the policy: a baseline, the optimum of a changed scenario, or how often
#: the true optimum slips.
CASES: list[tuple[str, Scenario, Any]] = [
    ("`RelayFixed-v0`", Scenario.from_id("RelayFixed-v0"), "greedy"),
    ("`RelayFixed-v0`", Scenario.from_id("RelayFixed-v0"), {"max_delay": 6}),
    ("`RelayFixedDelay-v0`", Scenario.from_id("RelayFixedDelay-v0"), "delay_limited"),
    ("`RelayFixedDelay-v0`", Scenario.from_id("RelayFixedDelay-v0"), 0.005),
    ("`RelayMixedDelay-v0`", Scenario.from_id("RelayMixedDelay-v0"), {"snr_db": 11}),
    ("`RelayPower-v0`", Scenario.from_id("RelayPower-v0"), {"max_delay": 15}),
    ("mixed, other links", Scenario(mode="mixed", **ANOTHER), {"relay_gain": 0.5}),
    ("power, 4 levels", Scenario(mode="power", power_levels=4, **ANOTHER), {"relay_gain": 0.48}),
    ("fixed, unlimited buffer", Scenario(buffer_size=None), "greedy"),
]


class Slipping:
    """A policy that takes the other link with a small probability."""

    def __init__(self, policy: Any, slips: float) -> None:
        self.policy, self.slips = policy, slips

    def action_probabilities(self, observations: Any) -> Any:
        relay = self.slips + (1 - 2 * self.slips) * self.policy.decide(observations)[0]
        return np.stack([1 - relay, relay], axis=1)

    def predict(self, observations: Any) -> Any:
        relay = self.action_probabilities(observations)[:, 1]
        return np.random.random(len(relay)) < relay  # noqa: NPY002 (simulate seeds it)


def row(name: str, scenario: Scenario, who: Any, runs: int) -> list[str]:
    if isinstance(who, str):
        policy, label = relay_baselines.make(who, scenario), f"`{who}`"
    elif isinstance(who, float):
        policy = Slipping(relay_baselines.solve(scenario).policy, who)
        label = f"optimum, wrong in {who:.1%} of slots"
    else:
        policy = relay_baselines.solve(scenario.replace(**who)).policy
        label = "optimum for " + ", ".join(f"`{key}={value}`" for key, value in who.items())
    exact = relay_baselines.regret(policy, scenario)
    model, reading = model_of(scenario), read(policy, scenario, None)
    found = [sampled_regret(model, reading, None, SLOTS, seed, None) for seed in range(runs)]
    ends = np.array([each.priced_gap_ci for each in found])
    covered = int(((ends[:, 0] <= exact.priced_gap) & (exact.priced_gap <= ends[:, 1])).sum())
    # The slots that an interval needs go with the square of its width.
    plain = [simulate(policy, scenario, 100 * SLOTS, seed).throughput_ci for seed in range(4)]
    saving = 100 * np.mean(np.diff(plain) ** 2) / np.mean(np.diff(ends) ** 2)
    share = 1 - exact.priced_gap / exact.optimum.metrics.throughput
    return [
        name,
        label,
        f"{exact.priced_gap:.2g} ({1 - share:.2%})",
        f"±{math.sqrt(np.mean(np.diff(ends) ** 2)) / 2:.1g}",
        verdict(f"{covered / runs:.0%}", covered >= binom.ppf(0.005, runs, 0.95)),
        verdict(f"{saving:,.0f}", saving >= 100 or share < NEAR),
    ]


def rows(runs: int) -> Iterator[list[str]]:
    yield from Parallel(-1, return_as="generator")(delayed(row)(*case, runs) for case in CASES)


if __name__ == "__main__":
    header = ["scenario", "policy", "priced gap", "interval", "covers", "times fewer slots"]
    sys.exit(not print_table(header, rows(int(sys.argv[1]) if sys.argv[1:] else 100)))
