"""How near the trained agents come to the optimum.

    python benchmarks/training.py [ids] [outage] [rare] [drawn] [off-policy] [--only ID]

It prints the tables of the manual, and exits with status 1 if a target is missed. Finished
runs are kept in --out and reused, so delete that folder after a change to the training code.
"""

import json
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import click
from drawn import scenario_of
from timing import print_table

import relay_agents
import relay_baselines
from relay_agents.jobs.task import slug
from relay_agents.report.wording import settings
from relay_gym import ENV_IDS, Scenario
from relay_gym.metrics import ROUNDING
from relay_gym.support.progress import ignore

# The settings were tuned on training seeds from 100, and on drawn scenarios below 40 and from 1000.
DRAWN, FIRST_DRAWN = 40, 40


@dataclass(frozen=True)
class Case:
    """A scenario, and the targets of its median share, its median outage ratio and its time."""

    name: str
    scenario: Scenario
    algo: str = "ppo"
    share: float = 0.0
    ratio: float | None = None
    seconds: float = 60


def case(env_id: str, changes: dict[str, Any] | None = None, **more: Any) -> Case:
    name = ", ".join(filter(None, [f"`{env_id}`", settings(changes or {})]))
    return Case(name, Scenario.from_id(env_id, **changes or {}), **more)


IDS = [
    case("RelayFixed-v0", share=0.9999),
    case("RelayFixedDelay-v0", share=0.9992),
    case("RelayMixed-v0", share=0.9982),
    case("RelayMixedDelay-v0", share=0.9994),
    case("RelayPower-v0", share=0.997),
    case("RelayPowerDelay-v0", share=0.995),
    case("RelayNetwork-v0", share=0.997),
    case("RelayNetworkDelay-v0", share=0.99, seconds=120),
    case("RelayNetworkDeadline-v0", share=0.99, seconds=120),
    case("RelayNetworkLarge-v0", share=0.99, seconds=300),
    case("RelayCorrelated-v0", share=0.995),
    case("RelayOutdated-v0", share=0.995),
]
OUTAGE = [
    case(env_id, {"snr_db": snr_db} | changes, ratio=1.2)
    for env_id, changes in (("RelayFixed-v0", {"buffer_size": 8}), ("RelayFixedDelay-v0", {}))
    for snr_db in (30, 35)
]
_UNEQUAL = {"source_gain": (1.6, 0.94, 0.45), "relay_gain": (0.53, 0.94, 2.83)}
_SLOW = {"source_rate": 1, "relay_rate": 1, "buffer_size": 5}
RARE = [
    case("RelayNetwork-v0", {"snr_db": 15} | _SLOW | _UNEQUAL, ratio=2),
    case("RelayNetwork-v0", {"snr_db": 25, "buffer_size": 6}, ratio=2),
]
OFF_POLICY = [
    case("RelayFixed-v0", algo="dqn", share=0.98),
    case("RelayMixed-v0", algo="dqn", share=0.98),
    case("RelayPower-v0", algo="sac", share=0.98),
]
PARTS = {"ids": IDS, "outage": OUTAGE, "rare": RARE, "off-policy": OFF_POLICY}


class Score(NamedTuple):
    share: float
    ratio: float | None
    excess: float | None  # over the limit that is passed most


class Run(NamedTuple):
    best: Score
    last: Score
    seconds: float


def score(model: Any, checkpoint: relay_agents.Checkpoint, scenario: Scenario) -> Score:
    """A score that training simulated has picked the checkpoint, so that one is taken afresh."""
    metrics, optimum = checkpoint.metrics, relay_baselines.solve(scenario).metrics
    if metrics.throughput_ci is not None:
        asked: dict[str, Any] = {"slots": 2 * 10**6, "seed": 2013, "progress": ignore}
        metrics = relay_baselines.regret(model, scenario, checkpoint.deterministic, **asked).metrics
    ratio = metrics.outage / optimum.outage if metrics.outage and optimum.outage else None
    excess = max(metrics.excess(scenario).values(), default=None)
    return Score(metrics.throughput / optimum.throughput, ratio, excess)


def measure(job: tuple[Case, int, Path]) -> Run:
    each, seed, out = job
    file = out / f"{slug(each.name)}-{each.algo}-{seed}.json"
    if not file.exists():
        warnings.simplefilter("ignore")  # the table shows what train would warn of
        start = time.perf_counter()
        agent = relay_agents.train(each.scenario, each.algo, seed)
        seconds = time.perf_counter() - start
        both = (agent.sb3_model, agent.best), (agent.last_model, agent.last)
        file.write_text(json.dumps([*(score(*x, each.scenario) for x in both), seconds]))
    best, last, seconds = json.loads(file.read_text())
    return Run(Score(*best), Score(*last), seconds)


