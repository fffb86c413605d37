"""relay-gym trace"""

import functools
import shlex
from typing import Any

import click

from relay_agents.cli import options, output


def _joined(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | None:
    """A value for each link may follow one flag, with a comma between, or a flag of its own."""
    return ", ".join(values) if values else None


_for_each_link = functools.partial(click.option, multiple=True, callback=_joined)


@click.command("trace")
@click.argument("log", metavar="FILE")
@click.argument("relay_log", metavar="[FILE]", required=False)
@_for_each_link("--columns", metavar="A,B", help="The source's and the relay's, or one for both.")
@click.option("--where", multiple=True, metavar="KEY=VALUE", help="The rows to take.")
@_for_each_link("--align", metavar="COLUMN", help="Pair the links by this packet number.")
@_for_each_link("--unit", metavar="db|linear|complex", help="What the values are.")
@_for_each_link("--offset-db", metavar="X", help="Add this, as minus a noise floor.")
@click.option("--gaps", metavar="hold|outage|skip", help="What becomes of a missing value.")
@click.option("--absent-is-zero", is_flag=True, help="A field that a record leaves out is 0.")
@click.option("--rate", metavar="BITS", help="What a good slot carries.  [default: 2]")
@click.option("--out", metavar="FILE", help="Write the trace, as .csv or .npy.")
@click.option("--plot", metavar="FILE", help="Draw it, as .png, .svg or .pdf.")
@options.overwrite
@options.as_json
def command(log: str, relay_log: str | None, overwrite: bool, as_json: bool, **asked: Any) -> None:
    """Turn a log of link quality into a trace, and describe it.

    FILE is delimited text, also in .gz or .zip, or .xlsx, .mat, .npy or JSON. A second one holds
    the relay's link. Name a file in an archive, or a sheet, as logs.zip/drive.csv.

    Without options, it lists the columns. A column is a name, or a position from 1 on. Give
    --columns, --where, --align, --unit and --offset-db once for both links, or once for each.

    \b
    relay-gym trace a.csv b.csv --columns SNR --align seq --unit db --gaps hold --out links.csv
    relay-gym trace ns3.txt --columns sinr --where IMSI=1 --where IMSI=2 --unit linear
    """
    given = {name: value for name, value in asked.items() if value not in (None, (), False)}
    if given:
        _convert(log, relay_log, overwrite, as_json, **given)
    else:
        _list([log] if relay_log is None else [log, relay_log], as_json)


def _list(logs: list[str], as_json: bool) -> None:
    from relay_agents.traces.converted import printable
    from relay_agents.traces.logs import Unchosen, log_columns

    found: list[dict[str, Any]] = []
    for log in logs:
        try:
            columns = [{"name": name, "first": first} for name, first in log_columns(log)]
            found.append({"log": log, "columns": columns, "parts": []})
        except Unchosen as error:
            found.append({"log": log, "columns": [], "parts": error.parts})
    if as_json:
        output.print_json({"logs": found})
        return
    for each in found:
        output.say(printable(each["log"]) + " holds these. Name one:" * bool(each["parts"]))
        for part in each["parts"]:
            output.say(f"  {shlex.quote(printable(part))}")
        rows = [
            [
                str(at),
                printable(column["name"]),
                printable("  ".join(map(_cut, column["first"]))),
            ]
            for at, column in enumerate(each["columns"], 1)
        ]
        if rows:
            output.print_table(["position", "name", "first values"], rows, left=3)
        output.say()
    if all(each["columns"] for each in found):
        output.say("To convert, add: --columns A,B --unit db|linear|complex --out links.csv")


def _cut(cell: str) -> str:
    return cell if len(cell) <= 28 else f"{cell[:25]}..."


def _convert(
    log: str,
    relay_log: str | None,
    overwrite: bool,
    as_json: bool,
    out: str | None = None,
    plot: str | None = None,
    **asked: Any,
) -> None:
    from relay_agents import files
    from relay_agents.traces import convert_trace, picture
    from relay_agents.traces.converted import check_name
    from relay_gym.channels.trace import trace_warnings_ignored

    if out is not None:
        files.check_file(check_name(out), overwrite)
    if plot is not None:
        picture.format_of(plot)
        files.check_file(plot, overwrite)
    with output.solving("reading"), trace_warnings_ignored():
        trace = convert_trace(log, relay_log, **asked)
        if out is not None:
            trace.save(out, overwrite)
        if plot is not None:
            trace.plot(plot, overwrite)
    if as_json:
        output.print_json(trace.describe() | {"out": out, "plot": plot})
    else:
        output.say(f"{trace}\n")
        if plot is not None:
            output.say(f"Plot: {plot}")
        if out is None:
            output.say("No trace is written without --out.")
        else:
            scoring = f"relay-gym compare RelayFixedDelay-v0 --set {shlex.quote(f'trace={out}')}"
            output.say(f"Trace: {out}\nScore on it: {scoring}")
    for warning in trace.warnings:
        output.note(f"Warning: {warning}.")
