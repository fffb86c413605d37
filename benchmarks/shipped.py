"""Make the results that ship with the suites, and print their tables of the manual.

    python benchmarks/shipped.py [PART]...

Run it from the top of the checkout. The part `costs` trains nothing: it renews only the prices and
sampling floors of the tasks. Finished runs are kept in runs/ and reused, so delete them after a
change to the training code.
"""

import json
from pathlib import Path
from typing import Any

import click
from timing import print_table

import relay_agents
from relay_agents.report.wording import signed_share
from relay_agents.suites import records, scores, skills, tables
from relay_agents.suites.facts import facts_of
from relay_agents.suites.scores import SuiteRow
from relay_agents.suites.tasks import limits_of
from relay_baselines.recording.limits import optimal_costs
from relay_gym.support.progress import logger

FOLDER = Path(scores.__file__).parent / "shipped"
DEFAULT_PPO = "ppo,tuned=false,label=SB3's default PPO"
PARTS: dict[str, dict[str, Any]] = {
    "1-ppo": {"learners": "ppo", "seeds": 5},
    "2-others": {"learners": ["dqn", DEFAULT_PPO], "seeds": 3},
    "challenge-1-default": {"suite": "challenge", "learners": DEFAULT_PPO},
    "challenge-2-tuned": {"suite": "challenge", "learners": ["ppo", "dqn"]},
    "challenge-3-sampling": {
        "suite": "challenge",
        "learners": "examples/posterior_sampling.py:learn,label=Posterior sampling",
        "tasks": "exploration,credit,noise",
    },
    "challenge-4-frames": {
        "suite": "challenge",
        "learners": "examples/frame_stack_ppo.py:learn,label=Stacked PPO",
        "tasks": "memory",
    },
}
#: What a report draws only for the user's own runs.
UNSHOWN = ("folder", "logged", "curve", "costliest", "facts")


def shortened(value: Any) -> Any:
    """Seven digits keep every figure of the report, in half the bytes."""
    if isinstance(value, dict):
        return {name: shortened(each) for name, each in value.items() if name not in UNSHOWN}
    if isinstance(value, list):
        return [shortened(each) for each in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value


def write_costs() -> None:
    costs = {
        task: {limit: cost._asdict() for limit, cost in optimal_costs(scenario).items()}
        for task, scenario in {**relay_agents.SUITE_TASKS, **relay_agents.CHALLENGE_TASKS}.items()
        if limits_of(task)
    }
    (FOLDER.parent / records.OPTIMAL_COSTS).write_text(
        json.dumps(shortened(costs), indent=1) + "\n"
    )


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*PARTS, "costs"]))
def main(names: tuple[str, ...]) -> None:
    write_costs()
    for name in (each for each in names or PARTS if each in PARTS):
        place: dict[str, Any] = {"out": Path("runs", f"shipped-{name}"), "overwrite": True}
        result = relay_agents.suite(**PARTS[name], shipped=False, progress=logger(name), **place)
        if result.failures:
            raise SystemExit("\n".join(tables.failures(result)))
        text = json.dumps(shortened(result.stored()), separators=(",", ":"))
        (FOLDER / f"{name}.json").write_text(text.replace('{"learner"', '\n{"learner"') + "\n")
    print_standard()
    print_challenge()


def print_challenge() -> None:
    names = list(relay_agents.CHALLENGE_TASKS)
    known: dict[str, Any] = {
        "facts": list(map(facts_of, names)),
        "shipped": scores.shipped_for(names),
    }
    result = scores.Scores(runs=[], steps=known["shipped"][0].steps, slots=0, **known)
    for table in (skills.facts_table(result), skills.score_table(result)):
        headings = [each.removesuffix(" [shipped]") for each in table.headings.values()]
        print_table(headings, [list(line.cells.values()) for line in table.lines])


def print_standard() -> None:
    parts = scores.shipped_for(list(relay_agents.SUITE_TASKS))
    labels = [each.label for part in parts for each in part.overall]
    rows = {task: [f"`{task}`"] for task in relay_agents.SUITE_TASKS}
    for row in (row for part in parts for row in part.rows):
        rows[row.task] += cells(row)
    for task, line in rows.items():
        floor = records.sampling_floor(task, parts[0].steps)
        line.append(f"{floor:,.0f}" if floor else "")
    header = ["task", *(x for label in labels for x in (label, "its regret")), "floor"]
    print_table(header, rows.values())
    for each in (each for part in parts for each in part.overall):
        print(f"{each.label}: {each.iqm:.4f}, {each.iqm_ci}, over {len(each.tasks)} tasks")


def cells(row: SuiteRow) -> list[str]:
    if row.skipped:
        return ["skipped", ""]
    final = "none" if row.share_of_optimum is None else f"{row.share_of_optimum:.1%}"
    if row.task == "HighSnr":
        final = f"{row.outage_ratio:.3g} ×"
    if not row.keeps_limits:
        worst = signed_share(max(row.excess.values()))
        final += f" ({row.seeds_keeping} of {row.seeds} kept, {worst})"
    return [final, f"{row.constrained_regret:,.0f}"]


if __name__ == "__main__":
    main()
