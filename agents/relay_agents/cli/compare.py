"""relay-gym compare"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relay_agents.cli import jobs, options, output

if TYPE_CHECKING:
    from relay_agents.comparison import Comparison
    from relay_gym import Scenario, System


@click.command("compare")
@options.scenario
@click.argument("policies", metavar="[POLICY]...", nargs=-1)
@options.changes
@click.option("--seeds", metavar="N", help="How many training seeds, or which: 0,3,4 or 5-9.")
@click.option(
    "--sweep",
    multiple=True,
    metavar="KEY=VALUES",
    help="Such as snr_db=0,5,10 or snr_db=0:30:5. Several give every combination.",
)
@options.steps
@click.option("--train-part", metavar="A,B", help="Train and tune on this part of the trace.")
@options.tolerance
@options.slots
@options.simulation_seed
@click.option("--no-baselines", is_flag=True, help="Add no baselines unless they are named.")
@click.option("--details", is_flag=True, help="Also print each agent's variants, and every note.")
@jobs.options
def command(
    source: str, policies: tuple[str, ...], as_json: bool, details: bool, **asked: Any
) -> int:
    """Train and score policies side by side, with a report.

    \b
    Each POLICY is one of:
      an algorithm to train    ppo, dqn, sac, or with settings: ppo,tuned=false
      a baseline               delay_limited, a system's own, ...; 'baselines' is all that apply
      a saved agent or a zip   runs/my-agent, model.zip
      your own code            module:function, path/to/file.py:function

    The default is ppo. Unless you name a baseline, all that apply are added. Run the same command
    again to resume it. In place of SCENARIO, the folder of a finished job shows its table again.
    """
    from relay_agents.comparison import Comparison, tables
    from relay_agents.jobs.results import PLOT, RESULTS

    if Path(source, RESULTS).is_file() or Path(source).name == RESULTS:
        result, folder = jobs.reopened(Comparison, source, policies, **asked)
    else:
        result = _run(source, policies, **asked)
        folder = result.folder
    show = functools.partial(tables.show, details=details)
    return jobs.tell(result, folder, as_json, show, [PLOT])


def _run(
    source: str,
    policies: tuple[str, ...],
    changes: tuple[str, ...],
    seeds: str | None,
    sweep: tuple[str, ...],
    no_baselines: bool,
    **asked: Any,
) -> "Comparison":
    from relay_agents.comparison import compare
    from relay_agents.jobs.contenders import require_training

    swept = options.sweep(*sweep)
    scenario = _to_sweep(source, changes, swept)
    if not policies and options.is_agent(source):
        policies = (source,)
    elif not policies:
        try:
            require_training()
            policies = ("ppo",)
        except ImportError as error:
            output.note(f"Comparing the baselines alone, since {error}")
    asked |= {"seeds": seeds and options.seeds(seeds), "sweep": swept}
    with jobs.resumable(), output.solving("checking") as tell:
        return compare(
            scenario,
            policies,
            baselines=not no_baselines,
            name=Path(source).name,
            progress=tell,
            **options.given(**asked),
        )


def _to_sweep(
    source: str, changes: tuple[str, ...], swept: Mapping[str, Sequence[object]]
) -> "Scenario | System":
    """It may need the sweep's first values: gains must fit the relays, or a default is missing."""
    from relay_gym import Scenario
    from relay_gym.declared.names import is_system, registered
    from relay_gym.scenario.rules import GAINS

    fields = options.pairs(changes)
    for field in fields.keys() & swept.keys():
        output.note(f"The sweep of {field} takes the place of --set {field}={fields[field]}.")
    needed = swept if is_system(source) or registered(source) else ("relays", *GAINS)
    fields |= {k: str(v) for k in needed for v in swept.get(k, [])[:1]}
    scenario = options.read_scenario(source, map("=".join, fields.items()))
    if not isinstance(scenario, Scenario):
        return scenario
    for field in swept.keys() & GAINS:
        if 1 < len(swept[field]) == scenario.relays and "," not in "".join(map(str, swept[field])):
            output.note(
                f"Each value of {field} is given to all relays in turn. For a gain for each "
                f"relay, part the lists by semicolons: '{field}=2,1,0.5;1,1,1'."
            )
    return scenario
