"""relay-gym list"""

from collections.abc import Iterable
from typing import Any

import click

from relay_agents.cli import options, output

_COLUMNS = ("name", "scenario", "baselines", "algorithms")


@click.command("list")
@click.argument("source", metavar="[SCENARIO]", required=False)
@options.changes
@options.as_json
def command(source: str | None, changes: tuple[str, ...], as_json: bool) -> None:
    """List the environments, their baselines and algorithms.

    With a SCENARIO, list its fields too.
    """
    import relay_baselines
    from relay_agents.report import wording
    from relay_agents.training.settings import algorithms_for
    from relay_gym import ENV_IDS, SYSTEM_IDS
    from relay_gym.kinds import problem_of

    entries, rows = [], []
    for name in _taking(ENV_IDS, changes) if source is None else [source]:
        with options.opened(name, changes) as scenario, output.solving("listing"):
            problem = problem_of(scenario)
            baselines, algorithms = relay_baselines.available(scenario), algorithms_for(scenario)
        entries.append(dict(zip(_COLUMNS, [name, problem, baselines, algorithms], strict=True)))
        rows.append([name, wording.describe(problem), ", ".join(baselines), ", ".join(algorithms)])
    systems = [_about(name) for name in SYSTEM_IDS if source is None and not changes]
    if as_json:
        output.print_json({"scenarios": entries, "systems": systems})
        return
    output.print_table(_COLUMNS, rows, left=4)
    if systems:
        output.say()
        rows = [[x["name"], x["system"], ", ".join(x["rules"])] for x in systems]
        output.print_table(list(systems[0]), rows, left=3)
    if source is not None:
        output.say()
        fields = problem.fields()
        rows = [[name, wording.setting(value)] for name, value in fields.items()]
        output.print_table(["field", "value"], rows, left=2)


def _about(name: str) -> dict[str, Any]:
    """A shipped system, without the wait for its table."""
    system: Any = options.read_scenario(name, ())
    summary = (system.__doc__ or "").partition("\n")[0]
    return {"name": name, "system": summary, "rules": list(system.baselines())}


def _taking(names: Iterable[str], changes: tuple[str, ...]) -> list[str]:
    """The IDs that these changes suit. A network, for one, has no mode but fixed."""
    taking, refusals = [], {}
    for name in names:
        try:
            options.read_scenario(name, changes)
            taking.append(name)
        except ValueError as error:
            refusals[name] = error
    for name, reason in refusals.items():
        if not taking:
            raise reason
        output.note(f"{name} is left out: {reason}")
    return taking