def drawn_cases() -> Iterator[Case]:
    """Scenarios of the audit whose limits can be met."""
    count = 0
    for seed in range(FIRST_DRAWN, 1000):
        try:
            if relay_baselines.solve(scenario_of(seed)).metrics.throughput > 0:
                count += 1
                yield Case(f"drawn {seed}", scenario_of(seed))
        except ValueError as error:
            click.echo(f"drawn {seed} is left out: {error}", err=True)
        if count == DRAWN:
            return


def keeping(scores: Iterable[Score]) -> list[Score]:
    """Passing a limit buys throughput, so such a run is in no median."""
    return [each for each in scores if (each.excess or 0.0) <= ROUNDING]


def most_excess(scores: Iterable[Score]) -> float | None:
    return max((each.excess for each in scores if each.excess is not None), default=None)


def cells(runs: Sequence[Run], by_outage: bool) -> Iterator[str]:
    for scores in ([run.best for run in runs], [run.last for run in runs]):
        kept = keeping(scores)
        shares, ratios = [x.share for x in kept], [x.ratio or 0.0 for x in kept]
        count = f" ({len(kept)} of {len(scores)} kept)" * (len(kept) < len(scores))
        if not kept:
            yield f"none{count}"
        elif by_outage:
            yield f"{statistics.median(ratios):.2f} / {max(ratios):.2f}{count}"
        else:
            yield f"{statistics.median(shares):.2%} / {min(shares):.2%}{count}"
        yield "" if (excess := most_excess(scores)) is None else f"{excess:+.2%}"
    yield f"{max(run.seconds for run in runs):.0f} s"


def misses(each: Case, runs: Sequence[Run]) -> Iterator[str]:
    kept = keeping(run.best for run in runs)
    if kept and (share := statistics.median(x.share for x in kept)) < each.share:
        yield f"{each.name}: a median of {share:.3%}, below {each.share:.2%}"
    if kept and each.ratio and statistics.median(x.ratio or 0.0 for x in kept) > each.ratio:
        yield f"{each.name}: over {each.ratio} times the optimum's outage"
    if len(kept) < len(runs):
        yield f"{each.name}: an agent is over its limit"
    if max(run.seconds for run in runs) > each.seconds:
        yield f"{each.name}: over {each.seconds:g} s"


def header(what: str) -> list[str]:
    figures = (f"{which}: median / worst" for which in ("best", "last"))
    return [what, *(x for each in figures for x in (each, "nearest limit")), "longest run"]


def drawn_table(cases: Sequence[Case], runs: Sequence[Run]) -> Iterator[str]:
    groups = {"all": list(runs)}
    for each, run in zip(cases, runs, strict=True):
        groups.setdefault(f"{each.scenario.mode} mode", []).append(run)
        yield from misses(Case(each.name, each.scenario, share=0.97), [run])
        if (run.last.excess or 0.0) > 0.01:
            yield f"{each.name}: the last checkpoint is {run.last.excess:.2%} over its limit"
    rows = ([f"{name} ({len(own)})", *cells(own, False)] for name, own in groups.items())
    print_table(header("drawn scenarios"), rows)
    if statistics.median(x.share for x in keeping(run.best for run in runs)) < 0.995:
        yield "drawn scenarios: a median below 99.5%"


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS, "drawn"]))
@click.option("--only", multiple=True, type=click.Choice(ENV_IDS), help="Run only this ID.")
@click.option("--seeds", default=5, type=click.IntRange(1), help="How many seeds, from 0.")
@click.option("--jobs", default=2, type=click.IntRange(1), help="How many one-core workers.")
@click.option("--out", default="runs/training-benchmark", type=Path, help="Where runs are kept.")
def main(parts: Sequence[str], only: Sequence[str], seeds: int, jobs: int, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = "1"
    missed: list[str] = []
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        for part in parts or [*PARTS, *["drawn"] * (not only)]:
            if part == "drawn":
                cases = list(drawn_cases())
                missed += drawn_table(cases, pool.map(measure, [(x, 0, out) for x in cases], 1))
                continue
            cases = [x for x in PARTS[part] if any(y in x.name for y in only or ENV_IDS)]
            done = pool.imap(measure, [(x, seed, out) for x in cases for seed in range(seeds)])
            rows = []
            for each in cases:
                runs = [next(done) for _ in range(seeds)]
                name = each.name + f", {each.algo.upper()}" * (each.algo != "ppo")
                rows.append([name, *cells(runs, each.ratio is not None)])
                missed += misses(each, runs)
                click.echo(f"{name} is done", err=True)
            print_table(header("scenario"), rows)
    click.echo("\n".join(f"Missed: {each}" for each in missed) or "Every target is met.")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
