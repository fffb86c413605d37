"""Scores beside their reference, as `solve`, `evaluate` and `train` print them."""

from collections.abc import Mapping, Sequence
from typing import Any

from relay_agents.cli import output, relays
from relay_agents.report import wording
from relay_agents.report.relays import costliest, delay_counted
from relay_agents.report.wording import number
from relay_agents.results.scoring import Reference, Score
from relay_baselines import Regret
from relay_baselines.exact.blame import main_causes
from relay_gym.problem import Problem
from relay_gym.scenario import as_scenario

Rows = Sequence[Sequence[str]]
#: A score or a state in the JSON of `evaluate`. The text is made from it, so that both agree.
Entry = dict[str, Any]

_VISIBLE = 1e-3  # in the objective's unit; less may be the error of the grid
_GAPS = ("priced_gap", "priced_gap_ci", "unexplained")


def print_scores(columns: Mapping[str, Score], reference: Reference, more: Rows) -> None:
    """Scores side by side with their accuracy, and `more` rows beneath."""
    scores = columns.values()
    figures = relays.figure_rows([each.metrics for each in scores])
    stated = (
        wording.stated_error(each.metrics.error) if each.exact else "simulated" for each in scores
    )
    output.print_table(["", *columns], [*figures, ["accuracy", *stated], *more])
    errors = [each.metrics.error for each in scores if each.exact]
    for explanation in wording.errors_explained([*errors, reference.error]):
        output.say(f"\n{explanation}")


def print_against(
    columns: Mapping[str, Score], problem: Problem, reference: Reference, slots: int, more: Rows
) -> None:
    """The same with their shares of the reference, and its caveats. A simulation has `slots`."""
    scores = columns.values()
    value = number(reference.throughput, 6) + wording.error_aside(reference.error)
    shares = (problem.objective.share(x.metrics.objective, reference.throughput) for x in scores)
    rows = [[f"share of the {reference.name}, {value}", *map(wording.percent, shares)]]
    print_scores(columns, reference, [*rows, *relays.outage_rows(scores, reference, slots), *more])
    told = any(each.why_simulated == reference.why_not_exact for each in scores)
    bound = wording.bound_explained(reference, why=reference.sees_more or not told)
    print_caveats(problem, reference, bound)


def print_caveats(problem: Problem, reference: Reference, first: Sequence[str] = ()) -> None:
    """The solver's warning, if any, and what else a reader must know of the figures."""
    warning = [f"Warning: {reference.caveat}."] if reference.caveat else []
    for line in [*first, *warning, *delay_counted(as_scenario(problem))]:
        output.say(f"\n{line}")


def split_by_state(regret: Regret | None, count: int) -> Entry:
    """The part of a score's entry that needs a regret. It lists up to `count` states."""
    gaps = {name: getattr(regret, name, None) for name in _GAPS}
    if regret is None:
        return {**gaps, "costliest_states": [], "causes": {}, "mostly_limits": False}
    states = [
        state._asdict() | {"visits": regret.visits[state], "cost": cost}
        for state, cost in costliest(regret, count)
    ]
    causes = {
        limit: [state._asdict() | {"part": part} for state, part in main_causes(found, count)]
        for limit, found in regret.causes.items()
    }
    facts = {"costliest_states": states, "causes": causes, "mostly_limits": regret.mostly_limits}
    return gaps | facts


def gap_rows(entries: Sequence[Entry], problem: Problem, reference: Reference) -> Rows:
    def priced(entry: Entry) -> str:
        return wording.with_interval(entry["priced_gap"], entry["priced_gap_ci"])

    title = f"gap to the {reference.name}"
    if not problem.limits:  # then the two gaps are one, and a sampled one has an interval
        gaps = (priced(x) if x["priced_gap_ci"] else number(x["gap"], 3) for x in entries)
        return [[title, *gaps]]
    rows = [[title, *(number(each["gap"], 3) for each in entries)]]
    if all(each["priced_gap"] is not None for each in entries):
        rows.append(["gap with the limits priced", *map(priced, entries)])
    verdicts = (wording.over(each["broken"]) if each["broken"] else "kept" for each in entries)
    return [*rows, ["limits", *verdicts]]


def print_losses(entry: Entry, problem: Problem, reference: Reference) -> None:
    """The states that a score's gap comes from."""
    aside = f" ({entry['mode']})" if entry["mode"] else ""
    aside += ", against that agent" * reference.sees_more + relays.states_aside(problem)
    for limit, states in entry["causes"].items():
        title = f"The states that keep the {limit} off its limit{aside}"
        _print_states(title, states, {"part": f"adds to the {limit}"})
    if not (entry["mostly_limits"] and any(entry["causes"].values())):
        losses = {"visits": "share of slots", "cost": f"{problem.objective.unit} lost"}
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
    fields = [name for name, x in states[0].items() if x != () and name not in figures]
    rows = [
        [*(relays.state_cell(state[x]) for x in fields), *(number(state[x], 3) for x in figures)]
        for state in states
    ]
    output.print_table([*map(relays.state_heading, fields), *figures.values()], rows, left=0)
