"""How near the learned agents come to the optimum, over seeds 0 to 4.

    python benchmarks/training.py [ppo] [off-policy] [other] [default] [network] [--only ID]

It prints Markdown tables, and exits with status 1 if a target is missed. Finished runs are kept
in --out and reused, so delete that folder after a change to the training code.
"""

import statistics
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
from timing import print_table, verdict

import relay_agents
from relay_agents.comparison.task import slug
from relay_agents.results.records import Run
from relay_gym import ENV_IDS, Metrics, Scenario
from relay_gym.scenario.rules import network_field

PAPER = "delay_limited"
LIMIT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Case:
    """One row, with its targets as shares of the optimum. `worst=PAPER` is the paper's protocol."""

    part: str
    env_id: str
    policy: str = "ppo"
    median: float | None = None
    worst: float | str | None = None
    seconds: float | None = None
    changes: dict[str, Any] = field(default_factory=dict)

    @property
    def scenario(self) -> Scenario:
        return Scenario.from_id(self.env_id, **self.changes)

    @property
    def name(self) -> str:
        return ", ".join([self.env_id, *(f"{key}={value}" for key, value in self.changes.items())])


PARTS = {
    "ppo": "PPO",
    "off-policy": "DQN and SAC",
    "other": "PPO with the same settings in other scenarios",
    "default": "PPO with SB3's defaults",
    "network": "Networks",
}
_UNEQUAL = {"source_gain": 4, "relay_gain": 0.5, "source_rate": 3, "relay_rate": 1}
_WEAK = {"snr_db": 0, "source_rate": 0.5, "buffer_size": 30}
# About the time that tuned PPO takes on the slowest ID.
_DEFAULT_PPO = "ppo,tuned=false,steps=20480,checkpoints=4"
_NETWORKS = [env_id for env_id in ENV_IDS if network_field(Scenario.from_id(env_id))]

CASES = [
    Case("ppo", "RelayFixed-v0", "ppo", 0.999, 0.998, 20),
    Case("ppo", "RelayFixedDelay-v0", "ppo", 0.995, PAPER, 60),
    Case("ppo", "RelayMixed-v0", "ppo", 0.995, 0.99, 60),
    Case("ppo", "RelayMixedDelay-v0", "ppo", 0.99, PAPER, 120),
    Case("ppo", "RelayPower-v0", "ppo", 0.99, 0.98, 120),
    Case("ppo", "RelayPowerDelay-v0", "ppo", 0.98, 0.97, 180),
    Case("off-policy", "RelayFixed-v0", "dqn", worst=0.98),
    Case("off-policy", "RelayMixed-v0", "dqn", worst=0.98),
    Case("off-policy", "RelayPower-v0", "sac", worst=0.98),
    Case("other", "RelayFixedDelay-v0", worst=0.98, changes=_UNEQUAL | {"max_delay": 6}),
    Case("other", "RelayMixedDelay-v0", worst=0.98, changes={"snr_db": 25, "source_rate": 5}),
    Case("other", "RelayPower-v0", worst=0.98, changes=_WEAK),
    *[Case("default", env_id, _DEFAULT_PPO) for env_id in ENV_IDS if env_id not in _NETWORKS],
    *[Case("network", env_id) for env_id in _NETWORKS],
]


