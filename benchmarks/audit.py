"""Hold `solve` and `evaluate` to long simulations, in seeded random scenarios.

    python benchmarks/audit.py [--scenarios 200] [--first 0] [--slots 10000000]

It exits with status 1 on a miss. A difference of four standard errors, beyond the stated error, is
simulated again on fresh fading for eight times as long, twice if need be, and counts if it stays.
"""

import argparse
import math
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from drawn import scenario_of, steep_policy
from timing import print_table, verdict

import relay_baselines
from relay_baselines.exact import NotExact, Solution, solvable
from relay_gym import Metrics, Scenario, simulate
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.policies.rules import RulePolicy

SHARE_OF_BOUND, ERROR, SECONDS, START_SLOTS = 0.995, 1e-3, 30, 10**5
_WIDEN = 2  # a 95% interval is about two standard errors on each side
_STARTS = 12


@dataclass
class Findings:
    scenario: Scenario
    misses: list[str] = field(default_factory=list)
    seconds: float = 0.0
    share_of_bound: float = 1.0
    errors: list[float] = field(default_factory=list)  # of each score that was checked
    noise: list[float] = field(default_factory=list)  # the simulation's, in its throughput
    simulated: int = 0  # the scores that fell back on simulation
    refused: int = 0


class BlackBox:
    """A rule as `evaluate` meets a network, which it refines no further than it must."""

    def __init__(self, rule: RulePolicy) -> None:
        self._rule, self._actions = rule, RelayActions(rule.scenario)

    def __call__(self, seen: Any) -> Any:
        relay, power = self._rule.decide(seen)
        return self._actions.encode(relay > 0.5, power)


class RandomBlackBox(BlackBox):
    def action_probabilities(self, seen: Any) -> Any:
        relay, power = self._rule.decide(seen)
        rows = np.zeros((len(seen), len(self._actions.powers)))
        rows[np.arange(len(seen)), self._actions.encode(relay >= 0, power)] = relay
        rows[:, 0] = 1 - relay
        return rows


def _wander(stated: Metrics, scenario: Scenario, slots: int) -> float:
    """About the share of its bits that a queue with no drift holds back after so many slots."""
    step = scenario.source_rate + math.log2(1 + 4 * scenario.relay_snr * scenario.relay_gain)
    return math.sqrt(step / max(stated.throughput * slots, 1e-300))


def differences(stated: Metrics, run: Metrics, scenario: Scenario, slots: int) -> list[str]:
    """Where a simulation from the empty buffer contradicts stated metrics."""
    if stated.throughput == 0:  # at most the way into a dead end delivers anything
        return ["throughput is not 0"] if run.throughput * slots > 1e4 else []
    # The start from empty, and outages too rare for the run to meet, do not show in its interval.
    start = 20 * (scenario.source_rate + stated.mean_queue) / stated.throughput / slots
    if stated.delay == math.inf:
        start = 3 * _wander(stated, scenario, slots)
    found = []
    for name in ("throughput", "power", "delay")[: 2 + (stated.delay < math.inf)]:
        value, mean, (_, high) = (
            getattr(stated, name),
            getattr(run, name),
            getattr(run, f"{name}_ci"),
        )
        if not abs(value - mean) <= _WIDEN * (high - mean) + (stated.error + start) * value:
            found.append(f"{name} {value:.6g}, simulated {mean:.6g} ± {high - mean:.2g}")
    return found


def _hold(
    findings: Findings, name: str, policy: Any, stated: Metrics, slots: int, seed: int
) -> None:
    scenario = findings.scenario
    for attempt in range(3):
        length = slots * 8**attempt
        run = simulate(policy, scenario, length, 3 * seed + attempt + 1)
        if not (found := differences(stated, run, scenario, length)):
            break
    findings.misses += [f"{name}: {each}" for each in found]
    if stated.throughput_ci is not None:
        findings.simulated += 1
    elif stated.error > ERROR:
        findings.misses.append(f"{name}: an error of {stated.error:.2g}")
    else:
        findings.errors.append(stated.error)
    if run.throughput > 0 and run.throughput_ci:
        findings.noise.append(run.throughput_ci[1] / run.throughput - 1)


