"""Ask a policy about every choice of a table, and find what its choices cost."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from relay_baselines.exact.engine.chains import time_in_passing
from relay_baselines.exact.engine.linear import values_of
from relay_baselines.exact.engine.model import SlotCost
from relay_baselines.exact.models.table.iteration import Values
from relay_baselines.exact.models.table.process import Behaviour, Process
from relay_gym.declared.dynamics import Tabled
from relay_gym.support import Floats, Indices, Observations, progress

_BATCH = 1 << 16
_DISCOUNT, _TOLERANCE = 1e-12, 1e-10


def answers(ask: Callable[[Observations], Any], dynamics: Tabled, states: Indices) -> np.ndarray:
    """For each choice in these states. `ask` gives a column for each action."""
    width, parts = dynamics.of_states.shape[1], []
    step = max(1, _BATCH // len(dynamics.of_conditions))
    for first in range(0, len(states), step):
        seen = dynamics.of_conditions[:, None] + dynamics.of_states[states[first : first + step]]
        answer = ask(seen.reshape(seen.shape[0] * seen.shape[1], width))
        parts.append(answer.T.reshape(-1, *seen.shape[:2]))
        progress.pulse(first / len(states))
    return np.concatenate(parts, axis=2)


def policy_of(ask: Callable[[Observations], Floats], dynamics: Tabled, process: Process) -> Floats:
    """The probability of each choice. A table need not know the states that it never reaches."""
    try:
        return answers(ask, dynamics, np.arange(process.states))
    except LookupError:
        policy = np.zeros((*process.case.shape, process.states))
    asked, new = process.start > 0, np.flatnonzero(process.start)
    while len(new):
        policy[..., new] = answers(ask, dynamics, new)
        actions, conditions, places = np.nonzero(policy[..., new])
        rows = process.case[actions, conditions] * process.states + new[places]
        reached = np.unique(process.moves[rows].indices)
        new = reached[~asked[reached]]
        asked[new] = True
    return policy


def mean_over_actions(process: Process, policy: Floats, of_rows: Floats) -> Floats:
    """Under all conditions in each state."""
    return np.asarray(sum(own * of_rows[x] for own, x in zip(policy, process.case, strict=True)))


def losses(process: Process, policy: Floats, found: Behaviour, values: Values) -> Floats:
    """Under all conditions in each state, its part of the policy's gap at the optimal prices.

    A choice that gives up gain for good is charged that, each time that a run may make it.
    """
    of_rows = process.action_values(values.rewards, values.values)
    best = process.best(of_rows, values.barred)
    lost = sum(own * (best - of_rows[x]) for own, x in zip(policy, process.case, strict=True))
    lost *= found.run.occupancy
    if values.prospects is not None:
        passing = found.run.reachable.copy()
        passing[np.concatenate(found.run.classes)] = False
        time = time_in_passing(found.chain.moves, process.start, passing)
        lost += time * np.einsum("acs,acs->cs", policy, values.prospects.forgone)
    return np.asarray(lost * process.chances[:, None])


def effects(
    process: Process,
    names: tuple[str, ...],
    own: tuple[Floats, Behaviour],
    optimal: tuple[Floats, Behaviour],
    cost: SlotCost,
) -> list[Floats]:
    """Those of an `Occupancy`. There are none where the two policies end up in other places."""

    def costs(means: Floats) -> Floats:
        outcome: Any = SimpleNamespace(measures=dict(zip(names, means.T, strict=True)))
        return cost(outcome)

    found, visits = [], np.outer(process.chances, own[1].run.occupancy)
    for _, later in (optimal, own):
        values = values_of(later.chain.moves, costs(later.chain.figures), _DISCOUNT, _TOLERANCE)[0]
        of_rows = process.action_values(process.of_rows(costs(process.means)), values)
        one, other = (mean_over_actions(process, each[0], of_rows) for each in (own, optimal))
        found.append(visits * (one - other))
    excess = costs(own[1].means) - costs(optimal[1].means)
    return found if np.isclose(found[0].sum(), excess, 1e-4, 0) else []
