"""The action masks of a whole table, found as its branches are: many states in one call."""

import numpy as np

from relay_gym.declared.branches import Branches, Misled, Run
from relay_gym.declared.layout import Layout
from relay_gym.declared.slots import Slots
from relay_gym.declared.table import Table
from relay_gym.support import Flags

_MOST_CALLS = 2 * 10**6


class _Verdicts(Branches):
    """Its slots change nothing, and their one measure is whether the action is allowed."""

    method = "allowed"

    def __init__(self, layout: Layout, choices: int, together: bool) -> None:
        super().__init__(layout, choices, together)
        self._slots, self.most_runs = Slots(layout, layout.hidden), _MOST_CALLS

    def _play(self, run: Run, action: int) -> Run:
        self.runs += 1
        fields = self._slots.fields(run.levels, run.read)
        allowed = self._layout.system.allowed(fields, self._layout.actions[action])
        run.after, run.measures = run.levels, {"allowed": float(bool(allowed))}
        return run


def masks_of(layout: Layout, table: Table, together: bool = True) -> Flags:
    """By action, conditions and state. Raises `TooLarge` if `allowed` takes too many calls."""
    masks = np.zeros((len(layout.actions), len(table.chances), len(table.codes)), bool)
    found = _Verdicts(layout, masks.size, together)
    try:
        found.add(table.codes)
    except Misled:
        return masks_of(layout, table, together=False)
    found.pack()
    is_allowed = np.concatenate([rows[:, 0] for _, rows in found.events]) > 0
    for piece in found.pieces:
        agrees = np.ones(len(table.chances), bool)
        for at, level in piece.reads:
            agrees &= table.conditions[:, layout.drawn.index(at)] == level
        states = np.searchsorted(table.codes, piece.before[is_allowed[piece.event]])
        masks[piece.action][np.ix_(agrees, states)] = True
    for conditions, state in np.argwhere(~masks.any(axis=0))[:1]:
        shown = layout.shown(table.levels(layout, state, conditions)[0].tolist())
        raise ValueError(f"{layout.name}.allowed at {shown}: it allows no action")
    return masks
