"""Run the user's code for one slot, and check what it gives back."""

import functools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

from relay_gym.declared.laws import Chance, Law
from relay_gym.declared.layout import Layout
from relay_gym.support import checks

#: A slot's measures, by name.
Measures = dict[str, float]
#: Gives the level of a cell.
Read = Callable[[int], int]
#: Gives a level that has these probabilities.
Pick = Callable[[Sequence[float]], int]


class _Fields:
    """The `s` of the user's code. A subclass has the fields of one system.

    A condition is looked up when it is read, so that one run serves all values of the others.
    """

    __slots__ = ("_read",)
    _read: Read
    _names: tuple[str, ...]
    _hidden: tuple[str, ...]

    def __getattr__(self, name: str) -> NoReturn:
        if name in self._hidden:
            raise AttributeError(f"s.{name} is hidden, so only step may read it")
        raise AttributeError(_unknown(name, self._names))


def _unknown(name: str, known: Sequence[str]) -> str:
    return f"s.{name} is no field: {checks.hint(name, known, 0.6)}"


class _Conditions(Sequence):
    """A list of conditions, which cannot be changed."""

    def __init__(self, fields: _Fields, getters: list[Callable[[_Fields], object]]) -> None:
        self._fields, self._getters = fields, getters

    def __len__(self) -> int:
        return len(self._getters)

    def __getitem__(self, at: Any) -> Any:
        return list(self)[at] if isinstance(at, slice) else self._getters[at](self._fields)

    def __iter__(self) -> Iterator[object]:
        return (getter(self._fields) for getter in self._getters)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __add__(self, other: Iterable[object]) -> list[object]:
        return [*self, *other]

    def __radd__(self, other: Iterable[object]) -> list[object]:
        return [*other, *self]

    def __repr__(self) -> str:
        return repr(list(self))


class Slots:
    """Makes the `s` of a system, with or without its hidden fields, and calls its `step`."""

    def __init__(self, layout: Layout, hidden: tuple[str, ...] = ()) -> None:
        self._layout = layout
        names = tuple(name for name in layout.fields if name not in hidden)
        state = [name for name in names if name not in layout.conditions]
        members: dict[str, object] = {"__slots__": state, "_names": names, "_hidden": hidden}
        members |= {x: property(self._getter(x)) for x in names if x in layout.conditions}
        self._kind = type("s", (_Fields,), members)
        self._state = [(name, _as_index(layout.fields[name])) for name in state]
        self._tops = [len(cell.values) - 1 for cell in layout.cells]

    def __reduce__(self) -> tuple[object, ...]:
        return Slots, (self._layout, vars(self._kind)["_hidden"])

    def _getter(self, name: str) -> Callable[[_Fields], object]:
        def of_cell(at: int) -> Callable[[_Fields], object]:
            values = self._layout.cells[at].values
            return lambda fields: values[fields._read(at)]

        getters = [of_cell(at) for at in self._layout.cells_of(name)]
        if isinstance(self._layout.fields[name], int):
            return getters[0]
        return functools.partial(_Conditions, getters=getters)

    def fields(self, levels: list[Any], read: Read | None = None) -> Any:
        """The `s` for a row of levels. With `read`, those of the conditions come from there."""
        fields = self._kind()
        fields._read = read or levels.__getitem__
        for name, place in self._state:
            setattr(fields, name, levels[place])
        return fields

    def step(
        self, levels: list[Any], action: int, pick: Pick, read: Read | None = None
    ) -> tuple[list[Any], Measures]:
        """The row of levels with the state that the slot leaves, and the slot's measures."""
        fields, after = self.fields(levels, read), levels.copy()
        draw = functools.partial(_draw, pick)
        measures = self._layout.system.step(fields, self._layout.actions[action], draw)
        for name, place in self._state:
            value = getattr(fields, name)
            if type(place) is int:
                after[place] = self._level(place, value, levels)
            else:
                after[place] = self._levels(name, place, value, levels)
        return after, _checked(measures)

    def _levels(self, name: str, place: slice, values: Any, before: list[Any]) -> list[Any]:
        count = place.stop - place.start
        if not hasattr(values, "__len__") or len(values) != count:
            raise ValueError(f"{name} must stay a list of {count} numbers, and became {values!r}")
        return [self._level(at, value, before) for at, value in enumerate(values, place.start)]

    def _level(self, at: int, value: Any, before: list[Any]) -> Any:
        top = self._tops[at]
        if value is before[at] or (type(value) is int and 0 <= value <= top):
            return value
        is_whole = isinstance(value, int) or (_is_number(value) and value % 1 == 0)
        if not (is_whole and 0 <= value <= top):
            name = self._layout.cells[at].name
            raise ValueError(f"{name} became {value}, and must be a whole number from 0 to {top}")
        return value if hasattr(value := value + 0, "of_each_state") else int(value)

    def fault(self, error: Exception, method: str, where: object, *action: int) -> ValueError:
        """An error in the user's `method`, with the state and the action that show it."""
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        cause = re.sub(r"^AttributeError: (?=s\.)", "", cause)
        if isinstance(error, AttributeError) and "'s' object" in cause:  # it sets what it may not
            name = cause.split("'")[1 if "setter" in cause else 3]
            is_condition = name in self._layout.conditions
            known = vars(self._kind)["_names"]
            cause = f"s.{name} is a condition, and stays" if is_condition else _unknown(name, known)
        taken = "".join(f" with action {self._layout.actions[each]!r}" for each in action)
        return ValueError(f"{method} at {where}{taken}: {cause}")


def _as_index(place: int | range) -> Any:
    return place if isinstance(place, int) else slice(place.start, place.stop)


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__") and getattr(value, "ndim", 0) == 0


def _draw(pick: Pick, law: Any) -> Any:
    if type(law) is float and 0 <= law <= 1:
        return pick((1 - law, law))
    values, probabilities, transitions = (law if isinstance(law, Law) else Chance(law)).outcomes()
    if transitions is not None:
        raise ValueError("a law with memory belongs in conditions(), and cannot be drawn")
    return values[pick(probabilities)]


def _checked(measures: Any) -> Measures:
    if measures is None:
        return {}
    if type(measures) is not dict and not isinstance(measures, Mapping):
        raise ValueError(f"it must return a dict of measures or None, not {measures!r}")
    checked = {}
    for name, value in measures.items():
        # The sum makes a float of any number, and of the numbers of many states a float for each.
        if not _is_number(value) or (number := operator.add(0.0, value)) - number != 0:
            raise ValueError(f"the measure {name} is {value!r}, and must be a finite number")
        checked[name] = number
    return checked
