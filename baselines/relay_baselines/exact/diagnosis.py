"""What a system's table holds, and what in it looks like a mistake: `relay-gym check`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from relay_baselines.exact.engine.model import NotExact
from relay_baselines.exact.models.table.components import components_of
from relay_baselines.exact.models.table.limits import Mixer
from relay_baselines.exact.models.table.model import OnTable
from relay_baselines.protocols.declared import own_rule
from relay_gym import Metrics, System
from relay_gym.declared.dynamics import Tabled
from relay_gym.declared.layout import Layout
from relay_gym.declared.names import line_at_fault
from relay_gym.declared.problem import SystemProblem
from relay_gym.declared.table import Table
from relay_gym.metrics import ROUNDING
from relay_gym.support import Flags, Floats, Indices

_MOST_ASKED = 50_000  # states that the user's masks and rules are asked about
_WALK = 2000  # slots that stand in for those states where there is no table
_MOST_NAMED = 5
_SAME = 1e-13  # the rounding of a signature


@dataclass(frozen=True)
class Finding:
    """An error must be mended. A note may be just what the system's author means."""

    severity: Literal["error", "note"]
    kind: str
    text: str


@dataclass(frozen=True)
class Standing:
    """Of a limit. Its `level` is the optimum's, or without an optimum the best of any policy."""

    verdict: str
    level: float | None
    price: float | None = None


@dataclass
class Diagnosis:
    """A system that is too large to list has no `counts`."""

    findings: list[Finding]
    counts: dict[str, int] | None = None
    optimum: Metrics | None = None
    sees_more: bool = False
    why_not_exact: str | None = None
    limits: dict[str, Standing] = field(default_factory=dict)


def diagnose(problem: SystemProblem) -> Diagnosis:
    """Raises a `ValueError` for a mistake that keeps the system from being listed."""
    model, layout = OnTable(problem), problem.layout
    diagnosis = Diagnosis(list(_failing_code(problem)))
    if isinstance(problem.dynamics, Tabled):
        table = problem.dynamics.table
        levels = table.levels(layout, slice(None))
        state = [at for at in layout.kept if layout.cells[at].law is None]
        states = _groups(layout, levels, state)
        diagnosis.counts = {
            "states": int(states.max()) + 1,
            "allowed_states": math.prod(layout.sizes(state)),
            "states_with_conditions": len(levels) * len(table.chances),
            "allowed_states_with_conditions": math.prod(layout.sizes(range(len(layout.cells)))),
            "actions": len(layout.actions),
            "branches": len(table.after),
        }
        signatures = _signatures(table, states)
        diagnosis.findings += _constant_fields(layout, table, levels)
        diagnosis.findings += _equal_actions(layout, table, signatures)
        diagnosis.findings += _idle_conditions(layout, table, levels, signatures)
        diagnosis.findings += _traps(model, levels)
    if all(each.kind != "mask" for each in diagnosis.findings):  # the solver asks for the masks
        _solved(model, diagnosis)
    return diagnosis


def _failing_code(problem: SystemProblem) -> Iterator[Finding]:
    layout, dynamics, rng = problem.layout, problem.dynamics, np.random.default_rng(0)
    if isinstance(dynamics, Tabled):
        count = len(dynamics.table.codes) * len(dynamics.table.chances)
        sampled = count > _MOST_ASKED
        places = np.sort(rng.choice(count, min(count, _MOST_ASKED), replace=False))
        levels = dynamics.table.levels(layout, *np.divmod(places, len(dynamics.table.chances)))
    else:
        sampled, (states, fadings) = True, dynamics.varied(rng, _WALK)
        levels = np.array(list(map(dynamics.levels, states, fadings)))
    seen, rules = layout.observed(range(len(layout.cells)), levels), problem.scenario.baselines()
    try:
        dynamics.masks(seen)
    except ValueError as error:
        yield Finding("error", "mask", f"{line_at_fault(error)}{error}")
    for name in rules:
        try:
            own_rule(problem.scenario, name).action_probabilities(seen)
        except ValueError as error:
            cause = f"{line_at_fault(error)}{error}"
            yield Finding("error", "baseline", f"the baseline {name} fails: {cause}")
    if sampled and (rules or type(problem.scenario).allowed is not System.allowed):
        yield Finding("note", "sampled", f"masks and baselines were tried in {len(seen):,} states")


def _constant_fields(layout: Layout, table: Table, levels: Indices) -> Iterator[Finding]:
    for at, cell in enumerate(layout.cells):
        own = levels[:, at] if cell.is_kept else table.conditions[:, layout.drawn.index(at)]
        if own.min() == own.max():
            yield Finding("note", "constant", f"{cell.name} is always {cell.values[own[0]]!r}")


def _groups(layout: Layout, levels: Indices, cells: list[int]) -> Indices:
    """A number for each row of levels. Rows that agree in these cells have the same."""
    codes = levels[:, cells] @ np.cumprod([1, *layout.sizes(cells)])[:-1]
    return np.unique(codes, return_inverse=True)[1]


