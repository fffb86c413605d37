"""The arguments that several commands share, and how their text is read."""

import contextlib
import copy
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relay_agents.cli import output

if TYPE_CHECKING:
    from relay_agents.jobs.contenders import Contender
    from relay_gym import Scenario, System

_MOST_VALUES = 1000

scenario = click.argument("source", metavar="SCENARIO")
changes = click.option(
    "--set", "changes", multiple=True, metavar="KEY=VALUE", help="Change a field of the scenario."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier output.")
tolerance = click.option(
    "--tolerance",
    default="0",
    metavar="SHARE",
    help="How far a limit may be passed and count as kept, such as 0.01 or 1%.",
    callback=lambda _, __, text: _share(text),
)
slots = click.option(
    "--slots", metavar="N", help="Slots to simulate where no exact score exists.  [default: 1e6]"
)
simulation_seed = click.option(
    "--simulation-seed", metavar="N", help="The seed of that simulation.  [default: 2013]"
)
steps = click.option("--steps", metavar="N", help="Training steps, in place of the tuned number.")


def warn_of_repeats(command: click.Command, arguments: list[str]) -> None:
    """Of an option that takes one value and is given several, click keeps only the last."""
    params = list(map(copy.copy, command.params))
    single = [p for p in params if isinstance(p, click.Option) and not (p.multiple or p.is_flag)]
    for option in single:
        option.multiple = True
    lenient = click.Command(command.name, params=params)
    parser = lenient.make_parser(click.Context(lenient, resilient_parsing=True))
    found = parser.parse_args(list(arguments))[0]
    for option in single:
        if len(set(values := found.get(option.name or "", ()))) > 1:
            from relay_agents.jobs.contenders import last_of_each

            last_of_each((option.opts[0], value) for value in values)


def given(**values: object) -> dict[str, Any]:
    """The options that the user set; the others keep the library's defaults."""
    return {name: value for name, value in values.items() if value is not None}


def pairs(texts: Iterable[str]) -> dict[str, str]:
    from relay_agents.jobs.contenders import last_of_each, split_setting

    return last_of_each(map(split_setting, texts))


@contextlib.contextmanager
def opened(source: str, changes: Iterable[str]) -> Iterator["Scenario | System"]:
    """The scenario, with a channel of the user's own importable from the current folder."""
    from relay_agents.jobs import user_code
    from relay_gym.kinds import problem_of

    with output.stdout_to_stderr():
        found = read_scenario(source, changes)
        code = user_code.sources_of(problem_of(found).references())
    with user_code.importable(code), user_code.blamed(code):
        yield found


@output.stdout_to_stderr()  # the file of a system may print
def read_scenario(source: str, changes: Iterable[str]) -> "Scenario | System":
    """That of an ID, a file, a system's class or a saved agent, with the changes of --set."""
    from relay_agents import storage
    from relay_agents.jobs.results import refuse_job
    from relay_gym import Scenario
    from relay_gym.declared.names import is_system, registered, system_of
    from relay_gym.kinds import problem_of
    from relay_gym.problem import check_fields
    from relay_gym.scenario import as_scenario

    fields = pairs(changes)
    if is_agent(source):
        found = storage.load(source).scenario
    elif (is_system(source) or registered(source)) and not Path(source).is_file():
        return system_of(source, fields)  # in one go, since a field may have no default
    elif re.search(r"\.py(:|$)", source, re.IGNORECASE):
        raise ValueError(f"name a system as file.py:Class, with .py in lower case, not {source!r}")
    else:
        try:
            found = Scenario.from_file(source) if Path(source).is_file() else as_scenario(source)
        except ValueError:  # not before, since a job's folder may be named after its ID
            refuse_job(source, "a scenario")
            if Path(source).is_dir():
                storage.load(source)  # raises, and names what the folder lacks
            raise
    if isinstance(found, Scenario):
        check_fields(problem_of(found), fields)
    return found.replace(**fields)


@contextlib.contextmanager
def contender(
    name: str | Path, scenario: "Scenario | System", **wrappers: Any
) -> Iterator["Contender"]:
    """The policy of this name, with its own code importable."""
    from relay_agents.jobs import contenders, user_code

    with output.stdout_to_stderr():
        who = contenders.parse(name, baselines=contenders.baseline_names(scenario), **wrappers)
    code = who.own_code()
    with user_code.importable(code), user_code.blamed(code):
        yield who


def is_agent(source: str) -> bool:
    from relay_agents.storage import RECORD

    return Path(source, RECORD).is_file()


def sweep(*texts: str) -> dict[str, list[str | float]]:
    return {field: _values(listed) for field, listed in pairs(filter(None, texts)).items()}


def _values(listed: str) -> list[str | float]:
    """Read "0,10,20" or "0:20:10". Values with commas are parted by semicolons."""
    from relay_gym.support import checks

    if not re.fullmatch(r"[-+\d. e]+(:[-+\d. e]+){1,2}", listed):
        parts = listed.split(";" if ";" in listed else ",")
        return [part for part in parts if part.strip()]
    start, stop, step = (checks.REAL("a sweep's range", x) for x in [*listed.split(":"), 1][:3])
    count = (stop - start) / step if step else -1
    if not 0 <= count < _MOST_VALUES:
        raise ValueError(f"{listed} must be START:STOP:STEP with 1 to {_MOST_VALUES} values")
    return [float(f"{start + at * step:.12g}") for at in range(int(count + 1e-9) + 1)]


def seeds(text: str) -> str | list[str] | range:
    """Read a count, "3", or the seeds themselves: "0,2,4", "5-9" or "7,"."""
    if span := re.fullmatch(r"\s*(\d{1,10})\s*-\s*(\d{1,10})\s*", text):
        first, last = map(int, span.groups())
        if not 0 <= last - first < _MOST_VALUES:
            raise ValueError(f"--seeds {text} must span 1 to {_MOST_VALUES} seeds")
        return range(first, last + 1)
    return [part for part in text.split(",") if part.strip()] if "," in text else text


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise click.BadParameter(f"{text!r} is no share, such as 0.01 or 1%") from None
