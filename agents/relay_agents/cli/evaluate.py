"""relay-gym evaluate"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relay_agents.cli import options, output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from relay_baselines import Regret
    from relay_gym import Scenario

_MAP_FORMATS = (".png", ".pdf", ".svg")
_VISIBLE = 1e-3  # bits per slot; less may be the error of the grid
_GAPS = ("priced_gap", "priced_gap_ci", "unexplained")
_COSTS = {"visits": "share of slots", "cost": "bits per slot lost"}


@click.command("evaluate")
@options.scenario
@click.argument("name", metavar="POLICY", required=False)
@options.changes
@click.option("--states", default=5, type=click.IntRange(0), help="How many costly states to list.")
@click.option("--map", "picture", metavar="FILE", help="Draw where it loses: PNG, PDF or SVG.")
@click.option("--env", metavar="MODULE:FUNCTION", help="Makes the wrapped env to score through.")
@click.option("--vecnormalize", metavar="FILE", help="The statistics that the model learned with.")
@options.tolerance
@options.slots
@options.simulation_seed
@options.overwrite
@options.as_json
def command(
    source: str,
    name: str | None,
    changes: tuple[str, ...],
    states: int,
    picture: str | None,
    env: str | None,
    vecnormalize: str | None,
    tolerance: float,
    slots: str | None,
    simulation_seed: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Score one policy, and show where it loses throughput.

    POLICY is a baseline, a saved agent, an SB3 zip, module:function or file.py:function. A saved
    agent alone is scored in the scenario that it was trained on.
    """
    from relay_agents import files
    from relay_agents.comparison import contenders, unfinished, user_code
    from relay_agents.results import scoring
    from relay_gym.metrics import broken_limits
    from relay_gym.wrapping.entry import stack_of

    if name is None and not options.is_agent(source):
        unfinished.refuse_job(source, "a saved agent")
        if not Path(source).is_dir():  # else loading names what the folder lacks
            raise click.UsageError("Missing argument 'POLICY'.")
    wrappers = options.given(env=env, vecnormalize=vecnormalize)
    who = contenders.parse(name or Path(source), **wrappers)
    simulation = scoring.Simulation.of(**options.given(slots=slots, seed=simulation_seed))
    if picture is not None:
        if Path(picture).suffix.lower() not in _MAP_FORMATS:
            raise ValueError(f"--map must end in {' or '.join(_MAP_FORMATS)}, not {picture!r}")
        files.check_file(picture, overwrite)

    code = who.own_code()
    with (
        options.opened(source, changes) as asked,
        user_code.importable(code),
        user_code.blamed(code),
        output.solving("scoring") as tell,
    ):
        allowed = scoring.allowance(asked, tolerance)
        policy = who.load(asked)
        scenario, needs = scoring.as_needed(policy, asked)
        reference = scoring.reference(asked)
        if picture is not None:
            _check_map(policy, scenario, reference.why_not_exact)
        tell(0.0, "scoring")
        sampling = scoring.Sampling(simulation)
        scores = scoring.score_modes(policy, scenario, sampling, tell)
        regrets = {
            mode: sampling.regret(policy, scenario, scoring.MODES.get(mode))
            for mode in scores
            if scoring.same_problem(needs)  # else what it needs has another optimum
        }
        entries = [
            {
                "mode": mode or None,
                "exact": score.exact,
                "why_simulated": score.why_simulated,
                "reading": score.reading,
                "metrics": score.metrics,
                "share": reference.share(score.metrics.throughput),
                "error": score.metrics.error,
                "outage_ratio": reference.outage_ratio(
                    score.metrics.outage, None if score.exact else simulation.slots
                ),
                "gap": reference.throughput - score.metrics.throughput,
                "broken": broken_limits(score.metrics, asked, allowed),
                **_split(regrets.get(mode), states),
            }
            for mode, score in scores.items()
        ]
        if picture is not None:
            first = next(iter(scores))
            figure = _map(policy, scenario, scoring.MODES.get(first), regrets.get(first))
            with files.atomic_file(picture, overwrite) as draft:
                figure.savefig(draft)

    result = {"scenario": asked, "policy": who.title(policy), "needs": needs}
    result["wrappers"] = stack.names if (stack := stack_of(policy)) else []
    result["vecnormalize"] = who.wrappers.statistics and str(who.wrappers.statistics)
    result |= {"reference": reference, "simulation": simulation, "scores": entries, "map": picture}
    if as_json:
        output.print_json(result)
    else:
        _print(source, result)


def _check_map(policy: Any, scenario: "Scenario", why_no_optimum: str | None) -> None:
    """Refuse before any simulation. The losses in a network may be sampled."""
    import relay_baselines
    from relay_baselines.scoring import why_not_exact
    from relay_gym.scenario.rules import network_field
    from relay_gym.simulation.reading import modes_unspoken

    if network_field(scenario) is None:
        try:
            with modes_unspoken():
                relay_baselines.regret(policy, scenario, True, wrapped=False)
        except relay_baselines.NotExact as error:
            raise ValueError(f"--map needs an exact score: {why_not_exact(error)}") from None
    elif why_no_optimum is not None:
        raise ValueError(f"--map needs the optimum: {why_no_optimum}")


