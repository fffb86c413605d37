"""PPO against the paper's delay-limited protocol, as the fading grows correlated in time.

    python benchmarks/correlation.py

It prints a Markdown table, and leaves a report with plots in --out. Finished runs are reused.
"""

from pathlib import Path

import click
from timing import print_table

import relay_agents
from relay_agents.results.ranking import Row

ENV_ID = "RelayFixedDelay-v0"
CORRELATIONS = (0.0, 0.9, 0.99)
PAPER = "delay_limited"

HEADER = [
    "correlation",
    "policy",
    "throughput (95% interval)",
    "worst seed",
    "delay",
    "keeps the limit",
    "against the paper",
]


def cells(row: Row, paper: Row, reference: float) -> list[str]:
    interval = "exact" if row.interval is None else "{:.4f} to {:.4f}".format(*row.interval)
    kept = "yes" if row.keeps_limits else "no"
    return [
        row.label,
        f"{row.throughput:.4f} ({interval})",
        "" if row.worst_share is None else f"{row.worst_share * reference:.4f}",
        f"{row.delay:.3f}",
        f"{row.seeds_keeping} of {row.seeds} seeds" if row.seeds > 1 else kept,
        "" if row is paper else f"{row.throughput / paper.throughput - 1:+.1%}",
    ]


@click.command(help=__doc__)
@click.option("--seeds", default=5, type=click.IntRange(1), help="How many seeds, from 0.")
@click.option("--slots", default=2 * 10**6, help="The length of each simulated score.")
@click.option("--jobs", default=2, type=click.IntRange(1), help="How many one-core workers.")
@click.option("--out", default="runs/correlation-study", type=Path, help="Where runs are kept.")
def main(seeds: int, slots: int, jobs: int, out: Path) -> None:
    shown: set[int] = set()

    def progress(share: float, doing: str) -> None:
        if (tenth := int(10 * share)) not in shown:
            shown.add(tenth)
            click.echo(f"{share:4.0%} {doing}", err=True)

    study = relay_agents.compare(
        ENV_ID,
        ["ppo", PAPER],
        seeds=seeds,
        sweep={"correlation": CORRELATIONS},
        slots=slots,
        out=out,
        overwrite=True,
        jobs=jobs,
        progress=progress,
    )
    for failure in study.failures:
        raise click.ClickException(f"{failure.label}: {failure.error}")

    table = []
    for index, point in enumerate(study.points):
        ranked = {
            row.policy: row for row in study.rows if (row.point, row.variant) == (index, None)
        }
        value, reference = f"{point.value:g}", point.reference
        for policy in (PAPER, "ppo"):
            table.append([value, *cells(ranked[policy], ranked[PAPER], reference.throughput)])
        name = "exact optimum" if reference.optimum else "bound: the optimum with no delay limit"
        table.append([value, name, f"{reference.throughput:.4f}", "", "", "", ""])
    print_table(HEADER, table)
    click.echo(f"The report is {out / 'report.html'}", err=True)


if __name__ == "__main__":
    main()
