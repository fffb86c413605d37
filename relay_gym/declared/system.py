"""The class from which a user's own system derives."""

import ast
import contextlib
import dataclasses
import enum
import functools
import inspect
import pickle
import pkgutil
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np

from relay_gym.declared.laws import Law
from relay_gym.declared.layout import Layout
from relay_gym.declared.rules import Rule, RuleOfFields
from relay_gym.problem import Limit
from relay_gym.support import checks

_WORDS = {"none": None, "null": None, "true": True, "false": False}
_TEXT = re.compile(r"\b(str|Any|object|Literal)\b")
_SEQUENCE = re.compile(r"[\w.]*(tuple|list|sequence|ndarray)\b", re.IGNORECASE)


@dataclass(frozen=True)
class System:
    """A finite Markov decision process under the average-reward criterion, in ordinary Python.

    A subclass is a frozen dataclass, whose fields are the system's parameters. None may be named as
    an argument of the env, such as `priced`. It sets `actions` and one of `maximize` and
    `minimize`, and defines `state` and `step`. It then goes wherever a `Scenario` does.

    ## Listing

    The first env or score lists the states that the start leads to, by running `step` many times
    and in any order, often with numbers that stand for many states at once. So a `print` in `step`
    tells little. Listing is quickest if `step` does arithmetic and comparisons on the fields. To
    use a field as an index, or to pass it to `math` or NumPy, takes a run for each of its values.
    An error or an endless loop in a state that is never reached does no harm.

    `step` is refused if it uses `random` or `numpy.random`, or if one of 500 replayed slots goes
    another way. Any other change that it makes outside `s` draws a warning. A process lists a
    system again when its code, or a value that the code reads, has changed. A change of a data file
    that `step` opens is seen only if one of 32 replayed slots shows it, so read such a file into a
    field.

    ## Size

    A *branch* is one way in which an action can go in a state, over the draws and the conditions
    that `step` reads. A system is listed up to:

    - 4 million states, conditions included, and 40 million pairs of a state and an action
    - 20 million branches, and 262,144 values of all conditions together
    - 1,000 draws in a slot. In place of `while draw(p)`, draw the count from `Levels`
    - 200,000 calls of `step` in the search from the start, unless all states that the fields allow
      are within these sizes

    Past that, `solve`, `evaluate` and `regret` raise `NotExact` within seconds. The envs,
    `simulate` and `train` still work, by calling `step` in each slot, and find a mistake only when
    they meet it.

    Attributes:
        actions: Any sequence, or a property that gives one. The action space is `Discrete`, and
            `step` gets the item.
        maximize, minimize: The measure whose long-run mean is the objective.
        hidden: The fields, of the state or the conditions, that the observation leaves out.
    """

    actions: ClassVar[Any] = None
    maximize: ClassVar[str | None] = None
    minimize: ClassVar[str | None] = None
    hidden: ClassVar[Sequence[str]] = ()

    def state(self) -> Mapping[str, int | Sequence[int]]:
        """Each field's greatest value, or a list of them. Fields are whole numbers from 0."""
        return {}

    def conditions(self) -> Mapping[str, Law | Sequence[Law]]:
        """Each field's law, or a list of laws. They are drawn in each slot, before the choice."""
        return {}

    def step(self, s: Any, action: Any, draw: Callable[[Law | float], Any]) -> Any:
        """One slot: change the state in `s`, and return the slot's measures by name, or None.

        A measure that a slot leaves out is 0.

        Args:
            s: It has the conditions and the state as attributes.
            action: An item of `actions`.
            draw: `draw(law)` or `draw(p)` is the only randomness that this method may use.
        """
        raise ValueError("the class must define step(self, s, action, draw)")

    def limits(self) -> Mapping[str, Limit]:
        """By name, each `Limit` on a long-run mean or on a ratio of two."""
        return {}

    def start(self) -> Mapping[str, int | Sequence[int]]:
        """The fields of the first state that are not 0."""
        return {}

    def allowed(self, s: Any, action: Any) -> bool:
        """The action mask. It sees no hidden field, and `step` says what a masked action does.

        Args:
            s: It has the fields that are not hidden as attributes.
            action: An item of `actions`.
        """
        return True

    def baselines(self) -> Mapping[str, Rule]:
        """Rules by name, as `policy` takes them. `compare` lists them."""
        return {}

    @property
    def observation_names(self) -> tuple[str, ...]:
        return Layout(self).observation_names

    def each(self, field: str, count: int) -> tuple[Any, ...]:
        """A field that is one number or a list of `count`, as `count` numbers.

        Args:
            field: The name of the parameter.
            count: How many numbers are wanted.
        """
        value = getattr(self, field)
        if count < 1:
            raise ValueError(f"{field} must be for at least one thing, and here is for {count}")
        values = tuple(np.ravel(value).tolist())
        if len(values) not in (1, count):
            raise ValueError(f"{field} must be one number or a list of {count}, not {value!r}")
        return values * (count // len(values))

    def policy(self, rule: Rule) -> RuleOfFields:
        """A policy from `rule(s)`, which gives an action, or a dict of probabilities by action.

        Args:
            rule: A function of `s`, which has the fields that are not hidden as attributes.
        """
        return RuleOfFields(Layout(self), rule)

    def replace(self, **fields: object) -> Self:
        """A copy with some fields changed, or `hidden`. Each may be given as text.

        Args:
            fields: The new values, as keywords.
        """
        own = [each.name for each in dataclasses.fields(self)]
        if "hidden" in own or "hidden" not in vars(self) | fields:
            return dataclasses.replace(self, **converted(type(self), fields))
        hidden: Any = fields.pop("hidden", vars(self).get("hidden"))
        changed = dataclasses.replace(self, **converted(type(self), fields))
        names = re.findall(r"\w+", hidden) if isinstance(hidden, str) else hidden or ()
        object.__setattr__(changed, "hidden", tuple(x for x in names if x.lower() != "none"))
        return changed

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(own_values(self))
        return other

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        """A class from a notebook is unknown in other processes, so it travels with its code."""
        kind = type(self)
        return _rebuilt, (name_of(kind), cloudpickle.dumps(kind)), own_values(self)


def _rebuilt(name: str, pickled: bytes) -> System:
    """By name where that is known: to load the code would overwrite the user's own class."""
    try:
        kind = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        kind = pickle.loads(pickled)
    system: System = object.__new__(kind)
    return system


def name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def own_values(system: System) -> dict[str, object]:
    """Its fields and what `__post_init__` has added, without what properties have cached."""
    kind, cached = type(system), functools.cached_property
    return {k: v for k, v in vars(system).items() if not isinstance(getattr(kind, k, 0), cached)}


def converted(kind: type, given: Mapping[str, object]) -> dict[str, Any]:
    """Fields for a class. From a command line or from JSON they come as text, floats and lists."""
    known = {each.name: each for each in dataclasses.fields(kind) if each.init}
    for name in given.keys() - known.keys():
        hint = checks.hint(name, known, 0.6) if known else "it has none"
        raise ValueError(f"{kind.__name__} has no field {name!r}: {hint}")
    return {name: _converted(known[name], value) for name, value in given.items()}


def _converted(field: dataclasses.Field, value: Any) -> object:
    hint = field.type if isinstance(field.type, str) else inspect.formatannotation(field.type)
    kinds = {each.strip() for each in re.sub(r"Optional\[(.*)\]", r"\1|None", hint).split("|")}
    typed = value.strip() if isinstance(value, str) else None
    takes_text = isinstance(field.default, str) or any(map(_TEXT.search, kinds))
    if typed is not None and "str" not in kinds and not isinstance(field.default, str):
        value = _literal(typed)
    is_none = value is None or (typed is not None and _literal(typed) is None)
    if is_none and (field.default is None or "None" in kinds):
        return None
    if isinstance(field.default, enum.Enum) and isinstance(value, str | int | float):
        members = type(field.default).__members__
        by_value = {str(each.value): each for each in members.values()}
        found = members.get(str(value).rpartition(".")[2], by_value.get(str(value)))
        return members[checks.choice(*members)(field.name, value)] if found is None else found
    if kinds <= {"int", "None"} and not isinstance(field.default, float):
        whole = checks.number("a whole number", lambda x: x % 1 == 0)
        is_whole = type(value) is int or (isinstance(value, int) and typed is None)
        return value if is_whole else int(whole(field.name, value))
    if kinds <= {"float", "None"} and typed is not None and type(value) not in (int, float):
        return float(typed) if typed.lstrip("-") == "inf" else checks.REAL(field.name, typed)
    if all(_SEQUENCE.match(each) for each in kinds - {"None"}):
        if isinstance(value, str):  # words need no quotes
            value = [_literal(part) for part in re.findall(r"[^,\s()\[\]]+", value)]
        elif isinstance(value, int | float):
            value = [value]
    if kinds == {"bool"}:
        return checks.BOOLEAN(field.name, value)
    if isinstance(value, str) and not takes_text:
        raise ValueError(f"{field.name} must be of type {hint}, and {value!r} is only text")
    if "ndarray" in hint.lower() and isinstance(value, list | tuple):
        return np.array(value)
    return value if "list" in hint.lower() else _tuples(value)


def _literal(text: str) -> object:
    """The number, truth value, None or list that it spells, or else the text itself."""
    plain = text.replace("\N{MINUS SIGN}", "-")
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        return _WORDS[plain.lower()] if plain.lower() in _WORDS else ast.literal_eval(plain)
    return text


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
