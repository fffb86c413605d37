"""Read and check what a system declares, and turn its fields into observations and back.

A field, or each entry of a list, is a *cell*. A cell's *level* is the position of its value among
those that it can have, so a slot starts from a row of levels: the conditions, and then the state.
"""

import collections
import functools
import keyword
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from relay_gym.declared.laws import Law, Outcomes
from relay_gym.problem import Limit, Objective
from relay_gym.support import Indices, Observations, checks

# An observation is float32, which tells no larger whole numbers apart.
_TOP = checks.whole(0, 2**24)


class Cell(NamedTuple):
    name: str  # such as "queue" or "queue[0]"
    values: Sequence[Hashable]
    law: Outcomes | None  # None in the state
    hidden: bool

    @property
    def is_kept(self) -> bool:
        """Whether its level carries over from slot to slot."""
        return self.law is None or self.law.transitions is not None

    def numbers(self) -> Observations | None:
        """A row for each value of a condition. None unless they are numbers, and all differ."""
        rows = [value if isinstance(value, tuple) else (value,) for value in self.values]
        numeric = all(isinstance(number, Real | np.bool_) for row in rows for number in row)
        if numeric and len({len(row) for row in rows}) == 1:
            shown = np.array(rows, np.float32)
            if len(np.unique(shown, axis=0)) == len(shown):
                return shown
        return None

    def columns(self) -> Observations:
        """For each level of a condition, what an observation shows: its numbers, or the level."""
        shown = self.numbers()
        return np.arange(len(self.values), dtype=np.float32)[:, None] if shown is None else shown


class Layout:
    """A system's declaration.

    Attributes:
        fields: By name, the number of a field's cell, or for a list the range of its cells.
        reported, limits: All that `System.limits` gives, and those that have a bound.
        kept, drawn: The numbers of the cells that carry over, and of those drawn afresh.
        start: The level of each cell of the state in the first slot, and 0 for the conditions.
    """

    def __init__(self, system: Any) -> None:
        self.system, self.name = system, type(system).__name__
        try:
            self.actions = _actions(system.actions)
            self.objective = _objective(system.maximize, system.minimize)
            self.reported = _limits(_by_name("limits", system.limits()))
            self.limits = {name: x for name, x in self.reported.items() if x.has_bound}
            self._read_fields()
            self.start = self._start(_by_name("start", system.start()))
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from error
        self.kept = [at for at, cell in enumerate(self.cells) if cell.is_kept]
        self.drawn = [at for at, cell in enumerate(self.cells) if not cell.is_kept]

    def __reduce__(self) -> tuple[object, ...]:
        return Layout, (self.system,)

    def _read_fields(self) -> None:
        conditions = _by_name("conditions", self.system.conditions())
        state = _by_name("state", self.system.state())
        for name in conditions.keys() & state.keys():
            raise ValueError(f"{name} is both a condition and a field of the state")
        self.hidden = hidden_of(self.system)
        for name in set(self.hidden) - {*conditions, *state}:
            hint = checks.hint(str(name), [*conditions, *state], 0.6)
            raise ValueError(f"hidden names {name!r}, which is no field: {hint}")
        self.conditions = tuple(conditions)
        self.cells: list[Cell] = []
        self.fields: dict[str, int | range] = {}
        for name, given in (conditions | state).items():
            if not name.isidentifier() or name.startswith("_") or keyword.iskeyword(name):
                raise ValueError(f"a field's name must be fit to follow 's.', unlike {name!r}")
            first, parts = len(self.cells), _entries(name, given)
            make = _condition if name in conditions else _state_cell
            for label, part in parts.items():
                values, law = make(label, part)
                self.cells.append(Cell(label, values, law, name in self.hidden))
            self.fields[name] = first if name in parts else range(first, len(self.cells))

    def _start(self, given: Mapping[str, object]) -> list[int]:
        places = {cell.name: at for at, cell in enumerate(self.cells) if cell.law is None}
        levels = [0] * len(self.cells)
        for field, value in given.items():
            entries = _entries(field, value)
            if field not in self.fields or field in self.conditions:
                hint = checks.hint(field, self.fields.keys() - set(self.conditions), 0.6)
                raise ValueError(f"start() names {field!r}, which is no field of the state: {hint}")
            if list(entries) != [self.cells[at].name for at in self.cells_of(field)]:
                raise ValueError(f"start() must give {field} in the shape that state() gives it")
            for name, number in entries.items():
                within = checks.whole(0, len(self.cells[places[name]].values) - 1)
                levels[places[name]] = within(f"{name} in start()", _number(number))
        return levels

    def cells_of(self, field: str) -> Sequence[int]:
        place = self.fields[field]
        return place if isinstance(place, range) else [place]

    def sizes(self, cells: Iterable[int]) -> list[int]:
        return [len(self.cells[at].values) for at in cells]

    @functools.cached_property
    def _shown(self) -> dict[int, Observations | None]:
        """The `columns` of each cell in an observation. A cell of the state shows its level."""
        cells = enumerate(self.cells)
        return {at: cell.law and cell.columns() for at, cell in cells if not cell.hidden}

    @property
    def observation_names(self) -> tuple[str, ...]:
        names = []
        for at, columns in self._shown.items():
            name, width = self.cells[at].name, 1 if columns is None else columns.shape[1]
            names += [name] if width == 1 else [f"{name}[{part}]" for part in range(width)]
        return tuple(names)

    def observation_space(self) -> spaces.Box:
        """Each range takes in 0 and 1, so that none is a single point."""
        low, high = [], []
        for at, columns in self._shown.items():
            seen = np.array([[len(self.cells[at].values) - 1]]) if columns is None else columns
            low += seen.min(axis=0, initial=0).tolist()
            high += seen.max(axis=0, initial=1).tolist()
        return spaces.Box(np.array(low, np.float32), np.array(high, np.float32), dtype=np.float32)

    def observed(self, cells: Sequence[int], levels: Indices) -> Observations:
        """The part of some observations that these cells show, with 0 in all other places."""
        parts: list[np.ndarray] = [np.zeros((len(levels), 0))]
        for at, columns in self._shown.items():
            if at in cells:
                own = levels[:, cells.index(at)]
                parts.append(own[:, None] if columns is None else columns[own])
            else:
                parts.append(np.zeros((len(levels), 1 if columns is None else columns.shape[1])))
        return np.hstack(parts, dtype=np.float32)

    def levels_in(self, observations: ArrayLike) -> Indices:
        """A row of levels for each of a batch of observations. A hidden cell gets 0."""
        seen, names = np.asarray(observations, np.float32), self.observation_names
        if seen.ndim != 2 or seen.shape[1] != len(names):
            raise ValueError(
                f"an observation of {self.name} has {len(names)} numbers ({', '.join(names)}), and "
                f"this batch has shape {seen.shape}"
            )
        levels, first = np.zeros((len(seen), len(self.cells)), np.int64), 0
        for at, columns in self._shown.items():
            own = seen[:, first : (first := first + (1 if columns is None else columns.shape[1]))]
            if columns is None:
                levels[:, at] = np.nan_to_num(own[:, 0]).clip(0, len(self.cells[at].values) - 1)
                fits = levels[:, at] == own[:, 0]
            else:
                equal = (own[:, None] == columns).all(axis=2)
                levels[:, at], fits = equal.argmax(axis=1), equal.any(axis=1)
            if not fits.all():
                shown = own[fits.argmin()].squeeze().tolist()
                raise ValueError(f"{self.cells[at].name} is never {shown} in {self.name}")
        return levels

    def named(self, levels: Sequence[int], names: Iterable[str] | None = None) -> "State":
        """A row of levels in the user's terms: all its fields, or those of these `names`."""
        values = [cell.values[level] for cell, level in zip(self.cells, levels, strict=True)]
        found = {}
        for name in self.fields if names is None else names:
            place = self.fields[name]
            found[name] = (
                values[place] if isinstance(place, int) else tuple(values[x] for x in place)
            )
        return state_of(found)

    def shown(self, levels: Sequence[int]) -> "State":
        return self.named(levels, [name for name in self.fields if name not in self.hidden])


