"""List the states that a system can reach, with their branches, as a `Table`."""

import itertools
import math
import pickle
import random

import numpy as np

from relay_gym.declared.branches import Branches, Misled, TooLarge
from relay_gym.declared.layout import Layout
from relay_gym.declared.table import Table, joint, moved_on, tabulated
from relay_gym.declared.watchdog import Endless, watched
from relay_gym.support import Indices, progress

#: The size of a system that is listed. States count with their conditions.
MOST_STATES, MOST_CHOICES, MOST_BRANCHES = 4 * 10**6, 40 * 10**6, 20 * 10**6
MOST_CONDITIONS = 2**18
#: The calls of `step` in which a search must end, where it cannot fall back on running all states.
MOST_RUNS = 200_000
_BRIEF = 20_000  # states, and calls of `step`

_CHUNK, _FIRST_CHUNK = 2**16, 2**10
_REPLAYS = 500


def count_conditions(layout: Layout) -> int:
    """The ways in which those without memory may fall."""
    laws = [layout.cells[at].law for at in layout.drawn]
    return math.prod(int(np.count_nonzero(law.probabilities)) for law in laws if law)


def listed(
    layout: Layout, together: bool = True, run_all: bool = True, briefly: bool = False
) -> Table:
    """Raises `TooLarge`, or a `ValueError` for a mistake in the system.

    Args:
        together: Whether one run of `step` may serve many states.
        run_all: Whether states may be run before the start is known to lead to them.
        briefly: Whether to give up unless the start leads to few states.
    """
    conditions = count_conditions(layout)
    if conditions > MOST_CONDITIONS:
        raise TooLarge(f"its conditions have {conditions:,} values, of at most {MOST_CONDITIONS:,}")
    most = min(MOST_STATES, MOST_CHOICES // len(layout.actions)) // conditions
    most = min(most, _BRIEF) if briefly else most
    allowed = math.prod(layout.sizes(layout.kept))
    run_all = run_all and allowed <= most
    branches, generators = Branches(layout, MOST_BRANCHES, together), _global_generators()
    branches.most_runs = _BRIEF if briefly else math.inf if run_all else MOST_RUNS
    try:
        if allowed >= 2**63 or math.prod(layout.sizes(_with_memory(layout))) > most:
            raise TooLarge("too many of them may be reached")
        starts, chances = _starts(layout)
        with progress.work(f"Listing the states of {layout.name}"):
            known = _search(layout, branches, starts, allowed, most, run_all)
            branches.pack()
            table = tabulated(layout, branches, known, starts, chances, MOST_BRANCHES)
    except Misled:
        return listed(layout, False, run_all, briefly)
    except Endless:
        return listed(layout, together, False, briefly)
    except TooLarge as error:
        if branches.faulty is not None:  # the states that are reached may be few enough
            del branches
            error.__traceback__ = None  # which holds the branches too
            return listed(layout, together, False, briefly)
        if allowed <= most:
            raise
        states = f"{min(allowed * conditions, 10**300):.3g} states"
        raise TooLarge(
            f"its fields allow {states} where {most * conditions:,} can be listed, and {error}"
        ) from None
    _require_repeatable(layout, table, generators)
    return table


def _with_memory(layout: Layout) -> list[int]:
    return [at for at in layout.kept if layout.cells[at].law]


def _starts(layout: Layout) -> tuple[Indices, np.ndarray]:
    """The codes of the first states, and their probabilities."""
    cells = _with_memory(layout)
    some, chances = joint(layout, cells)
    levels = np.tile(np.array(layout.start, np.int64), (len(some), 1))
    levels[:, cells] = some
    return Table.codes_of(layout, levels), chances


def _search(
    layout: Layout, branches: Branches, starts: Indices, allowed: int, most: int, run_all: bool
) -> Indices:
    """The sorted codes of the states whose branches were found: at least all that are reached.

    A search outward from the start meets few states at a time, and many are quicker together. So
    unless it ends soon, `run_all` runs all other states that the fields allow too.
    """
    patience = min(max(2000, allowed // 20), MOST_RUNS // 4) if run_all else math.inf
    seen, frontier = set(starts.tolist()), starts.tolist()
    while frontier and max(branches.runs, len(seen)) < patience:
        some, frontier = frontier[:_CHUNK], frontier[_CHUNK:]
        branches.add(np.array(some, np.int64))
        reached = _distinct(np.concatenate(branches.reached))
        branches.reached.clear()
        if _with_memory(layout):
            reached = _distinct(moved_on(layout, reached, MOST_BRANCHES)[1])
        frontier += (new := list(itertools.filterfalse(seen.__contains__, reached.tolist())))
        seen.update(new)
        if len(seen) > most:
            raise TooLarge("a search from the start finds more")
        progress.pulse(len(seen) / min(allowed, most))
    if not frontier:
        return np.array(sorted(seen), np.int64)

    rest = np.delete(np.arange(allowed), list(seen.difference(frontier)))
    # A sample comes first, which shows early whether the branches would be too many.
    sampled = np.random.default_rng(0).random(len(rest)) < _FIRST_CHUNK / len(rest)
    others, before, done = rest[~sampled], branches.count, 0
    branches.faulty = []
    for some in (rest[sampled], *np.split(others, range(_CHUNK, len(others), _CHUNK))):
        with watched(branches):
            branches.add(some)
        branches.reached.clear()
        done += len(some)
        if (expected := before + (branches.count - before) * len(rest) / done) > MOST_BRANCHES:
            raise TooLarge(f"it has about {expected:,.0f} branches, of at most {MOST_BRANCHES:,}")
        progress.pulse(0.9 * done / len(rest))
    return np.arange(allowed)


def _distinct(codes: Indices) -> Indices:
    """As `np.unique`, whose hash table takes several times as long as a sort."""
    codes = np.sort(codes)
    return np.concatenate([codes[:1], codes[1:][codes[1:] != codes[:-1]]])


def _global_generators() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002


def _require_repeatable(layout: Layout, table: Table, generators: bytes) -> None:
    has_drawn = _global_generators() != generators
    replay(layout, table, _REPLAYS)
    if has_drawn:
        raise ValueError(
            f"{layout.name}.step takes numbers from random or numpy.random: its only randomness "
            "may be draw"
        )


def replay(layout: Layout, table: Table, slots: int) -> None:
    """Run some slots again, in any order. Raises a `ValueError` unless they go as in the table."""
    again, rng = Branches(layout, MOST_BRANCHES), np.random.default_rng(0)
    sizes = len(table.codes), len(table.chances), len(layout.actions)
    states, conditions, actions = rng.integers(sizes, size=(slots, 3)).T
    # A number for each state that hardly another state has. Conditions take no part in it.
    weights = rng.random(len(layout.cells)) * [cell.law is None for cell in layout.cells]
    for state, fallen, action in zip(states, conditions, actions.tolist(), strict=True):
        reads = dict(zip(layout.drawn, table.conditions[fallen].tolist(), strict=True))
        runs = list(again.runs_of(int(table.codes[state]), action, reads=reads))
        rows = [[run.measures.get(name, 0.0) for name in table.names] for run in runs]
        now = [run.probability for run in runs], [run.after for run in runs], rows
        own = table.branches(state, fallen, action)
        after = table.levels(layout, table.after[own])
        then = table.probability[own], after, table.measures[table.event[own]]
        one, other = (
            np.array(chances) @ np.column_stack([2 + np.sin(np.dot(levels, weights)), measures])
            for chances, levels, measures in (now, then)
        )
        if (np.abs(one - other) > 1e-9 * np.append(1, np.abs(then[2]).max(axis=0))).any():
            cause = "it goes in different ways, so it has randomness outside draw or memory outside"
            raise again.fault(ValueError(f"{cause} the state"), runs[0], action)
        if again.runs > 8 * slots:
            break
