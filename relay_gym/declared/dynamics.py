"""A declared system as the envs play it: from its table, or if it has none by its own `step`.

An *outcome* has the figures of the info, and then the action. A slot's *fading* has one field,
whose last number is a coin in [0, 1) that decides all the slot's draws.
"""

import functools
import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from numpy.typing import ArrayLike

from relay_gym.declared.branches import Branches, Run, TooLarge
from relay_gym.declared.layout import Layout
from relay_gym.declared.rules import Masks, Remembered
from relay_gym.declared.table import Finder, Table
from relay_gym.dynamics.base import Actions, Dynamics
from relay_gym.dynamics.outcome import Choice, Fading, State
from relay_gym.support import Flags, Floats, Indices, Observations
from relay_gym.support.compiler import compiled
from relay_gym.support.origins import warn

_MOST_DRAWS = 10**6  # in a slot that is played
_SLICES = 4096


class Chances(NamedTuple):
    """A block of slots. Its one field has the shape (slots, lanes, numbers)."""

    numbers: Floats


class _Sampler:
    """The levels of a law for uniform numbers. A table of slices settles nearly all at once."""

    def __init__(self, probabilities: Any) -> None:
        below = np.cumsum(probabilities)
        self._below = below / below[-1]
        edges = np.searchsorted(self._below, np.arange(_SLICES + 1) / _SLICES, "right")
        self._of_slices = np.where(edges[:-1] == edges[1:], edges[:-1], -1)

    def __call__(self, uniform: Floats) -> Indices:
        levels = self._of_slices.take((uniform * _SLICES).astype(np.int64))
        unsettled = np.flatnonzero(levels < 0)
        levels[unsettled] = np.searchsorted(self._below, uniform[unsettled], "right")
        return levels


