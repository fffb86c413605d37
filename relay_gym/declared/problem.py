"""A declared system as a `Problem`. Its table is listed once, when it is first needed."""

import copy
import dataclasses
import hashlib
import inspect
import json
import weakref
from collections import Counter, deque
from collections.abc import Mapping
from pathlib import Path
from types import FunctionType
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from relay_gym.declared.branches import TooLarge
from relay_gym.declared.dynamics import Declared, Tabled, Unlisted
from relay_gym.declared.layout import Layout, text_of
from relay_gym.declared.listing import MOST_BRANCHES, listed, replay
from relay_gym.declared.names import reference_of
from relay_gym.declared.system import System, name_of, own_values
from relay_gym.declared.table import Table
from relay_gym.problem import Limit, Problem
from relay_gym.support import checks
from relay_gym.support.digest import digest_of
from relay_gym.support.fingerprint import fingerprints
from relay_gym.support.origins import warn

FORMAT_VERSION = 1
#: The key under which the text of a field stands, if JSON cannot hold the field.
NOT_STORED = "not stored"

#: The arguments of the envs, which no field may be named after.
_ARGUMENTS = ("priced", "render_mode", "num_envs", "system", "max_episode_steps", "autoreset_mode")
#: What Gymnasium, Stable-Baselines3 and the recorders put into an info.
_IN_THE_INFO = ("regret", "episode", "final_obs", "final_info", "terminal_observation")
_WALK = 2000  # slots that show the measures and the behaviour of a system without a table
_REPLAYS = 32  # slots that show whether the table of an equal system still holds

_TABLES: weakref.WeakValueDictionary[str, Table] = weakref.WeakValueDictionary()
_DYNAMICS: weakref.WeakValueDictionary[object, Declared] = weakref.WeakValueDictionary()
_RECENT: deque[Declared] = deque(maxlen=32)  # which keeps those alive that no env holds
#: By digest, how often its table has turned out stale.
_EDITIONS = Counter[str]()