def _check_optimum(findings: Findings, best: Solution, slots: int, seed: int) -> None:
    scenario, stated = findings.scenario, best.metrics
    findings.share_of_bound = stated.throughput / best.upper_bound
    if not SHARE_OF_BOUND <= findings.share_of_bound <= 1:
        findings.misses.append(f"the optimum makes {findings.share_of_bound:.3%} of its bound")
    if not stated.keeps_limits(scenario):
        findings.misses.append(f"the optimum passes its limits by {stated.excess(scenario)}")
    if not math.isnan(stated.power + stated.delay):
        _hold(findings, "the optimum", best.policy, stated, slots, seed)

    runs = [simulate(best.policy, scenario, START_SLOTS, 1000 + k) for k in range(_STARTS)]
    shares = np.array([run.throughput for run in runs]) / stated.throughput
    wander = _wander(stated, scenario, START_SLOTS)
    noise = min(shares.std(ddof=1), 4 * wander) / math.sqrt(_STARTS)
    # The paper's optimum for an unlimited buffer has no drift, and no policy there starts faster.
    if shares.mean() < SHARE_OF_BOUND - 4 * noise - wander * stated.unbounded:
        findings.misses.append(f"the optimum makes {shares.mean():.2%} in its first slots")


def audit(seed: int, slots: int) -> Findings:
    scenario = scenario_of(seed)
    while not solvable(scenario) and scenario.max_delay is not None:
        scenario = scenario.replace(max_delay=2 * scenario.max_delay)
    findings, started = Findings(scenario), time.process_time()
    best = relay_baselines.solve(scenario)
    findings.seconds = time.process_time() - started
    _check_optimum(findings, best, slots // (5 if scenario.mode == "power" else 1), seed)

    names = [name for name in relay_baselines.available(scenario) if name != "exact"]
    rivals = [(name, *[relay_baselines.make(name, scenario)] * 2) for name in names]
    for name, sampled in [("a steep policy", True), ("a threshold", False)]:
        rule = steep_policy(scenario, seed, sampled)
        box = RandomBlackBox if sampled else BlackBox
        rivals.append(
            (name, rule, box(rule) if RelayActions(scenario).discrete or not sampled else rule)
        )
    for name, rule, asked in rivals:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no grid")  # it is counted
                stated = relay_baselines.evaluate(asked, scenario)
            _hold(findings, name, rule, stated, slots, seed)
        except NotExact:
            findings.refused += not rule.scheduled
            stated = simulate(rule, scenario, slots // 5, seed)
        doubt = (_WIDEN if stated.throughput_ci else 1) * min(stated.error, 1) + 1e-12
        beats = stated.throughput * (1 - doubt) > best.upper_bound
        if beats and stated.keeps_limits(scenario, -doubt):
            findings.misses.append(f"{name} makes {stated.throughput:.6g}, above the bound")
    return findings


def _audit(job: tuple[int, int]) -> Findings:
    findings = audit(*job)
    if findings.seconds > SECONDS:
        findings.misses.append(f"solve took {findings.seconds:.0f} s")
    for miss in findings.misses:
        print(f"scenario {job[0]}, {findings.scenario}: {miss}", file=sys.stderr, flush=True)
    return findings


def _row(mode: str, found: list[Findings]) -> list[str]:
    misses = sum(len(each.misses) for each in found)
    errors = [error for each in found for error in each.errors]
    seconds = [each.seconds for each in found]
    return [
        mode,
        str(len(found)),
        str(len(errors)),
        verdict(str(misses), not misses),
        f"{max(errors):.3%}",
        f"{statistics.median(noise for each in found for noise in each.noise):.2%}",
        f"{sum(each.simulated for each in found)}, {sum(each.refused for each in found)}",
        f"{min(each.share_of_bound for each in found):.2%}",
        f"{statistics.median(seconds):.2g} s, {max(seconds):.2g} s",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first scenario")
    parser.add_argument("--slots", type=int, default=10**7, help="of each first simulation")
    asked = parser.parse_args()
    relay_baselines.solve(Scenario(mode="power", buffer_size=2))  # so that no time is compiling
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    jobs = [(asked.first + index, asked.slots) for index in range(asked.scenarios)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = list(pool.imap_unordered(_audit, jobs))
    modes = sorted({each.scenario.mode for each in results})
    header = ["mode", "scenarios", "scores", "misses", "largest `error`", "median simulation's ±"]
    header += ["simulated, refused", "least share of the bound", "`solve`: median, longest"]
    rows = (_row(mode, [each for each in results if each.scenario.mode == mode]) for mode in modes)
    sys.exit(not print_table(header, rows))
