"""Scores beside their reference, as `solve`, `evaluate` and `train` print them."""

from collections.abc import Mapping, Sequence
from typing import Any

from relay_agents.cli import output, relays, systems
from relay_agents.report import wording
from relay_agents.report.relays import costliest, delay_counted
from relay_agents.report.wording import number
from relay_agents.results.scoring import Reference, Score
from relay_baselines import Regret
from relay_baselines.exact.blame import main_causes
from relay_gym import Scenario
from relay_gym.declared.layout import State
from relay_gym.metrics import worse_outage
from relay_gym.problem import Problem

Rows = Sequence[Sequence[str]]
#: A score or a state in the JSON of `evaluate`. The text is made from it, so that both agree.
Entry = dict[str, Any]

_VISIBLE = 1e-3  # in the objective's unit; less may be the error of the grid
_GAPS = ("priced_gap", "priced_gap_ci", "unexplained")


def titled(title: str, problem: Problem) -> str:
    """With the fields that describe the problem, if it has any."""
    return ": ".join(filter(None, [title, wording.describe(problem)]))


def share(objective: float, problem: Problem, reference: Reference) -> float | None:
    return problem.objective.share(objective, reference.throughput) if reference.known else None


def print_scores(
    columns: Mapping[str, Score], problem: Problem, reference: Reference, more: Rows
) -> None:
    """Scores side by side with their accuracy, and `more` rows beneath."""
    scores, of_system = columns.values(), not isinstance(problem.scenario, Scenario)
    metrics = [each.metrics for each in scores]
    figures = systems.figure_rows(metrics, problem) if of_system else relays.figure_rows(metrics)
    stated = (
        wording.stated_error(each.metrics.error) if each.exact else "simulated" for each in scores
    )
    output.print_table(["", *columns], [*figures, ["accuracy", *stated], *more])
    errors = [each.metrics.error for each in scores if each.exact]
    for explanation in wording.errors_explained([*errors, reference.error], of_system):
        output.say(f"\n{explanation}")


def print_against(
    columns: Mapping[str, Score], problem: Problem, reference: Reference, slots: int, more: Rows
) -> None:
    """The same with their shares of the reference, and its caveats. A simulation has `slots`."""
    scores = columns.values()
    value = number(reference.throughput, 6) + wording.error_aside(reference.error)
    shares = (
        wording.percent(share(x.objective, problem, reference), worse_outage(x, reference.optimum))
        for x in (each.metrics for each in scores)
    )
    rows = [[f"share of the {reference.name}, {value}", *(x or "no meaning" for x in shares)]]
    rows = rows * reference.known + relays.outage_rows(scores, reference, slots)
    print_scores(columns, problem, reference, [*rows, *more])
    told = any(each.why_simulated == reference.why_not_exact for each in scores)
    bound = wording.bound_explained(reference, why=reference.sees_more or not told)
    print_caveats(problem, reference, bound)


def print_caveats(problem: Problem, reference: Reference, first: Sequence[str] = ()) -> None:
    """The solver's warning, if any, and what else a reader must know of the figures."""
    warning = [f"Warning: {reference.caveat}."] if reference.caveat else []
    delay = delay_counted(problem.scenario) if isinstance(problem.scenario, Scenario) else []
    for line in [*first, *warning, *delay]:
        output.say(f"\n{line}")


def split_by_state(regret: Regret | None, count: int) -> Entry:
    """The part of a score's entry that needs a regret. It lists up to `count` states."""
    gaps = {name: getattr(regret, name, None) for name in _GAPS}
    if regret is None:
        return {**gaps, "costliest_states": [], "causes": {}, "mostly_limits": False}
    states = [
        _fields(state) | {"visits": regret.visits[state], "cost": cost}
        for state, cost in costliest(regret, count)
        if isinstance(state, tuple)  # and not the text that stands for all minor states
    ]
    causes = {
        limit: [
            _fields(state) | {"part": part}
            for state, part in main_causes(found, count)
            if isinstance(state, tuple)
        ]
        for limit, found in regret.causes.items()
    }
    facts = {"costliest_states": states, "causes": causes, "mostly_limits": regret.mostly_limits}
    return gaps | facts


def _fields(state: Any) -> Entry:
    """A system's stand apart, since one may have the name of a figure."""
    fields: Entry = state._asdict()
    return {"state": fields} if isinstance(state, State) else fields


def gap_rows(entries: Sequence[Entry], problem: Problem, reference: Reference) -> Rows:
    def priced(entry: Entry) -> str:
        return wording.with_interval(entry["priced_gap"], entry["priced_gap_ci"])

    title = f"gap to the {reference.name}"
    if not problem.limits:  # then the two gaps are one, and a sampled one has an interval
        gaps = (priced(x) if x["priced_gap_ci"] else number(x["gap"], 3) for x in entries)
        return [[title, *gaps]] * reference.known
    rows = [[title, *(number(each["gap"], 3) for each in entries)]] * reference.known
    if all(each["priced_gap"] is not None for each in entries):
        rows.append(["gap with the limits priced", *map(priced, entries)])
    verdicts = (wording.broken(x["broken"], problem) if x["broken"] else "kept" for x in entries)
    return [*rows, ["limits", *verdicts]]


def print_losses(entry: Entry, problem: Problem, reference: Reference) -> None:
    """The states that a score's gap comes from."""
    aside = f" ({entry['mode']})" if entry["mode"] else ""
    aside += ", against that agent" * reference.sees_more + relays.states_aside(problem)
    is_scenario = isinstance(problem.scenario, Scenario)
    for limit, states in entry["causes"].items():
        name = "the " * is_scenario + limit
        title = f"The states that keep {name} off its limit{aside}"
        _print_states(title, states, {"part": f"adds to {name}"})
    if not (entry["mostly_limits"] and any(entry["causes"].values())):
        part = f"part of the {'priced ' * bool(problem.limits)}gap"
        lost = f"{problem.objective.unit} lost" if is_scenario else part
        losses = {"visits": "share of slots", "cost": lost}
        _print_states(f"The costliest states{aside}", entry["costliest_states"], losses)
    if entry["exact"] and entry["priced_gap"] is not None and not entry["broken"]:
        unused = entry["gap"] - entry["priced_gap"]
        if problem.limits and unused > max(0.1 * entry["gap"], _VISIBLE):
            output.say(f"\nOf the gap, {number(unused, 3)} comes from staying short of a limit.")


def _print_states(title: str, states: Sequence[Entry], figures: dict[str, str]) -> None:
    """`figures` has the heading of each key that is no field of a state."""
    if not states:
        return
    output.say(f"\n{title}:\n")
    if "state" in states[0]:
        headings = list(states[0]["state"])
        cells = [list(map(str, each["state"].values())) for each in states]
    else:
        fields = [name for name, x in states[0].items() if x != () and name not in figures]
        headings = list(map(relays.state_heading, fields))
        cells = [[relays.state_cell(each[x]) for x in fields] for each in states]
    rows = [
        [*own, *(number(state[x], 3) for x in figures)]
        for own, state in zip(cells, states, strict=True)
    ]
    output.print_table([*headings, *figures.values()], rows, left=0)
