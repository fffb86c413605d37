"""relay-gym suite"""

from pathlib import Path
from typing import Any

import click

from relay_agents.cli import jobs, options, output


@click.command("suite")
@click.argument("learners", metavar="LEARNER...", nargs=-1, required=True)
@click.option("--suite", metavar="NAME", help="standard or challenge.  [default: standard]")
@click.option("--tasks", metavar="ID,ID", help="Only these tasks.  [default: all]")
@click.option("--steps", metavar="N", help="The budget of each run.  [default: 100000]")
@click.option(
    "--seeds",
    metavar="N",
    help="How many, or which: 0,3,4 or 5-9.  [default: 5 or 3]",
)
@click.option("--quick", is_flag=True, help="Fewer tasks and seeds.")
@click.option("--time-limit", metavar="SECONDS", help="Fail a run that takes longer.")
@click.option("--no-shipped", is_flag=True, help="Leave out the results that come with relay-gym.")
@jobs.options
def command(learners: tuple[str, ...], as_json: bool, **asked: Any) -> int:
    """Run learners over the suite's tasks and seeds, with a report.

    \b
    Each LEARNER is one of:
      one of ours     ppo, dqn, sac, or with settings: ppo,tuned=false
      your own code   module:function or path/to/file.py:function, of the form
                      learn(make_env, steps, seed) -> policy, or (policy, env)
                      Settings are its keywords: file.py:learn,kp=0.1

    \b
    The challenge has seven skills: exploration, memory, credit, rare, limits, scale, noise.
    --tasks takes a skill (credit), a level (credit-2), or a value of its dial (credit=50).

    Run the same command again to resume it. In place of the learners, the folder of a finished
    suite shows its tables again.
    """
    from relay_agents.suites import SuiteResults, suite, terminal

    if Path(learners[0]).is_dir() or learners[0].lower().endswith(".json"):
        result, folder = jobs.reopened(SuiteResults, learners[0], learners[1:], **asked)
    else:
        asked["shipped"] = not asked.pop("no_shipped")
        asked["seeds"] = asked["seeds"] and options.seeds(asked["seeds"])
        with jobs.resumable(), output.solving("checking") as tell:
            result = suite(learners, progress=tell, **options.given(**asked))
        folder = result.folder
    return jobs.tell(result, folder, as_json, terminal.show, [])