def _signatures(table: Table, states: Indices) -> Floats:
    """For each case and state, the mean of a random function of the next state and the measures.

    So two are equal just where the slot has the same distribution. The next level of a condition
    with memory is left out, since it is no work of `step`.
    """
    rng = np.random.default_rng(0)
    events = np.unique(table.measures + 0.0, axis=0, return_inverse=True)[1].ravel()
    of_branches = table.probability.copy()
    for groups, own in ((states, table.after), (events, table.event)):
        of_branches *= rng.uniform(1, 2, len(groups))[groups][own]
    return np.add.reduceat(of_branches, table.ends[:-1]).reshape(-1, len(states))


def _alike(signatures: Floats, cases: Indices, others: Indices) -> bool:
    """Whether each of the cases goes as its counterpart does, in every state."""
    pairs = np.unique(cases * len(signatures) + others)
    return all(
        np.abs(signatures[one] - signatures[other]).max() <= _SAME
        for one, other in zip(*np.divmod(pairs, len(signatures)), strict=True)
    )


def _equal_actions(layout: Layout, table: Table, signatures: Floats) -> Iterator[Finding]:
    means = signatures.mean(axis=1)[table.case].mean(axis=0)  # which rule out most pairs at once
    for action, cases in enumerate(table.case.T):
        for other in np.flatnonzero(np.abs(means[:action] - means[action]) <= 100 * _SAME):
            if _alike(signatures, cases, table.case[:, other]):
                one, first = layout.actions[action], layout.actions[other]
                yield Finding("note", "same_action", f"{one!r} always acts just as {first!r} does")
                break


def _idle_conditions(
    layout: Layout, table: Table, levels: Indices, signatures: Floats
) -> Iterator[Finding]:
    fallen = table.levels(layout, np.zeros(len(table.chances), int), slice(None))
    for at, cell in ((at, cell) for at, cell in enumerate(layout.cells) if cell.law is not None):
        rows, cells = (levels, layout.kept) if cell.is_kept else (fallen, layout.drawn)
        groups = _groups(layout, rows, [other for other in cells if other != at])
        twins = np.unique(groups, return_index=True)[1][groups]  # they differ in this cell alone
        if cell.is_kept:
            idle = np.abs(signatures - signatures[:, twins]).max() <= _SAME
        else:
            idle = _alike(signatures, table.case, table.case[twins])
        if idle and groups.max() + 1 < len(rows):
            text = f"step never reads {cell.name}, or does the same whatever it is"
            yield Finding("note", "idle_condition", text)


def _traps(model: OnTable, levels: Indices) -> Iterator[Finding]:
    layout, (label, lasting, inside) = model.problem.layout, components_of(model.process)
    has_a_way_out = np.bincount(label, ~inside.all(axis=0)) > 0
    is_trap = lasting & ~has_a_way_out & (len(lasting) > 1)  # the set of all states is no trap
    for each in np.flatnonzero(is_trap)[:_MOST_NAMED]:
        text = f"no policy ever leaves {_named(layout, levels, label == each)}"
        yield Finding("note", "trap", text)
    if (count := int(lasting.sum())) > 1:
        some = [_named(layout, levels, label == x) for x in np.flatnonzero(lasting)[:_MOST_NAMED]]
        yield Finding(
            "note",
            "end_components",
            f"a run can stay for good in any of {count:,} end components, so the optimum may "
            f"depend on the start: {'; '.join(some)}{'; and others' * (count > len(some))}",
        )


def _named(layout: Layout, levels: Indices, chosen: Flags) -> str:
    """Some states: by the first of them, and by the fields in which they all agree."""
    own = levels[chosen]
    first = {
        x: f"{layout.cells[x].name}={layout.cells[x].values[own[0, x]]!r}" for x in layout.kept
    }
    if len(own) == 1:
        return f"the state {', '.join(first.values())}"
    shared = ", ".join(
        first[x] for x in layout.kept if np.ptp(own[:, x]) == 0 < np.ptp(levels[:, x])
    )
    where = f"all with {shared}" if shared else f"such as {', '.join(first.values())}"
    return f"a set of {len(own):,} states, {where}"


def _solved(model: OnTable, diagnosis: Diagnosis) -> None:
    """Add the optimum and what it makes of each limit, or else the reason why there is none."""
    layout, limits = model.problem.layout, model.problem.limits
    try:
        best = model.solution()
    except NotExact as error:
        diagnosis.why_not_exact = str(error)
        return
    except ValueError as error:
        diagnosis.findings.append(Finding("error", "no_optimum", str(error)))
        mixer = Mixer(model.process, model.dynamics.names)
        for name, limit in limits.items():
            level = mixer.best_level(limit, [])
            met = level is not None and limit.excess(level) <= ROUNDING
            diagnosis.limits[name] = Standing("can be met alone" if met else "cannot be met", level)
        return
    diagnosis.optimum, diagnosis.sees_more = best.metrics, best.sees_more
    for name, price in best.prices.items():
        verdict = "binds" if price > 0 else "does not bind"
        diagnosis.limits[name] = Standing(verdict, best.metrics.figure(name), price)
    policy, reachable = model.optimum.policy, model.optimum.behaviour.run.reachable
    assert policy is not None
    if never := [
        x for x, own in zip(layout.actions, policy, strict=True) if not own[:, reachable].any()
    ]:
        text = f"the optimum that was found never takes {', '.join(map(repr, never))}"
        diagnosis.findings.append(Finding("note", "unused_action", text))
    if (shortfall := model.shortfall()) is not None:
        diagnosis.findings.append(Finding("note", "caveat", shortfall))
