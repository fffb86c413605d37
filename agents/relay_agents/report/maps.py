"""The picture of where a policy goes wrong, for each kind of problem."""

from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

import relay_baselines
from relay_agents.report import wording
from relay_agents.report.loss_map import loss_map
from relay_agents.report.plots import set_caption
from relay_agents.report.relays import costliest
from relay_baselines.exact import NotExact, Regret
from relay_baselines.plot_style import BLUE, INK, VERMILION, add_legend, new_figure
from relay_gym import Scenario, System
from relay_gym.channels.identity import per_scenario
from relay_gym.kinds import problem_of
from relay_gym.problem import Problem
from relay_gym.scenario.rules import network_field
from relay_gym.wrapping.entry import Policy


def map_of(
    policy: Policy, scenario: Scenario | System, mode: bool | None, found: Regret | None
) -> Figure:
    """Raises `NotExact` where there is none. `found` is the regret of the policy in that mode."""
    if isinstance(scenario, Scenario) and not network_field(scenario):
        return relay_baselines.policy_map(policy, scenario, mode, wrapped=False)
    if found is None:
        raise NotExact("a map needs the optimum's values, which are not known for this policy")
    return loss_map(found) if isinstance(scenario, Scenario) else _by_field(found)


def _by_field(found: Regret) -> Figure:
    """For each field of a system: how long the policy stays at each value, and what it loses."""
    problem = problem_of(found.optimum.policy.scenario)
    first = next(iter(found.visits))
    fields, optimal = first._fields, _optimal_visits(problem)
    losses = found.by_state if costliest(found, 1) else {}
    size = max(3.0 * len(fields) + 0.8, 7), 5.2
    figure, grid = new_figure(2, max(len(fields), 1), size, squeeze=False, sharex="col")
    for at, (name, (time, lost)) in enumerate(zip(fields, grid.T, strict=False)):
        own, best = _by_value(found.visits, at), _by_value(optimal, at)
        _bars(time, own, BLUE)
        time.set_ylim(0, 1.25 * max(*own.values(), *best.values()))  # with room for the legend
        time.plot(list(best), list(best.values()), "o", c=INK, ms=3, label="the optimum")
        time.yaxis.set_major_formatter(PercentFormatter(1))
        _bars(lost, _by_value(losses, at), VERMILION)
        summed = isinstance(first[at], tuple) and not isinstance(_shown(first[at]), str)
        lost.set_xlabel(f"sum of {name}" if summed else name, parse_math=False)
    grid[0, 0].set_ylabel("share of slots")
    grid[1, 0].set_ylabel(f"loss in {problem.objective.name}", parse_math=False)
    add_legend(grid[0, 0], frameon=False, loc="upper right")

    gap = wording.with_interval(found.priced_gap, found.priced_gap_ci) if losses else "nothing"
    caption = f"Its choices lose {gap} a slot{', at the optimal prices' * bool(problem.limits)}."
    if unnamed := sum(x for state, x in found.visits.items() if isinstance(state, str)):
        caption += f" Seldom states, with {unnamed:.1%} of the slots in all, are left out."
    set_caption(figure, caption)
    return figure


@per_scenario
def _optimal_visits(problem: Problem) -> dict[Any, float]:
    best = relay_baselines.solve(problem).policy
    return relay_baselines.regret(best, problem.replace(**best.needs)).visits


def _by_value(parts: Mapping[Any, float], field: int) -> dict[Any, float]:
    sums: Any = Counter()
    for state, part in parts.items():
        if not isinstance(state, str):  # which stands for all states without a name
            sums[_shown(state[field])] += part
    return dict(sums)


def _shown(value: Any) -> float | str:
    """A number as it is, a list of numbers as its sum, and all else as text."""
    entries = value if isinstance(value, tuple) else (value,)
    if all(isinstance(each, Real) for each in entries):
        return float(sum(entries))
    return str(value).replace("$", r"\$")


def _bars(axes: Axes, heights: dict[Any, float], colour: str) -> None:
    axes.bar(list(heights), list(heights.values()), 0.8 if len(heights) < 40 else 1, color=colour)
    if heights and not isinstance(next(iter(heights)), str):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set_ylim(0, None if heights else 1)
    axes.grid(visible=False, axis="x")
