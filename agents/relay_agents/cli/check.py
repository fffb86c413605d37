"""relay-gym check"""

from typing import TYPE_CHECKING

import click

from relay_agents.cli import options, output

if TYPE_CHECKING:
    from relay_baselines.exact.diagnosis import Diagnosis
    from relay_gym.problem import Problem

_COUNTS = """\
States: {states:,} reached, of {allowed_states:,} that the fields allow.
With the conditions: {states_with_conditions:,} of {allowed_states_with_conditions:,}.
Branches: {branches:,}, for {actions:,} actions.
"""


@click.command("check")
@click.argument("source", metavar="SYSTEM")
@options.changes
@options.as_json
def command(source: str, changes: tuple[str, ...], as_json: bool) -> int:
    """Count the states of your own system, and say what in it looks wrong.

    SYSTEM is file.py:Class or module:Class. The exit status is 1 if a limit cannot be met, or a
    mask or a baseline fails.

    It gives the optimum, and says whether each limit binds. The errors have the kinds no_optimum,
    mask and baseline in JSON. The other findings are notes, and may be what you mean:

    \b
      constant        a field never changes
      same_action     two actions do the same, to within a chance of about 1e-13
      unused_action   this optimum never takes an action, though another may
      idle_condition  a condition makes no difference
      trap            no policy leaves some states
      end_components  a run can stay for good in several separate sets of states
      caveat          the warning of solve
      sampled         masks and baselines were tried in only 50,000 states
    """
    from relay_baselines.exact.diagnosis import diagnose
    from relay_baselines.scoring import why_not_exact
    from relay_gym.declared.problem import SystemProblem
    from relay_gym.kinds import problem_of

    with options.opened(source, changes) as system, output.solving("checking"):
        if not isinstance(problem := problem_of(system), SystemProblem):
            raise ValueError(f"check is for a system of your own (file.py:Class), not for {source}")
        found = diagnose(problem)
    found.why_not_exact = found.why_not_exact and why_not_exact(found.why_not_exact)
    if as_json:
        output.print_json({"scenario": problem, **vars(found)})
    else:
        _print(found, problem, source)
    return int(any(each.severity == "error" for each in found.findings))


def _print(found: "Diagnosis", problem: "Problem", source: str) -> None:
    from relay_agents.cli import scores, systems
    from relay_agents.report.wording import number

    output.say(f"{scores.titled(source, problem)}\n")
    if found.counts:
        output.say(_COUNTS.format(**found.counts))
    if found.optimum is not None:
        best = number(found.optimum.objective, 6)
        seeing = ", if it sees the hidden fields" * found.sees_more
        output.say(f"The optimum's {systems.objective_name(problem)} is {best}{seeing}.")
    if found.why_not_exact:
        output.say(f"There is no exact optimum: {found.why_not_exact}.")
    for name, each in found.limits.items():
        if each.price is not None:
            more = f": the optimum has {number(each.level, 6)}"
            more += f", and its price is {number(each.price, 6)}" * (each.price > 0)
        else:
            more = f": the best of any policy is {number(each.level, 6)}" * (each.level is not None)
        output.say(f"The limit {systems.limit_name(name, problem)} {each.verdict}{more}.")
    if found.optimum or found.why_not_exact or found.limits:
        output.say()
    for finding in found.findings:
        output.say(f"{finding.severity.capitalize()}: {finding.text}.")
    if not found.counts:
        output.say("Only some slots with random actions were checked.")
    elif not found.findings:
        output.say("Nothing looks wrong.")
