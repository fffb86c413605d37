"""relay-gym evaluate"""

from pathlib import Path

import click

from relay_agents.cli import options, output

_MAP_FORMATS = (".png", ".pdf", ".svg")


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
    """Score one policy, and show where it loses.

    POLICY is a baseline, a saved agent, an SB3 zip, module:function or file.py:function. A saved
    agent alone is scored in the scenario that it was trained on.

    Without --vecnormalize, the file of a NAME.zip that learned under VecNormalize is looked for
    beside it: NAME.pkl, NAME_vecnormalize.pkl, NAME_vec_normalize.pkl, and the names that RL Zoo
    and CheckpointCallback give. A plain vecnormalize.pkl or vec_normalize.pkl counts only if it was
    saved at the same step as the model. Without a file, such a model is refused.
    """
    from relay_agents import files
    from relay_agents.cli import relays, scores
    from relay_agents.jobs.results import refuse_job
    from relay_agents.report import wording
    from relay_agents.report.relays import glossary
    from relay_agents.results import scoring
    from relay_gym.kinds import problem_of
    from relay_gym.metrics import broken_limits
    from relay_gym.wrapping.entry import stack_of

    if name is None and not options.is_agent(source):
        refuse_job(source, "a saved agent")
        if not Path(source).is_dir():  # else loading names what the folder lacks
            raise click.UsageError("Missing argument 'POLICY'.")
    wrappers = options.given(env=env, vecnormalize=vecnormalize)
    simulation = scoring.Simulation.of(**options.given(slots=slots, seed=simulation_seed))
    if picture is not None:
        if Path(picture).suffix.lower() not in _MAP_FORMATS:
            raise ValueError(f"--map must end in {' or '.join(_MAP_FORMATS)}, not {picture!r}")
        files.check_file(picture, overwrite)

    with (
        options.opened(source, changes) as asked,
        options.contender(name or Path(source), asked, **wrappers) as who,
        output.solving("scoring") as tell,
    ):
        problem, allowed = problem_of(asked), scoring.allowance(asked, tolerance)
        policy = who.load(asked)
        scenario, needs = scoring.as_needed(policy, asked)
        reference = scoring.reference(asked)
        if picture is not None:
            relays.check_map(policy, scenario, reference)
        tell(0.0, "scoring")
        sampling = scoring.Sampling(simulation)
        modes = scoring.score_modes(policy, scenario, sampling, tell)
        regrets = {
            mode: sampling.regret(policy, scenario, scoring.MODES.get(mode))
            for mode in modes
            if scoring.same_problem(needs)  # else what it needs has another optimum
        }
        first = next(iter(modes))
        if picture is not None:
            from relay_agents.report.maps import map_of  # loads matplotlib

            figure = map_of(policy, scenario, scoring.MODES.get(first), regrets.get(first))
            with files.atomic_file(picture, overwrite) as draft:
                figure.savefig(draft)

    title, statistics = who.title(policy), who.wrappers.statistics
    entries = [
        {
            "mode": mode or None,
            "exact": score.exact,
            "why_simulated": score.why_simulated,
            "reading": score.reading,
            "metrics": score.metrics,
            "share": scores.share(score.metrics.objective, problem, reference),
            "error": score.metrics.error,
            "outage_ratio": relays.outage_ratio(score, reference, simulation.slots),
            "gap": problem.objective.gap(score.metrics.objective, reference.throughput),
            "broken": broken_limits(score.metrics, problem, allowed),
            **scores.split_by_state(regrets.get(mode), states),
        }
        for mode, score in modes.items()
    ]
    if as_json:
        result: dict[str, object] = {"scenario": problem, "policy": title, "needs": needs}
        result["wrappers"] = stack.names if (stack := stack_of(policy)) else []
        result |= {"vecnormalize": statistics, "reference": reference, "simulation": simulation}
        output.print_json(result | {"scores": entries, "map": picture})
        return
    where = "" if source == title else f" on {source}"
    output.say(scores.titled(title + where, problem))
    for line in [*glossary([title]), modes[first].reading]:
        output.say(line)
    if statistics:
        output.say(f"VecNormalize has the statistics in {statistics}.")
    if needs:
        apart = " Its share is still of your scenario's reference, which it may pass."
        output.say(wording.runs_with(needs) + apart * (not scoring.same_problem(needs)))
    for reason in dict.fromkeys(each.why_simulated for each in modes.values() if not each.exact):
        output.say(f"No exact score: {reason}.")
        output.say(f"Simulated for {simulation.slots:,} slots, with 95% intervals.")
    output.say()
    gaps = scores.gap_rows(entries, problem, reference)
    scores.print_against(modes, problem, reference, simulation.slots, gaps)
    scores.print_losses(entries[0], problem, reference)
    if picture is not None:
        output.say(f"\nSaved the {relays.map_name(problem)} as {picture}")
