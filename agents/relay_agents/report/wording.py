"""Figures, settings and verdicts in words, alike in every table, page and command."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

from relay_agents.report.relays import SEES_BOTH, leading_fields
from relay_agents.results.scoring import Reference, same_problem
from relay_gym.kinds import problem_of
from relay_gym.metrics import SystemMetrics, error_text, share_text
from relay_gym.problem import Problem

OVER, UNDER = "over the limit", "under the limit"
# Only a lattice or a formula is called exact.
EXACT, UNKNOWN = "exact", "unknown"
_SEES_ALL = "the optimum of an agent that sees the hidden fields"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return ""
    if value == math.inf:
        return "inf"
    if value == 0 or abs(value) < 1e-3 or abs(value) >= 10**digits:
        return "0" if value == 0 else f"{value:.{min(digits, 3) - 1}e}".replace("e+0", "e")
    return f"{value:#.{digits}g}".rstrip(".")


def with_interval(value: float, ends: tuple[float, float] | None) -> str:
    return number(value, 3) + (f" ± {number(ends[1] - value, 2)}" if ends else "")


def percent(share: float | None, outage_ratio: float | None = None) -> str:
    return "" if share is None else share_text(share, outage_ratio)


def signed_share(share: float) -> str:
    """An excess over a limit. One that is only just over it keeps a digit."""
    if share == -math.inf:
        return "-inf"
    if not share < 100:
        return f"×{number(share + 1, 2)}" if share < math.inf else "inf"
    if 1e-6 <= share < 1e-3:
        return f"{100 * share:+.1g}%"
    return f"{share:+z.{0 if abs(share) >= 0.1 else 1}%}"


def ratio(value: float | None, simulated: bool) -> str:
    """An outage ratio. A simulated one has fewer digits to trust."""
    if value is None or not simulated:
        return number(value, 3)
    return f"~{float(f'{value:.2g}'):.0f}" if 10 <= value < 995 else f"~{number(value, 2)}"


def stated_error(error: float) -> str:
    """The `Metrics.error` of a result that was not simulated, rounded up to one digit."""
    if error == 0:
        return EXACT
    return error_text(error) if error < math.inf else UNKNOWN


def error_aside(error: float) -> str:
    """What follows a figure in a line of text."""
    if error == 0:
        return ""
    return f" ({stated_error(error)})" if error < math.inf else f" (error {UNKNOWN})"


def errors_explained(errors: list[float], of_system: bool = False) -> list[str]:
    """The notes that these results need, none of which was simulated."""
    if of_system:
        return ["An error in percent is that of solving by iteration: an estimate."] * any(errors)
    notes = []
    if any(0 < error < math.inf for error in errors):
        notes.append(
            "An error in percent is that of a channel known from draws, or of a grid of the queue "
            "or the SNRs: an estimate, rounded up, that covers throughput, delay and power."
        )
    if math.inf in errors:
        notes.append(
            "An unknown error is that of a grid which did not estimate it. It may be several "
            "percent: score the policy again."
        )
    return notes


def how_many_keep(keeping: int, seeds: int) -> str:
    return f"kept {keeping}/{seeds}" if seeds > 1 else "kept" if keeping else OVER


def broken(limits: Sequence[str], problem: Problem, named: bool = True) -> str:
    """The verdict on a policy that breaks these limits."""
    from_above = {problem.limits[name].from_above for name in limits}
    side = "outside the limits" if len(from_above) > 1 else OVER if any(from_above) else UNDER
    return side + f" ({', '.join(limits)})" * named


def setting(value: object) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(setting, value)) or "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings(fields: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={setting(value)}" for name, value in fields.items())


def describe(source: object, without: Collection[str] = ()) -> str:
    """The fields that set a problem apart from the default one."""
    problem = problem_of(source).unpriced()
    fields = leading_fields(problem) | problem.changes()
    return settings({name: value for name, value in fields.items() if name not in without})


def unit(problem: Problem) -> str:
    """That of the objective. A system's is its own measure."""
    name, _, _, words = problem.objective
    return f"{name} {words}" if words.startswith("per ") else words


def why_needed(needs: Mapping[str, object]) -> str:
    """What follows the fields that were changed for a baseline."""
    if same_problem(needs):
        seen = "the hidden fields" if "hidden" in needs else "the SNRs"
        return f"since it looks at {seen}. That changes only what it sees"
    return "which the paper's scheme needs"


def runs_with(needs: Mapping[str, object]) -> str:
    return f"It runs with {settings(needs)}, {why_needed(needs)}."


def bound_explained(reference: Reference, where: str = "", why: bool = True) -> list[str]:
    """A note for where shares are not of the scenario's own optimum."""
    if not reference.is_bound:
        return []
    cause, bound = reference.why_not_exact, reference.method.rstrip(".")
    if reference.sees_more:
        bound = seeing_more(reference)
        cause = (
            None if _of_system(reference) else "the scenario hides an SNR that foretells its link"
        )
    because = f": {cause.rstrip('.')}" if cause and why else ""
    instead = f"The bound is {bound}" if reference.known else "There is no bound either"
    return [f"The true optimum is unknown{where}{because}. {instead}."]


def seeing_more(reference: Reference) -> str:
    """What a reference is that `sees_more`."""
    return _SEES_ALL if _of_system(reference) else SEES_BOTH


def legend_name(reference: Reference) -> str:
    seen = "every field" if _of_system(reference) else "both SNRs"
    return f"bound (optimum seeing {seen})" if reference.sees_more else reference.name


def _of_system(reference: Reference) -> bool:
    return isinstance(reference.optimum, SystemMetrics)


def capitalized(text: str) -> str:
    """`str.capitalize` would lower the other letters."""
    return text[:1].upper() + text[1:]


def shorten(text: str, length: int = 36) -> str:
    return text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}"


def wrapped(text: str, width: int) -> str:
    """In lines that end between settings, or after a comma in a list that no line can hold."""
    lines = [""]
    for word in re.findall("[^ ]+ *", text):
        for piece in [word] if len(word) <= width else re.findall(f"[^,]{{0,{width}}},? *", word):
            if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)