class _Feed(NamedTuple):
    """Each number but the last is a level from one of these `samplers`."""

    samplers: list[_Sampler]
    rng: Generator
    lanes: int

    def draw(self, slots: int | None = None) -> Chances:
        slots = slots or min(512, max(1, 16384 // self.lanes))
        numbers = self.rng.random((slots * self.lanes, len(self.samplers) + 1))
        for at, sampler in enumerate(self.samplers):
            numbers[:, at] = sampler(numbers[:, at])
        return Chances(numbers.reshape(slots, self.lanes, -1))


class _NoParameters(NamedTuple):
    pass


class Declared(Dynamics):
    """`names` are those of the measures. `pricing` has the weight of each figure in the reward."""

    held = ()
    _samplers: list[_Sampler]
    #: How another process makes it. A table is quicker to list again than to send.
    reduced: tuple[object, ...]

    def __init__(self, layout: Layout, names: Sequence[str]) -> None:
        self.layout, self.names, self.scenario = layout, tuple(names), layout.system
        self.info_keys = (*names, *(f"{name}_cost" for name in layout.limits))
        self.figures, self.outputs = self.names, (*self.info_keys, "reward", "action")
        self.params, self.observation_space = _NoParameters(), layout.observation_space()
        count = len(layout.actions)
        self.actions = Actions(spaces.Discrete(count), f"a whole number from 0 to {count - 1}")
        self._masks = Remembered(Masks(layout))

    @classmethod
    def covers(cls, scenario: object) -> bool:
        return False  # a `SystemProblem` makes its own

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return self.reduced

    def with_costs(self, measures: Floats) -> Floats:
        """The figures of the info, for a row of measures or for several."""
        named = dict(zip(self.names, measures.T, strict=True))
        return np.array([*measures.T, *(x.cost(named) for x in self.layout.limits.values())]).T

    def pricing(self, problem: Any) -> Any:
        objective, prices = self.layout.objective, problem.prices
        weights = {objective.measure: objective.sign}
        weights |= {f"{name}_cost": -price for name, price in prices.items() if price}
        return tuple((self.info_keys.index(key), float(x)) for key, x in weights.items())

    def report(self, pricing: Any, outcome: Any) -> tuple[float, dict[str, float]]:
        reward = 0.0
        for at, weight in pricing:
            reward += weight * outcome[at]
        return reward, dict(zip(self.info_keys, outcome, strict=False))

    def outputs_of(self, outcomes: Floats) -> Floats:
        return outcomes

    def channel(self) -> Any:
        return None

    def feed(self, channel: object, rng: Generator, lanes: int, compiled: bool = False) -> Any:
        return _Feed(self._samplers, rng, lanes)

    def queues(self, states: Floats) -> Floats:
        return np.zeros(len(states))

    def masks(self, observations: ArrayLike) -> Flags:
        return self._masks(observations)

    def levels(self, state: State, fading: Fading) -> list[int]:
        """The row of levels with which a slot starts."""
        raise NotImplementedError

    def varied(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """States and fadings from all over the system, whatever it makes likely."""
        raise NotImplementedError


class Tabled(Declared):
    """A state is its number in the table, and the fading has the number of the conditions."""

    links = (2,)

    def __init__(self, layout: Layout, table: Table) -> None:
        super().__init__(layout, table.names)
        self.table, self._samplers = table, [_Sampler(table.chances)]
        self._figures = np.ascontiguousarray(self.with_costs(table.measures))
        kept = table.levels(layout, slice(None))[:, layout.kept]
        #: An observation is the sum of a row of each.
        self.of_states = layout.observed(layout.kept, kept)
        self.of_conditions = layout.observed(layout.drawn, table.conditions)
        first_rows = (table.case * len(table.codes)).astype(np.int32)
        self._moves = first_rows, table.ends, table.probability, table.after, table.event
        self._views = tuple(each.data for each in self._moves)  # which plain Python reads quicker

    def start(self, rng: Generator, lanes: int) -> Floats:
        first = np.flatnonzero(self.table.start)
        return rng.choice(first, (lanes, 1), p=self.table.start[first]).astype(np.float64)

    def step(self, params: object, state: State, fading: Fading, choice: Choice) -> Any:
        (first_rows, ends, probability, after, event), (conditions, coin) = self._views, fading[0]
        row = first_rows[int(conditions), int(choice[0])] + int(state[0])
        taken = _branch(probability, ends[row], ends[row + 1], coin)
        state[0] = after[taken]
        return [*self._figures[event[taken]].tolist(), choice[0]]

    def show_fading(self, params: object, fading: Fading, observation: Observations) -> None:
        observation[:] = self.of_conditions[np.asarray(fading[0][0], np.int64)].T

    def show_state(self, params: object, state: State, observation: Observations) -> None:
        observation += self.of_states[int(state[0])]

    def loops(self, size: int, many: bool) -> tuple[Any, Callable[..., bool], Callable[..., None]]:
        given = (self.of_conditions, self.of_states), self._moves, self._figures
        return (given, *_compiled_loops()) if many else (given, _play, _look)

    def levels(self, state: State, fading: Fading) -> list[int]:
        return self.table.levels(self.layout, int(state[0]), int(fading[0][0]))[0].tolist()

    @functools.cached_property
    def finder(self) -> Finder:
        return Finder(self.layout, self.table)

    def slots_showing(self, observations: Floats) -> tuple[Floats, Floats]:
        return _slots(*self.finder(self.layout.levels_in(observations)))

    def varied(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        sizes = len(self.table.codes), len(self.table.chances)
        states, fading = _slots(*rng.integers(sizes, size=(count, 2)).T)
        fading[:, 0, 1] = rng.random(count)
        return states, fading


def _slots(states: Indices, conditions: Indices) -> tuple[Floats, Floats]:
    return states[:, None].astype(np.float64), np.outer(1.0 * conditions, [1.0, 0.0])[:, None]


def _branch(probability: Any, first: int, end: int, coin: float) -> int:
    """Among those of a row. It has no early exit, which chance would make unpredictable."""
    taken = first
    for at in range(first, end - 1):
        coin -= probability[at]
        taken += coin >= 0
    return taken


def _play(given: Any, pricing: Any, actions: Indices, where: Any, filled: Any) -> bool:
    """As the loops of `Lanes`. In short loops, the lanes wait for a large table side by side."""
    (shown, moves, figures), (numbers, row, states), (out, seen) = given, where, filled
    (first_rows, ends, probability, after, event), lanes = moves, range(len(states))
    if actions.min() < 0 or actions.max() >= first_rows.shape[1]:
        return False
    first, end = np.empty(len(states), np.uint32), np.empty(len(states), np.uint32)
    for lane in lanes:
        own = first_rows[np.uint32(numbers[row, lane, 0]), np.uint32(actions[lane])]
        own = np.uint32(own + states[lane, 0])
        first[lane], end[lane] = ends[own], ends[own + np.uint32(1)]
    for lane in lanes:
        first[lane] = _branch(probability, first[lane], end[lane], numbers[row, lane, 1])
    for lane in lanes:
        states[lane, 0], end[lane] = after[first[lane]], event[first[lane]]
        out[-2, lane], out[-1, lane] = 0.0, actions[lane]
    for at in range(figures.shape[1]):
        for lane in lanes:
            out[at, lane] = figures[end[lane], at]
    for at, weight in pricing:
        for lane in lanes:
            out[-2, lane] += weight * out[at, lane]
    if row + 1 < len(numbers):
        _look(shown, (numbers,), row + 1, states, seen)
    return True


def _look(shown: Any, block: Any, row: int, states: Floats, out: Observations) -> None:
    of_conditions, of_states = shown
    for lane in range(len(states)):
        conditions, state = np.uint32(block[0][row, lane, 0]), np.uint32(states[lane, 0])
        for at in range(out.shape[1]):
            out[lane, at] = of_conditions[conditions, at] + of_states[state, at]


@functools.cache
def _compiled_loops() -> tuple[Callable[..., bool], Callable[..., None]]:
    return compiled(_play), compiled(_look)


class _SampledRun(Run):
    """Its draws fall by chance. All its conditions have fallen before."""

    def __init__(self, layout: Layout, levels: list[int], coin: float) -> None:
        super().__init__(layout, levels, ())
        self.reads = dict(enumerate(levels))
        self._coin, self._draws = coin, 0

    @functools.cached_property
    def _rng(self) -> random.Random:
        return random.Random(self._coin)

    def draw(self, probabilities: Sequence[float]) -> int:
        self._draws += 1
        if self._draws > _MOST_DRAWS:
            raise ValueError(f"it has drawn {_MOST_DRAWS:,} times, in a loop that does not end")
        return self._rng.choices(range(len(probabilities)), probabilities)[0]


class Unlisted(Declared):
    """A state has the levels of the kept cells, and the fading those of the drawn ones."""

    def __init__(self, layout: Layout, names: Sequence[str], reason: TooLarge) -> None:
        super().__init__(layout, names)
        self.reason, self._branches = reason, Branches(layout, 0)
        self._laws: list[Any] = [cell.law for cell in layout.cells]
        self._samplers = [_Sampler(self._laws[at].probabilities) for at in layout.drawn]
        self._remembering = [at for at in layout.kept if self._laws[at]]
        self.links = (len(layout.drawn) + 1,)

    def start(self, rng: Generator, lanes: int) -> Floats:
        levels = np.tile(np.array(self.layout.start, np.float64), (lanes, 1))
        for at in self._remembering:
            chances = self._laws[at].probabilities
            levels[:, at] = rng.choice(len(chances), lanes, p=chances)
        return np.ascontiguousarray(levels[:, self.layout.kept])

    def levels(self, state: State, fading: Fading) -> list[int]:
        levels = [0] * len(self._laws)
        cells = [*self.layout.kept, *self.layout.drawn]
        for at, level in zip(cells, [*state, *fading[0][:-1]], strict=True):
            levels[at] = int(level)
        return levels

    def measured(self, state: State, fading: Fading, action: int) -> dict[str, float]:
        """Play a slot."""
        run = _SampledRun(self.layout, self.levels(state, fading), fading[0][-1])
        self._branches.played(run, action)
        for at in self._remembering:
            run.after[at] = run.draw(self._laws[at].transitions[run.after[at]])
        state[:] = [run.after[at] for at in self.layout.kept]
        return run.measures

    def step(self, params: object, state: State, fading: Fading, choice: Choice) -> Any:
        measures = self.measured(state, fading, int(choice[0]))
        row = np.array([measures.pop(name, 0.0) for name in self.names])
        for name in measures:
            warn(f"the measure {name} is left out, since no early slot had it: return it in all")
        return [*self.with_costs(row).tolist(), choice[0]]

    def show_fading(self, params: object, fading: Fading, observation: Observations) -> None:
        levels = np.atleast_2d(np.transpose(fading[0]))[:, :-1].astype(np.int64)
        observation[:] = self.layout.observed(self.layout.drawn, levels).T.reshape(
            observation.shape
        )

    def show_state(self, params: object, state: State, observation: Observations) -> None:
        observation += self.layout.observed(self.layout.kept, np.array([state], np.int64))[0]

    def loops(self, size: int, many: bool) -> tuple[Any, Callable[..., bool], Callable[..., None]]:
        return (None,), self._play, self._look

    def _play(self, given: object, pricing: Any, actions: Indices, where: Any, filled: Any) -> bool:
        (numbers, row, states), (out, seen) = where, filled
        if actions.min() < 0 or actions.max() >= len(self.layout.actions):
            return False
        for lane, (state, own) in enumerate(zip(states, numbers[row].tolist(), strict=True)):
            *figures, action = outcome = self.step(None, state, (own,), (actions[lane], 0.0))
            out[:, lane] = *figures, self.report(pricing, outcome)[0], action
        if row + 1 < len(numbers):
            self._look(None, (numbers,), row + 1, states, seen)
        return True

    def _look(self, given: object, block: Any, row: int, states: Floats, out: Observations) -> None:
        self.show_fading(None, (block[0][row].T,), out.T)
        out += self.layout.observed(self.layout.kept, states.astype(np.int64))

    def varied(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        return self.walk(rng, count)[:2]

    def walk(self, rng: Generator, count: int) -> tuple[Floats, Floats, list[dict[str, float]]]:
        """The states, fadings and measures of some slots with random actions."""
        state, states, measures = self.start(rng, 1)[0], [], []
        fadings = self.feed(None, rng, 1).draw(count).numbers
        for fading in fadings.tolist():
            states.append(state.copy())
            measures.append(
                self.measured(state, fading, int(rng.integers(len(self.layout.actions))))
            )
        return np.array(states), fadings, measures

    def slots_showing(self, observations: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError("only exact scores ask, and those need a table")
