"""The optimum, PPO and the paper's protocol against correlation, with fresh and outdated knowledge.

    python benchmarks/correlation.py

It prints a Markdown table, and leaves two reports with plots in --out. Finished runs are reused.
"""

from collections.abc import Iterator
from pathlib import Path

import click
from timing import print_table

import relay_agents
from relay_agents.report.wording import percent

ENV_IDS = {"fresh": "RelayCorrelated-v0", "outdated": "RelayOutdated-v0"}
CORRELATIONS = (0.0, 0.5, 0.9, 0.99)
PAPER = "delay_limited"

HEADER = ["knowledge", "correlation", "optimum", "Proposition 1", "PPO (95% interval)"]
HEADER += ["worst seed", "seeds within the limit"]


def rows(knowledge: str, seeds: int, slots: int, jobs: int, out: Path) -> Iterator[list[str]]:
    shown: set[int] = set()

    def progress(share: float, doing: str) -> None:
        if (tenth := int(10 * share)) not in shown:
            shown.add(tenth)
            click.echo(f"{share:4.0%} {knowledge}: {doing}", err=True)

    study = relay_agents.compare(
        ENV_IDS[knowledge],
        ["ppo", PAPER],
        seeds=seeds,
        sweep={"correlation": CORRELATIONS},
        slots=slots,
        out=out / knowledge,
        overwrite=True,
        jobs=jobs,
        progress=progress,
    )
    for failure in study.failures:
        raise click.ClickException(f"{failure.label}: {failure.error}")
    for index, point in enumerate(study.points):
        found = {(row.policy, row.variant): row for row in study.rows if row.point == index}
        paper, ppo, best = found[PAPER, None], found["ppo", None], point.reference.throughput
        low, high = ppo.interval or (ppo.throughput, ppo.throughput)
        yield [
            knowledge,
            f"{point.value:g}",
            f"{best:.4f}",
            f"{paper.share:.2%}" + ("" if paper.keeps_limits else ", over the limit"),
            f"{ppo.share:.2%} ({low / best:.2%} to {high / best:.2%})" if ppo.share else "none",
            percent(ppo.worst_share or ppo.share),
            f"{ppo.seeds_keeping} of {ppo.seeds}",
        ]


@click.command(help=__doc__)
@click.option("--seeds", default=5, type=click.IntRange(1), help="How many seeds, from 0.")
@click.option("--slots", default=2 * 10**6, help="The length of each simulated score.")
@click.option("--jobs", default=2, type=click.IntRange(1), help="How many one-core workers.")
@click.option("--out", default="runs/correlation-study", type=Path, help="Where runs are kept.")
def main(seeds: int, slots: int, jobs: int, out: Path) -> None:
    print_table(HEADER, [row for each in ENV_IDS for row in rows(each, seeds, slots, jobs, out)])
    click.echo(f"The reports are in {out}", err=True)


if __name__ == "__main__":
    main()
