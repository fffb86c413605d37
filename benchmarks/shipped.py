"""Make the results that ship with the suite, and print their table of docs/results.md.

    python benchmarks/shipped.py [1-ppo] [2-others]

Finished runs are kept in runs/ and reused, so delete them after a change to the training code.
"""

import json
from pathlib import Path
from typing import Any

import click
from timing import print_table

import relay_agents
from relay_agents.suites import scores, tables
from relay_gym.support.progress import logger

FOLDER = Path(scores.__file__).parent / "shipped"
PARTS = {
    "1-ppo": (["ppo"], 5),
    "2-others": (["dqn", "ppo,tuned=false,label=SB3's default PPO"], 3),
}


def shortened(value: Any) -> Any:
    """Seven digits keep every figure of the report, in half the bytes."""
    if isinstance(value, dict):
        return {name: shortened(each) for name, each in value.items() if name != "folder"}
    if isinstance(value, list):
        return [shortened(each) for each in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*PARTS]))
def main(names: tuple[str, ...]) -> None:
    for name in names or PARTS:
        learners, seeds = PARTS[name]
        place: dict[str, Any] = {"out": Path("runs", f"shipped-{name}"), "overwrite": True}
        result = relay_agents.suite(
            learners, seeds=seeds, shipped=False, progress=logger(name), **place
        )
        if result.failures:
            raise SystemExit("\n".join(tables.failures(result)))
        text = json.dumps(shortened(result.stored()), separators=(",", ":"))
        (FOLDER / f"{name}.json").write_text(text.replace('{"learner"', '\n{"learner"') + "\n")

    parts = scores.shipped_for(list(relay_agents.SUITE_TASKS))
    labels = [each.label for part in parts for each in part.overall]
    rows = {task: [f"`{task}`"] for task in relay_agents.SUITE_TASKS}
    for row in (row for part in parts for row in part.rows):
        rows[row.task] += cells(row)
    print_table(["task", *(x for label in labels for x in (label, "its regret"))], rows.values())
    for each in (each for part in parts for each in part.overall):
        print(f"{each.label}: {each.iqm:.4f}, {each.iqm_ci}, over {len(each.tasks)} tasks")


def cells(row: Any) -> list[str]:
    if row.skipped:
        return ["skipped", ""]
    final = f"{row.outage_ratio:.3g} ×" if row.task == "HighSnr" else f"{row.share_of_optimum:.1%}"
    over = f" ({row.seeds - row.seeds_keeping} over)" * (not row.keeps_limits)
    return [final + over, f"{row.cumulative_regret:,.0f}"]


if __name__ == "__main__":
    main()