def _map(policy: Any, scenario: "Scenario", mode: bool | None, regret: "Regret | None") -> "Figure":
    import relay_baselines
    from relay_agents.report.loss_map import loss_map
    from relay_gym.scenario.rules import network_field

    if network_field(scenario) is None:
        return relay_baselines.policy_map(policy, scenario, mode, wrapped=False)
    if regret is None:
        raise ValueError("--map needs the optimum's values, which are not known for this policy")
    return loss_map(regret)


def _split(regret: "Regret | None", count: int) -> dict[str, Any]:
    """The regret by state, where there is one."""
    from relay_agents.results.losses import costliest
    from relay_baselines.exact.engine.blame import main_causes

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


def _priced_gap(score: dict[str, Any]) -> str:
    from relay_agents.report.wording import with_interval

    return with_interval(score["priced_gap"], score["priced_gap_ci"])


def _part(value: Any) -> str:
    """A field of a state. In a network it has a number, or a list of ages, for each relay."""
    if isinstance(value, tuple):
        each = (" ".join(map(str, x)) or "-" if isinstance(x, tuple) else _part(x) for x in value)
        return " | ".join(each)
    return ("down", "up")[value] if isinstance(value, bool) else f"{value:g}"


def _print_states(title: str, states: list[dict[str, Any]], figures: dict[str, str]) -> None:
    """`figures` has the heading of each key that is no field of a state."""
    from relay_agents.report.wording import number

    if not states:
        return
    output.say(f"\n{title}:\n")
    fields = [name for name, x in states[0].items() if x != () and name not in figures]
    rows = [
        [*(_part(state[name]) for name in fields), *(number(state[key], 3) for key in figures)]
        for state in states
    ]
    headings = [*(name.replace("_up", " link") for name in fields), *figures.values()]
    output.print_table(headings, rows, left=0)


def _print(source: str, result: dict[str, Any]) -> None:
    from relay_agents.report import glossary
    from relay_agents.report.wording import bound_explained, describe, number, over, runs_with
    from relay_agents.results.scoring import same_problem
    from relay_gym.scenario.rules import network_field

    scores, reference = result["scores"], result["reference"]
    where = "" if source == result["policy"] else f" on {source}"
    output.say(f"{result['policy']}{where}: {describe(result['scenario'])}")
    for line in glossary.explained([result["policy"]]):
        output.say(line)
    output.say(scores[0]["reading"])
    if result["vecnormalize"]:
        output.say(f"VecNormalize has the statistics in {result['vecnormalize']}.")
    if result["needs"]:
        apart = " Its share is still of your scenario's reference, which it may pass."
        output.say(runs_with(result["needs"]) + apart * (not same_problem(result["needs"])))
    for reason in dict.fromkeys(each["why_simulated"] for each in scores if not each["exact"]):
        output.say(f"No exact score: {reason}.")
        output.say(f"Simulated for {result['simulation'].slots:,} slots, with 95% intervals.")
    output.say()

    more = output.reference_rows(reference, [(s["metrics"], s["outage_ratio"]) for s in scores])
    limited = result["scenario"].limits
    gaps = (
        number(s["gap"], 3) if limited or not s["priced_gap_ci"] else _priced_gap(s) for s in scores
    )
    more.append([f"gap to the {reference.name}", *gaps])
    if limited:
        if all(each["priced_gap"] is not None for each in scores):
            more.append(["gap with the limits priced", *map(_priced_gap, scores)])
        more.append(["limits", *(over(x["broken"]) if x["broken"] else "kept" for x in scores)])
    output.print_metrics(
        {each["mode"] or "": each["metrics"] for each in scores}, more, reference.error
    )
    told = any(each["why_simulated"] == reference.why_not_exact for each in scores)
    bound = bound_explained(reference, why=reference.sees_more or not told)
    output.print_caveats(reference.caveat, result["scenario"], bound)

    first = scores[0]
    mode = f" ({first['mode']})" if first["mode"] else ""
    mode += ", against that agent" * reference.sees_more
    mode += ", with the links of the slot before" * result["scenario"].outdated_csi
    for limit, states in first["causes"].items():
        title = f"The states that keep the {limit} off its limit{mode}"
        _print_states(title, states, {"part": f"adds to the {limit}"})
    if not (first["mostly_limits"] and any(first["causes"].values())):
        _print_states(f"The costliest states{mode}", first["costliest_states"], _COSTS)
    if first["exact"] and first["priced_gap"] is not None and not first["broken"]:
        unused = first["gap"] - first["priced_gap"]
        if result["scenario"].limits and unused > max(0.1 * first["gap"], _VISIBLE):
            output.say(f"\nOf the gap, {number(unused, 3)} comes from staying short of a limit.")
    if result["map"] is not None:
        what = "picture of its losses" if network_field(result["scenario"]) else "policy map"
        output.say(f"\nSaved the {what} as {result['map']}")
