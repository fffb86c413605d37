"""relay-gym solve"""

import click

from relay_agents.cli import options, output


@click.command("solve")
@options.scenario
@options.changes
@options.as_json
def command(source: str, changes: tuple[str, ...], as_json: bool) -> None:
    """Find the best throughput within a scenario's limits.

    Where there is no exact optimum, as on a trace or in too large a network, give an upper bound.
    Under correlated fading the optimum sees both SNRs: if the scenario hides one, it is a bound.
    """
    import relay_baselines
    from relay_agents.report import wording
    from relay_baselines.exact.models import model_of
    from relay_baselines.scoring import why_not_exact
    from relay_gym.scenario.limits import PRICES

    with options.opened(source, changes) as scenario, output.solving("solving"):
        try:
            best, why_not = relay_baselines.solve(scenario), None
            bound, proved, method = best.upper_bound, best.proved, best.method
        except relay_baselines.NotExact as error:
            best, why_not = None, why_not_exact(error)
            found = relay_baselines.upper_bound(scenario)
            bound, proved, method = found.value, found.proved, found.method
        caveat = None if best is None else model_of(scenario).shortfall()

    sees_more = best is not None and best.sees_more
    prices = {name: getattr(best, name, None) for name in PRICES}
    if as_json:
        result = {"scenario": scenario, "optimum": best and best.metrics, "why_not_exact": why_not}
        bounded = {"upper_bound": bound, "proved": proved, "method": method, "caveat": caveat}
        bounded |= {"sees_more": sees_more}
        output.print_json(result | bounded | prices | {"error": best and best.metrics.error})
        return
    output.say(f"{source}: {wording.describe(scenario)}\n")
    if best is None:
        output.say(f"There is no exact optimum: {why_not}.")
    else:
        rows = [[name, wording.number(price, 6)] for name, price in prices.items() if price]
        output.print_metrics({"bound" if sees_more else "optimum": best.metrics}, rows)
        output.say()
        if sees_more:
            output.say(f"This is {wording.SEES_BOTH}. The scenario shows less, so it is a bound.")
    standing = "proved" if proved else "not proved"
    output.say(f"Upper bound on every policy: {wording.number(bound, 6)} ({standing}).")
    output.say(f"Method: {method}.")
    output.print_caveats(caveat, scenario)