@dataclass(frozen=True)
class Result:
    case: Case
    optimum: float
    paper: float | None
    best: list[Metrics]
    last: list[Metrics]
    seconds: list[float]

    def shares(self, scores: Iterable[Metrics]) -> list[float]:
        return [score.throughput / self.optimum for score in scores]

    def excess(self, scores: Iterable[Metrics]) -> float | None:
        """The most by which any seed passes any limit."""
        scenario = self.case.scenario
        return max((x for score in scores for x in score.excess(scenario).values()), default=None)

    def targets(self) -> Iterator[tuple[str, bool]]:
        case, shares = self.case, self.shares(self.best)
        if case.median is not None:
            yield f"median {case.median:.1%}", statistics.median(shares) >= case.median
        if isinstance(case.worst, float):
            yield f"worst {case.worst:.1%}", min(shares) >= case.worst
        elif self.paper is not None:
            paper = self.paper / self.optimum
            yield f"worst above the paper's {paper:.2%}", min(shares) > paper
        if case.seconds is not None:
            yield f"{case.seconds:g} s", max(self.seconds) <= case.seconds
        if case.worst is not None and (excess := self.excess(self.best)) is not None:
            yield "limits", excess <= LIMIT_TOLERANCE

    def cells(self) -> list[str]:
        cells = [self.case.name, self.case.policy.partition(",")[0].upper(), f"{self.optimum:.4f}"]
        for scores in (self.best, self.last):
            shares, excess = self.shares(scores), self.excess(scores)
            cells += [f"{statistics.median(shares):.2%} / {min(shares):.2%}"]
            cells += ["no limit" if excess is None else f"{excess:+.2%}"]
        verdicts = [verdict(f"{name}: met" if met else name, met) for name, met in self.targets()]
        return [*cells, f"{max(self.seconds):.0f} s", "; ".join(verdicts) or "none"]


HEADER = [
    "scenario",
    "agent",
    "optimum",
    "best: median / worst",
    "over limit",
    "last: median / worst",
    "over limit",
    "longest run",
    "targets",
]


def measure(cases: Sequence[Case], seeds: int, jobs: int, out: Path) -> Iterator[Result]:
    """The cases of one scenario, as one job, so that no worker waits for the last seed of each."""
    name = cases[0].name
    needs_paper = any(case.worst == PAPER for case in cases)
    comparison = relay_agents.compare(
        cases[0].scenario,
        [case.policy for case in cases] + [PAPER] * needs_paper,
        baselines=False,
        seeds=seeds,
        out=out / "-".join([cases[0].env_id, *map(slug, cases[0].changes)]),
        overwrite=True,
        name=name,
        jobs=jobs,
    )
    for failure in comparison.failures:
        raise click.ClickException(f"{name}, {failure.label}: {failure.error}")

    def runs_of(policy: str) -> list[Run]:
        return [run for run in comparison.runs if run.policy == policy]

    paper = next((run.score.metrics.throughput for run in runs_of(PAPER) if run.score), None)
    for case in cases:
        runs = runs_of(case.policy)
        yield Result(
            case,
            comparison.points[0].reference.throughput,
            paper if case.worst == PAPER else None,
            best=[run.score.metrics for run in runs if run.score],
            last=[run.details["last checkpoint"].metrics for run in runs],
            seconds=[run.training_seconds or 0.0 for run in runs],
        )


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--only", multiple=True, type=click.Choice(ENV_IDS), help="Run only this ID.")
@click.option("--seeds", default=5, type=click.IntRange(1), help="How many seeds, from 0.")
@click.option("--jobs", default=2, type=click.IntRange(1), help="How many one-core workers.")
@click.option("--out", default="runs/training-benchmark", type=Path, help="Where runs are kept.")
def main(parts: Sequence[str], only: Sequence[str], seeds: int, jobs: int, out: Path) -> None:
    chosen = [c for c in CASES if c.part in (parts or PARTS) and c.env_id in (only or ENV_IDS)]
    if not chosen:
        raise click.UsageError("these parts have no row for these IDs")
    results: list[Result] = []
    for name in dict.fromkeys(case.name for case in chosen):
        click.echo(f"{len(results)} of {len(chosen)} rows done; training on {name}", err=True)
        results += measure([case for case in chosen if case.name == name], seeds, jobs, out)

    for part, title in PARTS.items():
        if rows := [result.cells() for result in results if result.case.part == part]:
            click.echo(f"### {title}\n")
            print_table(HEADER, rows)
    verdicts = [met for result in results for _, met in result.targets()]
    if verdicts:
        click.echo(f"{sum(verdicts)} of {len(verdicts)} targets are met, over {seeds} seeds.")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
