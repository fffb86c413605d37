"""relay-gym solve"""

import click

from relay_agents.cli import options, output


@click.command("solve")
@options.scenario
@options.changes
@options.as_json
def command(source: str, changes: tuple[str, ...], as_json: bool) -> None:
    """Find the optimum of a scenario or a system, within its limits.

    Where there is no exact optimum, as on a trace or in too large a network, give a bound.
    Under correlated fading the optimum sees both SNRs: if the scenario hides one, it is a bound.
    """
    import relay_baselines
    from relay_agents.cli import scores
    from relay_agents.report import wording
    from relay_agents.results import scoring
    from relay_agents.training.relays.traits import PRICE_COLUMNS, price_columns
    from relay_gym import Scenario
    from relay_gym.kinds import problem_of

    with options.opened(source, changes) as scenario, output.solving("solving"):
        problem, reference = problem_of(scenario), scoring.reference(scenario)
        if not reference.known:
            raise ValueError(f"{reference.why_not_exact}; evaluate, train and watch still take it")
        best = None if reference.optimum is None else relay_baselines.solve(scenario)

    bound = reference.throughput if best is None else best.bound
    of_relays = isinstance(scenario, Scenario)
    if as_json:
        result: dict[str, object] = {"scenario": problem, "optimum": reference.optimum}
        result["why_not_exact"] = reference.why_not_exact
        result["upper_bound" if of_relays else "bound"] = bound
        result |= {x: getattr(reference, x) for x in ("proved", "method", "caveat", "sees_more")}
        prices = price_columns(best.prices) if best else dict.fromkeys(PRICE_COLUMNS)
        result |= prices if of_relays else {"prices": best and best.prices}
        output.print_json(result | {"error": best and reference.error})
        return
    output.say(f"{scores.titled(source, problem)}\n")
    if best is None:
        output.say(f"There is no exact optimum: {reference.why_not_exact}.")
    else:
        rows = [[f"{name}_price", wording.number(x, 6)] for name, x in best.prices.items() if x]
        scores.print_scores({reference.name: scoring.Score(best.metrics)}, problem, reference, rows)
        output.say()
        if best.sees_more:
            seeing, kind = wording.seeing_more(reference), "scenario" if of_relays else "system"
            output.say(f"This is {seeing}. The {kind} shows less, so it is a bound.")
    standing = "proved" if reference.proved else "not proved"
    side = "Upper" if problem.objective.maximized else "Lower"
    output.say(f"{side} bound on every policy: {wording.number(bound, 6)} ({standing}).")
    output.say(f"Method: {reference.method}.")
    scores.print_caveats(problem, reference)