class State(tuple):
    """A named tuple of a system's fields, whose `str` is a phrase."""

    __slots__ = ()
    _fields: tuple[str, ...]

    def __str__(self) -> str:
        pairs = zip(self._fields, self, strict=True)
        return ", ".join(f"{name}={value!r}" for name, value in pairs) or "the only state"

    def __reduce__(self) -> tuple[object, ...]:
        return state_of, (dict(zip(self._fields, self, strict=True)),)


def state_of(fields: Mapping[str, object]) -> State:
    return tuple.__new__(_state_class(tuple(fields)), fields.values())


@functools.cache
def _state_class(names: tuple[str, ...]) -> Any:
    return type("State", (State, collections.namedtuple("State", names)), {"__slots__": ()})


def text_of(item: object) -> str:
    """Of an action or a condition's value, without an address, which differs among processes."""
    return re.sub(r" at 0x\w+", "", repr(item))


def hidden_of(system: Any) -> tuple[str, ...]:
    """`System.replace` may have put another in place of the class's own."""
    hidden = vars(system).get("hidden", system.hidden) or ()
    return (hidden,) if isinstance(hidden, str) else tuple(hidden)


def _actions(given: Any) -> tuple[object, ...]:
    ordered = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    if not ordered or not len(given):
        raise ValueError(f"actions must be a sequence, such as ('send', 'wait'), not {given!r}")
    return tuple(given.tolist() if isinstance(given, np.ndarray) else given)


def _objective(maximize: object, minimize: object) -> Objective:
    measure = maximize or minimize
    if not isinstance(measure, str) or (maximize and minimize):
        raise ValueError("set either maximize or minimize, to the name of one measure")
    return Objective(measure, measure, bool(maximize))


def _limits(given: dict[str, Any]) -> dict[str, Limit]:
    for name, limit in given.items():
        if not isinstance(limit, Limit):
            raise ValueError(f"the limit {name} must be a relay_gym.Limit, not {limit!r}")
    return given


def _by_name(method: str, given: object) -> dict[str, Any]:
    given = {} if given is None and method != "state" else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"{method}() must return a dict by name, not {given!r}")
    return dict(given)


def _entries(name: str, given: Any) -> dict[str, object]:
    """By the name of its cell, a field's only entry, or each of a list."""
    if isinstance(given, list | tuple | range) or np.ndim(given) == 1:
        return {f"{name}[{at}]": entry for at, entry in enumerate(given)}
    return {name: given}


def _condition(name: str, law: object) -> tuple[Sequence[Hashable], Outcomes]:
    if not isinstance(law, Law):
        raise ValueError(f"the condition {name} must be a law, such as Chance(0.5), not {law!r}")
    outcomes = law.outcomes()
    return outcomes.values, outcomes


def _state_cell(name: str, top: object) -> tuple[Sequence[Hashable], None]:
    if top == math.inf:
        raise ValueError(f"{name} needs a greatest value in state(): a system has finitely many")
    return range(_TOP(f"the greatest value of {name} in state()", _number(top)) + 1), None


def _number(given: object) -> object:
    return int(given) if isinstance(given, bool) else given
