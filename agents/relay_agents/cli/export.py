"""relay-gym export"""

import click

from relay_agents.cli import options, output


@click.command("export")
@click.argument("job")
@click.option("--out", required=True, metavar="FOLDER", help="Where the files go.")
@options.overwrite
@options.as_json
def command(job: str, out: str, overwrite: bool, as_json: bool) -> None:
    """Write a job's figures as PDF, its tables as LaTeX and its numbers as CSV.

    JOB is the folder of a finished compare or suite, or its results.json.
    """
    from relay_agents.exporting import export

    saved = export(job, out, overwrite)
    if as_json:
        output.print_json({"files": saved})
    else:
        output.say("\n".join(map(str, saved)))