class SystemProblem(Problem):
    """A system as it was when this was made. Two are equal if all that their code reads is."""

    scenario: System

    def __init__(self, system: System, prices: Mapping[str, float] | None = None) -> None:
        _check_class(system)
        self.scenario, self.layout = system, Layout(system)
        self.objective = self.layout.objective
        self._prices = dict.fromkeys(self.layout.limits, 0.0) | dict(prices or {})
        self._digest = self._listed_as = self._digest_now()
        if self._has_a_stale_table():
            _EDITIONS[self._digest.partition(" ")[0]] += 1
            self._digest = self._listed_as = self._digest_now()

    def _has_a_stale_table(self) -> bool:
        """A digest cannot see all that `step` reads, such as a file, so some slots are tried."""
        if (table := _TABLES.get(self._digest)) is None:
            return False
        try:
            replay(self.layout, table, _REPLAYS)
        except (ValueError, TooLarge):
            return True
        return False

    def _digest_now(self) -> str:
        values = {k: v for k, v in own_values(self.scenario).items() if k != "hidden"}
        layout = self.layout
        cells = [(cell.name, cell.values, cell.law) for cell in layout.cells]
        declared = layout.actions, layout.objective, layout.reported, layout.start, cells
        digest = digest_of(type(self.scenario), values, declared)
        return f"{digest} {_EDITIONS[digest]}"

    def _key(self) -> tuple[object, ...]:
        return self._digest, self.layout.hidden, tuple(self._prices.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SystemProblem) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return repr(self.scenario)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return SystemProblem, (self.scenario, self._prices)

    @property
    def dynamics(self) -> Declared:
        """Raises a `ValueError` for a mistake in the system."""
        if (found := _DYNAMICS.get((self._listed_as, self.layout.hidden))) is not None:
            return found
        self._listed_as = self._digest_now()
        found = _DYNAMICS[self._listed_as, self.layout.hidden] = self._made()
        found.reduced = dynamics_of_system, (self.scenario,)
        if self._digest_now() != self._listed_as:
            warn(
                f"{self.layout.name}.step changes something outside s, and is listed as if that "
                "had no effect: a cache or an import is harmless, but keep any memory in the state"
            )
        _RECENT.append(found)
        while len(_RECENT) > 1 and sum(map(_branches_of, _RECENT)) > MOST_BRANCHES / 4:
            _RECENT.popleft()
        return found

    @property
    def known_table(self) -> Table | None:
        """Its table, if that has been listed."""
        return _TABLES.get(self._listed_as)

    def _made(self) -> Declared:
        layout = self.layout
        try:
            table = _TABLES.get(self._listed_as) or listed(layout)
        except TooLarge as reason:
            reason = TooLarge(str(reason))  # without the traceback, which holds the branches
            walk = Unlisted(layout, (), reason).walk(np.random.default_rng(0), _WALK)[2]
            seen = dict.fromkeys(name for measures in walk for name in measures)
            for name, user in _named_measures(layout).items():
                if name not in seen:
                    warn(f"{_never_returned(layout, user, name, seen)} in {_WALK:,} random slots")
            return Unlisted(layout, _checked_names(layout, seen | _named_measures(layout)), reason)
        _checked_names(layout, table.names)
        for name, user in _named_measures(layout).items():
            if name not in table.names:
                raise ValueError(_never_returned(layout, user, name, table.names))
        _check_denominators(layout, table)
        _TABLES[self._listed_as] = table
        return Tabled(layout, table)

    @property
    def measures(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.dynamics.names

    @property
    def observation_space(self) -> spaces.Box:
        return self.layout.observation_space()

    @property
    def action_space(self) -> spaces.Discrete:
        return spaces.Discrete(len(self.layout.actions))

    @property
    def limits(self) -> Mapping[str, Limit]:
        return self.layout.limits

    @property
    def reported(self) -> Mapping[str, Limit]:
        return self.layout.reported

    @property
    def prices(self) -> Mapping[str, float]:
        return dict(self._prices)

    def priced(self, prices: Mapping[str, float]) -> Self:
        other = copy.copy(self)
        other._prices = {x: checks.NON_NEGATIVE(f"{x}_price", prices[x]) for x in self.limits}
        return other

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def unpriced(self) -> Self:
        return self.priced(dict.fromkeys(self.limits, 0.0))

    def fields(self) -> dict[str, object]:
        own = [each.name for each in dataclasses.fields(self.scenario) if each.init]
        hidden = self.layout.hidden
        hides = {"hidden": hidden} if hidden or "hidden" in vars(self.scenario) else {}
        return hides | {name: getattr(self.scenario, name) for name in own}

    def changes(self) -> dict[str, object]:
        kind, unset = type(self.scenario), object()
        pairs = ((name, x, getattr(kind, name, unset)) for name, x in self.fields().items())
        return {name: x for name, x, usual in pairs if _plain(x, repr) != _plain(usual, repr)}

    def replace(self, **fields: object) -> Self:
        """A price counts as the field NAME_price. A limit that goes takes its price with it."""
        prices = {
            x: fields.pop(x)
            for x in list(fields)
            if x.endswith("_price") and x not in self.fields()
        }
        changed = type(self)(self.scenario.replace(**fields)) if fields else self
        for name in prices.keys() - {f"{each}_price" for each in changed.limits}:
            limits = ", ".join(changed.limits) or "none"
            raise ValueError(f"{name} is the price of no limit: {self.layout.name} has {limits}")
        kept: dict[str, Any] = {
            name: prices.get(f"{name}_price", self._prices.get(name, 0.0))
            for name in changed.limits
        }
        return changed.priced(kept)

    def to_json(self) -> str:
        """A field that JSON cannot hold is stored by its text, and its default is not stored."""
        changed = self.changes()
        fields = {k: v for k, v in self.fields().items() if k in changed or _is_plain(v)}
        stored = {"system": reference_of(type(self.scenario)), "fields": _plain(fields, _by_text)}
        return json.dumps({"version": FORMAT_VERSION, **stored})

    def references(self) -> list[str]:
        return [name_of(type(self.scenario))]

    def data_files(self) -> dict[str, Path]:
        return {}

    def identity(self) -> str:
        """A digest of what the system does. Without a table: of some slots, and of its code."""
        layout, dynamics = self.layout, self.dynamics
        parts: list[object] = [layout.objective, layout.reported]
        for items in (layout.actions, *(cell.values for cell in layout.cells if cell.law)):
            parts.append(list(map(text_of, items)))
        parts += [layout.observation_names, layout.sizes(range(len(layout.cells)))]
        if isinstance(dynamics, Tabled):
            parts.append(dynamics.table.digest)
        elif isinstance(dynamics, Unlisted):
            states, fadings, measures = dynamics.walk(np.random.default_rng(0), _WALK)
            parts += [states.tobytes(), fadings.tobytes(), measures]
            for kind in type(self.scenario).__mro__[:-2]:
                own = [x for name, x in sorted(vars(kind).items()) if not name.startswith("__")]
                parts += [list(fingerprints(x).values()) for x in own if type(x) is FunctionType]
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def dynamics_of_system(system: System) -> Declared:
    return SystemProblem(system).dynamics


def _branches_of(dynamics: Declared) -> int:
    return len(dynamics.table.after) if isinstance(dynamics, Tabled) else 0


def _plain(value: object, otherwise: Any) -> Any:
    """In JSON's own types. `otherwise` stands in for what has none."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), otherwise)
    if isinstance(value, list | tuple):
        return [_plain(each, otherwise) for each in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _plain(each, otherwise) for key, each in value.items()}
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else otherwise(value)


def _by_text(value: object) -> dict[str, str]:
    return {NOT_STORED: getattr(value, "__qualname__", None) or repr(value)}


def _is_plain(value: object) -> bool:
    return _plain(value, repr) == _plain(value, _by_text)


def _check_class(system: System) -> None:
    kind = type(system)
    for each in (x for x in kind.__mro__ if issubclass(x, System)):
        has_fields = inspect.get_annotations(each) or "__init__" in vars(each)
        if has_fields and "__dataclass_fields__" not in vars(each):
            raise ValueError(f"{each.__name__} has fields, so it needs @dataclass(frozen=True)")
    for field in dataclasses.fields(kind):
        if field.name in _ARGUMENTS or callable(vars(System).get(field.name)):
            raise ValueError(
                f"{kind.__name__} cannot have a field {field.name!r}, which is the name of "
                f"{'an argument of the env' if field.name in _ARGUMENTS else 'a method of System'}"
            )


def _named_measures(layout: Layout) -> dict[str, str]:
    """Each with what names it."""
    named = {layout.objective.measure: "maximize" if layout.objective.maximized else "minimize"}
    for name, limit in layout.reported.items():
        named |= {
            x: f"the limit {name}" for x in (limit.measure, limit.per) if x and x not in named
        }
    return named


def _never_returned(layout: Layout, user: str, name: str, known: Any) -> str:
    returned = ", ".join(known) or "nothing"
    return f"{layout.name}: {user} names {name!r}, and step returns only {returned}"


def _checked_names(layout: Layout, names: Any) -> list[str]:
    taken = [*_IN_THE_INFO, *(f"{name}_cost" for name in layout.limits)]
    for name in names:
        if not isinstance(name, str) or name.startswith("_") or name in taken:
            raise ValueError(
                f"{layout.name}: a measure cannot be named {name!r}. Its name is text that starts "
                f"with no underscore, and the info has its own {', '.join(taken)}"
            )
    return list(names)


def _check_denominators(layout: Layout, table: Table) -> None:
    for name, per in ((name, limit.per) for name, limit in layout.reported.items() if limit.per):
        values = table.measures[:, table.names.index(per)]
        if values.min() < 0 or (values.max() == 0 and name in layout.limits):
            fault = "0 in every slot" if values.min() == 0 else f"{values.min():g} in some slot"
            raise ValueError(
                f"{layout.name}: the limit {name} is a ratio, and its denominator {per} is {fault}"
            )
