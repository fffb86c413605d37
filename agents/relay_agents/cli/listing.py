"""relay-gym list"""

from typing import Any

import click

from relay_agents.cli import options, output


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
    from relay_gym import ENV_IDS

    entries: list[dict[str, Any]] = []
    for name in ENV_IDS if source is None else [source]:
        with options.opened(name, changes) as scenario, output.working("listing"):
            applies = {
                "baselines": relay_baselines.available(scenario),
                "algorithms": algorithms_for(scenario),
            }
        entries.append({"name": name, "scenario": scenario, **applies})
    if as_json:
        output.print_json({"scenarios": entries})
        return
    rows = [
        [each["name"], wording.describe(each["scenario"]), *(", ".join(each[x]) for x in applies)]
        for each in entries
    ]
    output.print_table(["name", "scenario", "baselines", "algorithms"], rows, left=4)
    if source is not None:
        output.say()
        fields = [[name, wording.setting(value)] for name, value in scenario.to_dict().items()]
        output.print_table(["field", "value"], fields, left=2)
