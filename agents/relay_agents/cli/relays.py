"""What the commands that score show of relays alone: their figures, outages, links and maps."""

from collections.abc import Collection

import relay_baselines
from relay_agents.cli import systems
from relay_agents.report.wording import number, ratio
from relay_agents.results.scoring import Reference, Score
from relay_baselines.exact.relay_model import has_one_relay
from relay_baselines.scoring import why_not_exact
from relay_gym import Metrics, Scenario, System
from relay_gym.problem import Problem
from relay_gym.simulation.reading import modes_unspoken
from relay_gym.wrapping.entry import Policy

_FIGURES = {
    "throughput": "throughput, bits per slot",
    "outage": "outage",
    "delay": "delay, slots",
    "mean_queue": "mean queue, bits",
    "power": "power, linear",
    "dropped": "dropped, bits per slot",
    "stuck": "chance to stick at a full buffer",
}
_NEGLIGIBLE = 1e-15


def figure_rows(columns: Collection[Metrics]) -> list[list[str]]:
    """A row for each figure that matters in one of the columns."""

    def cell(metrics: Metrics, field: str) -> str:
        return systems.cell(getattr(metrics, field), getattr(metrics, f"{field}_ci", None))

    def matters(metrics: Metrics, field: str) -> bool:
        value = getattr(metrics, field)
        return value > _NEGLIGIBLE if field in ("dropped", "stuck") else value is not None

    return [
        [name, *(cell(metrics, field) for metrics in columns)]
        for field, name in _FIGURES.items()
        if any(matters(metrics, field) for metrics in columns)
    ]


def outage_ratio(score: Score, reference: Reference, slots: int) -> float | None:
    """`slots` is the length of the simulation, if the score is from one."""
    return reference.outage_ratio(score.metrics.outage, None if score.exact else slots)


def outage_rows(scores: Collection[Score], reference: Reference, slots: int) -> list[list[str]]:
    if reference.optimum is None or reference.is_bound or reference.optimum.outage is None:
        return []
    ratios = (
        ratio(outage_ratio(each, reference, slots), simulated=not each.exact) or "too few outages"
        for each in scores
    )
    return [[f"outage over the optimum's, {number(reference.optimum.outage, 3)}", *ratios]]


def states_aside(problem: Problem) -> str:
    """What follows the title of a list of states."""
    outdated = isinstance(problem.scenario, Scenario) and problem.scenario.outdated_csi
    return ", with the links of the slot before" * outdated


def state_heading(field: str) -> str:
    return field.replace("_up", " link")


def state_cell(value: object) -> str:
    """A field of a state. In a network it has a number, or a list of ages, for each relay."""
    if isinstance(value, tuple):
        return " | ".join(_ages(x) if isinstance(x, tuple) else state_cell(x) for x in value)
    return ("down", "up")[value] if isinstance(value, bool) else f"{value:g}"


def _ages(ages: tuple[int, ...]) -> str:
    return " ".join(map(str, ages)) or "-"


def map_name(problem: Problem) -> str:
    return "policy map" if has_one_relay(problem.scenario) else "picture of its losses"


def check_map(policy: Policy, scenario: Scenario | System, reference: Reference) -> None:
    """Refuse before any simulation. The losses in a network or a system may be sampled."""
    if has_one_relay(scenario):
        try:
            with modes_unspoken():
                relay_baselines.regret(policy, scenario, True, wrapped=False)
        except relay_baselines.NotExact as error:
            raise ValueError(f"--map needs an exact score: {why_not_exact(error)}") from None
    elif reference.why_not_exact is not None:
        raise ValueError(f"--map needs the optimum: {reference.why_not_exact}")
